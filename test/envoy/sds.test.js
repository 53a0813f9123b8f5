// Secrets that come on streams of their own, from a server that the bootstrap names.
import { once } from 'node:events';
import https from 'node:https';
import tls from 'node:tls';
import test from 'ava';
import { SILENCE_LIMIT } from '#sidecar/discovery/control-view.js';
import {
  authoritySecret,
  certificateSecret,
  fromAgent,
  startUnderAgent,
} from '#support/envoy-plane.js';
import { ADS, cluster, listener, manager, tlsSocket } from '#support/envoy.js';
import { ManualClock } from '#support/manual-clock.js';
import { listen, send, startOrigin } from '#support/origin.js';
import { asOptions, Authority } from '#support/pki.js';
import { handshake } from '#support/tls-files.js';
import { Peer, until } from '#support/wire.js';

const authority = await Authority.create('mesh');
const issue = async (commonName) => certificateSecret(await authority.issue({ commonName }));

function routing(...clusters) {
  const routes = clusters.map((name) => ({
    match: { prefix: `/${name}` },
    route: { cluster: name },
  }));
  return manager({ route_config: { virtual_hosts: [{ name: 'all', domains: ['*'], routes }] } });
}

function secured(name, ...secrets) {
  const common_tls_context = { tls_certificate_sds_secret_configs: secrets };
  const transport_socket = tlsSocket('Downstream', { common_tls_context });
  return {
    ...listener(name, 0, null),
    filter_chains: [{ filters: [routing('app')], transport_socket }],
  };
}

function trusting(name, port, secret) {
  const common_tls_context = { validation_context_sds_secret_config: secret };
  return cluster(name, [port], { transport_socket: tlsSocket('Upstream', { common_tls_context }) });
}

async function startSecured(t) {
  const origin = await startOrigin(t);
  const sidecar = await startUnderAgent(t, { secrets: { default: await issue('first') } });
  t.is(await sidecar.push('clusters', [cluster('app', [origin.port])]), '');
  t.is(await sidecar.push('listeners', [secured('in', fromAgent('default'))]), '');
  await until(() => sidecar.agent.answers.length > 0);
  return { ...sidecar, port: await sidecar.serving('in') };
}

test('a renewed certificate serves new connections, and the old ones stay', async (t) => {
  const { agent, port } = await startSecured(t);
  const socket = tls.connect({ host: '127.0.0.1', port, rejectUnauthorized: false });
  await once(socket, 'secureConnect');
  t.is(socket.getPeerCertificate().subject.CN, 'first');
  t.is(await agent.renew('default', await issue('second')), '');
  t.like(await handshake(port), { name: 'second' });
  const request = 'GET /app HTTP/1.1\r\nhost: a\r\nconnection: close\r\n\r\n';
  t.regex(await new Peer(socket).write(request).rest(), /^HTTP\/1.1 200/);
});

test('a certificate with the wrong key is refused, and the last good one stays', async (t) => {
  const { agent, port } = await startSecured(t);
  const [one, other] = [await authority.issue({}), await authority.issue({})];
  const mixed = certificateSecret({ ...one, privateKey: other.privateKey });
  t.regex(await agent.renew('default', mixed), /^secret\[default\]: .*key/);
  t.like(await handshake(port), { name: 'first' });
});

test('secrets outlast their server, and are renewed when it is back', async (t) => {
  const { agent, port } = await startSecured(t);
  agent.stop();
  t.like(await handshake(port), { name: 'first' });
  agent.secrets.default = await issue('second');
  await agent.start();
  await until(() => agent.answers.length > 1);
  t.like(await handshake(port), { name: 'second' });
});

test("the control plane cannot replace or remove the agent's secret", async (t) => {
  const { push, port, serving, stream } = await startSecured(t);
  t.is(await push('listeners', [secured('other', { name: 'pushed', sds_config: ADS })]), '');
  const secrets = [
    { name: 'pushed', ...(await issue('pushed')) },
    { name: 'default', ...(await issue('forged')) },
  ];
  t.is(await push('secrets', secrets, ['default']), '');
  t.like(await handshake(await serving('other')), { name: 'pushed' });
  t.like(await handshake(port), { name: 'first' });
  const asked = await stream.first(
    'type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.Secret',
  );
  t.deepEqual(asked.resourceNamesSubscribe, ['pushed']);
});

