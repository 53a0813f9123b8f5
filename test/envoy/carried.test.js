// Pillion's own filters, rules and tables among Envoy's filters.
import { generateKeyPairSync } from 'node:crypto';
import tls from 'node:tls';
import test from 'ava';
import {
  authoritySecret,
  certificateSecret,
  startUnderAgent,
  typedStruct,
} from '#support/envoy-plane.js';
import { ADS, cluster, listener, manager, tcpProxy } from '#support/envoy.js';
import { scratchFile } from '#support/files.js';
import { freePort, send, startOrigin } from '#support/origin.js';
import { Authority, asOptions } from '#support/pki.js';
import { Peer } from '#support/wire.js';

const ANSWER = { match: { prefix: '/' }, direct_response: { status: 204 } };
const own = (name, type, value) => ({
  name,
  typed_config: typedStruct(`pillion.v1.${type}`, value),
});
const limit = (requests) => own('limit', 'Filter', { rate_limit: { requests, per: '1h' } });

function serving(filters, routes = [ANSWER]) {
  const virtual_hosts = [{ name: 'all', domains: ['*'], routes }];
  return manager({ filters, route_config: { virtual_hosts } });
}

async function statuses(port, ...paths) {
  const all = [];
  for (const path of paths) all.push((await send(port, { path, agent: false })).status);
  return all;
}

test('rules count in a table that the listener carries, which goes with it', async (t) => {
  const { push, serving: portOf, engine } = await startUnderAgent(t);
  const http_request = ['track-sc0 path table paths', 'deny if { sc_http_req_cnt(0) gt 1 }'];
  const filters = [
    own('paths', 'StickTable', { store: ['http_req_cnt'] }),
    own('once', 'Rules', { http_request }),
  ];
  t.is(await push('listeners', [listener('in', 0, serving(filters))]), '');
  t.deepEqual(await statuses(await portOf('in'), '/a', '/b', '/a'), [204, 204, 403]);
  t.is(await push('listeners', [listener('in', 0, serving([]))]), '');
  t.is(engine.store.get('stickTable', 'paths'), undefined);
});

test('a limit has one bucket in all listeners, and a route can have its own', async (t) => {
  const { push, serving: portOf } = await startUnderAgent(t);
  const apart = {
    ...ANSWER,
    match: { prefix: '/apart' },
    typed_per_filter_config: { limit: limit(1).typed_config },
  };
  const filter = serving([limit(2)], [apart, ANSWER]);
  t.is(await push('listeners', [listener('a', 0, filter), listener('b', 0, filter)]), '');
  t.deepEqual(await statuses(await portOf('a'), '/', '/apart', '/apart'), [204, 204, 429]);
  t.deepEqual(await statuses(await portOf('b'), '/', '/'), [204, 429]);
});

test('a network filter limits TCP sessions', async (t) => {
  const origin = await startOrigin(t);
  const { push, serving: portOf } = await startUnderAgent(t);
  t.is(await push('clusters', [cluster('app', [origin.port])]), '');
  const filter_chains = [{ filters: [limit(1), tcpProxy('app')] }];
  t.is(await push('listeners', [{ ...listener('in', 0, null), filter_chains }]), '');
  t.deepEqual(await statuses(await portOf('in'), '/'), [200]);
  await t.throwsAsync(statuses(await portOf('in'), '/'));
});

test('a fault in one is refused by its path', async (t) => {
  const { push } = await startUnderAgent(t);
  for (const [filters, refusal] of [
    [
      [own('x', 'Filter', { rate_limit: { request: 1 } })],
      /http_filters\[0\].typed_config.rate_limit.request: unknown key; did you mean "requests"/,
    ],
    [[own('x', 'Rules', { http_request: ['dney'] })], /dney/],
    [[own('x', 'Listener', {})], /pillion.v1.Listener is not supported/],
    [[own('x', 'StickTable', {}), own('x', 'StickTable', { size: 1 })], /"x" is given twice/],
    [[own('x', 'StickTable', { store: ['nothing'] })], /nothing/],
  ])
    t.regex(await push('listeners', [listener('in', 0, serving(filters))]), refusal);
});

test("a pushed filter reads no file, even in the bootstrap's listener", async (t) => {
  const { publicKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const keys = JSON.stringify({ keys: [publicKey.export({ format: 'jwk' })] });
  const providers = [{ name: 'one', jwks_file: scratchFile(t, keys, 'keys.json') }];
  const jwt = own('late', 'Filter', { jwt: { providers } });
  const config_discovery = {
    config_source: ADS,
    type_urls: ['type.googleapis.com/pillion.v1.Filter'],
  };
  const listeners = [
    listener('fixed', 0, serving([jwt])),
    listener('mixed', 0, serving([{ name: 'late', config_discovery }])),
  ];
  const { push, serving: portOf } = await startUnderAgent(t, { listeners });
  t.deepEqual(await statuses(await portOf('fixed'), '/'), [401]);
  t.regex(await push('extensions', [jwt]), /jwks_file: .*own file/);
  t.regex(await push('listeners', [listener('in', 0, serving([jwt]))]), /jwks_file: .*own file/);
});

/** Istio's inbound listener, with a chain for one port and a group on another. */
function inbound(bind, name = 'virtualInbound') {
  const group = own('pods', 'PeerGroup', { bind, members_from_cluster: 'app' });
  const filter_chain_match = { destination_port: 8080 };
  const filter_chains = [{ filter_chain_match, filters: [serving([group])] }];
  return { ...listener(name, 0, null), filter_chains };
}

async function startInMesh(t) {
  const authority = await Authority.create('mesh');
  const issue = (account) => authority.issue({ names: [`spiffe://mesh/ns/a/sa/${account}`] });
  const secrets = {
    default: certificateSecret(await issue('web')),
    ROOTCA: authoritySecret(authority.pem),
  };
  return { ...(await startUnderAgent(t, { secrets })), issue };
}

test("in a mesh, a group answers only the workload's own identity", async (t) => {
  const { push, serving: portOf, issue, engine } = await startInMesh(t);
  const port = await freePort();
  t.is(await push('listeners', [inbound(`127.0.0.1:${port}`)]), '');
  await portOf('virtualInbound');
  const greet = async (account) => {
    const identity = asOptions(await issue(account));
    const socket = tls.connect({ host: '127.0.0.1', port, rejectUnauthorized: false, ...identity });
    return new Peer(socket).write('another protocol\n').rest();
  };
  t.is(await greet('web'), '501\n');
  t.is(await greet('other'), '');
  t.like(engine.store.get('listener', 'virtualInbound').spec.chains.at(-1), {
    destinationPorts: [port],
    listener: 'peers.pods',
  });
});

test('in a mesh, a group needs the inbound listener and a port of its own', async (t) => {
  const { push } = await startInMesh(t);
  t.regex(await push('listeners', [inbound(':15030', 'out')]), /context SIDECAR_INBOUND/);
  t.regex(await push('listeners', [inbound(':8080')]), /bind: the port 8080 is taken/);
});