test('the stream of a secret that nothing names is closed', async (t) => {
  const { agent, push } = await startSecured(t);
  t.is(agent.streams.size, 1);
  t.is(await push('listeners', [], ['in']), '');
  await until(() => agent.streams.size === 0);
});

test('a cluster whose secret does not come fails only its own requests', async (t) => {
  const clock = new ManualClock();
  const { port } = await startOrigin(t);
  const secrets = { ROOTCA: authoritySecret(authority.pem) };
  const { agent, push, serving, source } = await startUnderAgent(t, { clock, secrets });
  const clusters = [
    cluster('app', [port]),
    trusting('mesh', port, fromAgent('ROOTCA')),
    trusting('lacking', port, fromAgent('file-root:/none.pem')),
  ];
  t.is(await push('clusters', clusters), '');
  t.is(await push('listeners', [listener('out', 0, routing('app', 'lacking'))]), '');
  await until(() => agent.answers.length > 0 && agent.asked.length > 1);
  t.deepEqual(agent.asked.toSorted(), [['ROOTCA'], ['file-root:/none.pem']]);
  t.is(source.waitingFor, 'cluster[lacking] waits for secret[file-root:/none.pem]');
  clock.advance(SILENCE_LIMIT);
  await until(() => source.servingFrom === 'control');
  t.like(await send(await serving('out'), { path: '/app' }), { status: 200 });
  t.like(await send(await serving('out'), { path: '/lacking' }), { status: 503 });
});

test('a secret with no time limit is waited for without end', async (t) => {
  const clock = new ManualClock();
  const { push, source } = await startUnderAgent(t, { clock });
  const patient = fromAgent('ROOTCA', { initial_fetch_timeout: '0s' });
  t.is(await push('clusters', [trusting('mesh', 1, patient)]), '');
  clock.advance(2 * SILENCE_LIMIT);
  t.is(await push('listeners', []), '');
  t.is(source.servingFrom, 'nothing');
  t.is(source.waitingFor, 'cluster[mesh] waits for secret[ROOTCA]');
});

test('a secret server must be a cluster of the bootstrap', async (t) => {
  const { push } = await startUnderAgent(t);
  const secret = fromAgent('ROOTCA');
  secret.sds_config.api_config_source.grpc_services[0].envoy_grpc.cluster_name = 'pushed';
  t.regex(
    await push('clusters', [cluster('pushed', [1]), trusting('mesh', 1, secret)]),
    /^cluster\[mesh\].*sds_config.api_config_source.grpc_services\[0\].envoy_grpc.cluster_name: is not a static cluster/,
  );
});

test('a renewal reaches every cluster, and outlasts the one that it came through', async (t) => {
  const [old, next] = [authority, await Authority.create('next')];
  const origin = await listen(
    t,
    https.createServer(asOptions(await next.issue({})), (_, response) => response.end()),
  );
  const secrets = { ROOTCA: authoritySecret(old.pem) };
  const { agent, push, serving } = await startUnderAgent(t, { secrets });
  const clusters = ['a', 'b', 'c'].map((name) => trusting(name, origin.port, fromAgent('ROOTCA')));
  t.is(await push('clusters', clusters), '');
  t.is(await push('listeners', [listener('out', 0, routing('b', 'c'))]), '');
  await until(() => agent.answers.length > 0);
  const status = async (path) => (await send(await serving('out'), { path })).status;
  t.is(await status('/c'), 503);
  t.regex(await agent.renew('ROOTCA', authoritySecret('no certificate')), /^secret\[ROOTCA\]/);
  t.is(await agent.renew('ROOTCA', authoritySecret(next.pem)), '');
  t.is(await push('clusters', [{ ...clusters[1], connect_timeout: '7s' }], ['a']), '');
  t.deepEqual([await status('/b'), await status('/c')], [200, 200]);
});
