// Generated updates meet paused, queued and tunnelled streams, and none of those fails.
import net from 'node:net';
import fc from 'fast-check';
import { anyFromJson } from '#sidecar/envoy/config/schema.js';
import { AGGREGATED } from '#sidecar/envoy/config/sources.js';
import { Translator } from '#sidecar/envoy/config/translator.js';
import { describeRejection } from '#sidecar/model/resource.js';
import { resources, startEngine, testOnEachDriver } from '#support/engine.js';
import * as envoy from '#support/envoy.js';
import { startHeldOrigins } from '#support/held-origins.js';
import { send } from '#support/origin.js';
import { Peer, until } from '#support/wire.js';

const PARTS = [
  'app',
  'slow',
  'policy',
  'echo',
  'server',
  'secret',
  'set',
  'users',
  'table',
  'routes',
];
const LOGIN = `Basic ${btoa('ann:secret')}`;
const UPGRADE = `GET / HTTP/1.1\r\nhost: a\r\nauthorization: ${LOGIN}\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n`;

const STEP = fc.oneof(
  fc.record({
    begin: fc.constantFrom('paused', 'paused-queued', 'queued', 'upgraded', 'tcp', 'plain'),
  }),
  // Few names, so that a deleted one comes back.
  fc.record({ renew: fc.subarray(PARTS, { minLength: 1 }), by: fc.integer({ min: 1, max: 2 }) }),
);

function rotated(list, by) {
  const at = by % list.length;
  return [...list.slice(at), ...list.slice(0, at)];
}

/** Each part has a name by its version. All but the first check are looked up after the pause. */
function ownSpecs(origins, versions) {
  const name = Object.fromEntries(PARTS.map((part) => [part, `${part}${versions[part]}`]));
  const transport = { tls: { ca: name.secret } };
  const check = { externalAuthorization: { cluster: name.policy, timeout: 60_000 } };
  const httpRequest = [
    `deny unless { method -f ${name.set} }`,
    `deny unless { http_auth(${name.users}) }`,
    `track-sc0 src table ${name.table}`,
    'deny unless { sc0_tracked }',
  ];
  const routes = [
    { name: 'slow', match: { pathRegex: '.*queued' }, cluster: name.slow },
    { name: 'plain', match: { path: '/plain' }, cluster: name.app },
    { match: { path: '/paused' }, clusterFormat: `%[str(${name.app})]` },
  ];
  const binds = [{ address: '127.0.0.1:0' }];
  const places = {
    app: origins.app,
    slow: origins.app,
    policy: origins.policy,
    echo: origins.echo,
  };
  return {
    secrets: [{ name: name.secret, trustedCa: origins.ca }],
    patternSets: [{ name: name.set, patterns: ['GET'] }],
    userLists: [{ name: name.users, users: [{ name: 'ann', insecurePassword: 'secret' }] }],
    stickTables: [{ name: name.table, size: 10, store: ['http_req_cnt'] }],
    clusters: [
      { name: name.app, transport },
      { name: name.slow, transport, serverLimits: { maxStreams: 1 }, queue: { timeout: 60_000 } },
      { name: name.policy },
      { name: name.echo },
    ],
    servers: Object.entries(places).map(([part, { address }]) => ({
      name: `${name[part]}/${name.server}`,
      address,
    })),
    listeners: [
      {
        name: 'in',
        binds,
        filters: [check, { ...check, name: 'again' }, { rules: { httpRequest } }],
        routes: rotated(routes, versions.routes),
        defaultCluster: name.app,
      },
      { name: 'tcp', mode: 'tcp', binds: [{ address: '127.0.0.2:0' }], defaultCluster: name.echo },
    ],
  };
}

function ownUpdates(_, origins) {
  return function* (versions) {
    yield { complete: true, put: resources(ownSpecs(origins, versions)) };
  };
}

function envoyMessages(origins, versions) {
  const name = Object.fromEntries(PARTS.map((part) => [part, `${part}${versions[part]}`]));
  const transport_socket = envoy.tlsSocket('Upstream', {
    common_tls_context: {
      validation_context_sds_secret_config: { name: name.secret, sds_config: envoy.ADS },
    },
  });
  const check = envoy.httpFilter('ext_authz', 'ExtAuthz', {
    http_service: { server_uri: { uri: 'http://policy', cluster: name.policy, timeout: '60s' } },
  });
  const routes = [
    { match: { safe_regex: { regex: '.*queued' } }, route: { cluster: name.slow, timeout: '0s' } },
    { match: { path: '/plain' }, route: { cluster: name.app } },
  ];
  const rest = { match: { prefix: '/' }, route: { cluster: name.app, timeout: '0s' } };
  const manager = envoy.manager({
    filters: [check, { ...check, name: 'again' }],
    upgrade_configs: [{ upgrade_type: 'websocket' }],
    route_config: {
      virtual_hosts: [
        { name: 'all', domains: ['*'], routes: [...rotated(routes, versions.routes), rest] },
      ],
    },
  });
  const tcp = envoy.listener('tcp', 0, envoy.tcpProxy(name.echo));
  tcp.address.socket_address.address = '127.0.0.2';
  const circuit_breakers = { thresholds: [{ max_connections: 1 }] };
  const slow = { transport_socket, circuit_breakers, connect_timeout: '60s' };
  return [
    [
      'secret',
      { name: name.secret, validation_context: { trusted_ca: { inline_string: origins.ca } } },
    ],
    ['cluster', envoy.cluster(name.app, [origins.app.port], { transport_socket })],
    ['cluster', envoy.cluster(name.slow, [origins.app.port], slow)],
    ['cluster', envoy.cluster(name.policy, [origins.policy.port])],
    ['cluster', envoy.cluster(name.echo, [origins.echo.port])],
    ['listener', envoy.listener('in', 0, manager)],
    ['listener', tcp],
  ];
}

const TYPES = {
  secret: 'extensions.transport_sockets.tls.v3.Secret',
  cluster: 'config.cluster.v3.Cluster',
  listener: 'config.listener.v3.Listener',
};

function parse(kind, message) {
  return anyFromJson({ '@type': `type.googleapis.com/envoy.${TYPES[kind]}`, ...message });
}

/** As from a control plane, the new resources come first, and then the old ones go. */
function envoyUpdates(engine, origins) {
  const translator = new Translator(
    () => engine.clock.now,
    () => {},
    { cluster: AGGREGATED },
  );
  const changes = () => translator.takeChanges((cluster) => engine.listeners.names(cluster));
  const origin = { version: '', bytes: Buffer.alloc(0) };
  let held = [];
  return function* (versions) {
    const messages = envoyMessages(origins, versions);
    for (const [kind, message] of messages)
      translator.put({ kind, name: message.name, message: parse(kind, message), origin });
    yield changes();
    const names = new Set(messages.map(([, { name }]) => name));
    for (const [kind, { name }] of held) if (!names.has(name)) translator.remove(kind, name);
    held = messages;
    yield changes();
  };
}

/** Resolves, once the stream is where it waits, to a function that sees it to its end. */
async function begin(kind, { engine, portOf }, origins) {
  if (kind === 'upgraded' || kind === 'tcp') {
    const [host, listener] = kind === 'tcp' ? ['127.0.0.2', 'tcp'] : ['127.0.0.1', 'in'];
    const peer = new Peer(net.connect(portOf(listener), host));
    if (kind === 'upgraded') await peer.write(UPGRADE).through('websocket\r\n');
    await peer.write('first').through('first');
    return async () => {
      const echoed = await peer.write('ok').through('ok');
      peer.socket.destroy();
      return echoed;
    };
  }
  const waiting = () => {
    const clusters = [...engine.shared.clusters.values()];
    return clusters.reduce((sum, { queued }) => sum + queued, origins.held.length);
  };
  const before = waiting();
  let body;
  const options = { path: `/${kind}`, headers: { authorization: LOGIN } };
  const answer = send(portOf('in'), options).then((response) => (body = response.body));
  await until(() => body !== undefined || waiting() > before);
  return () => answer;
}

for (const [title, updatesOf] of [
  ["Pillion's resources", ownUpdates],
  ["Envoy's resources", envoyUpdates],
]) {
  testOnEachDriver(`no stream fails under generated updates of ${title}`, async (t, io) => {
    const origins = await startHeldOrigins(t);
    const proxy = await startEngine(t, { io });
    const { engine } = proxy;
    const updates = updatesOf(engine, origins);
    const versions = Object.fromEntries(PARTS.map((part) => [part, 0]));
    const apply = async () => {
      for (const update of updates(versions)) {
        const rejections = await engine.apply({ source: 'control', ...update });
        t.deepEqual(rejections.map(describeRejection), []);
      }
    };
    await apply();
    const noneFails = fc.asyncProperty(
      fc.array(STEP, { minLength: 8, maxLength: 16 }),
      async (steps) => {
        const endings = [];
        origins.hold();
        for (const { begin: kind, renew = [], by } of steps) {
          for (const part of renew) versions[part] = (versions[part] + by) % 3;
          if (kind === undefined) await apply();
          else endings.push(await begin(kind, proxy, origins));
        }
        origins.letGo();
        const bodies = await Promise.all(endings.map((end) => end()));
        const failed = bodies.filter((body) => body !== 'ok');
        if (failed.length > 0) throw new Error(failed.join(''));
      },
    );
    await fc.assert(noneFails, { seed: 6, numRuns: 15, endOnFailure: true });
    // Nothing that was deleted outlasts the streams.
    const { formerClusters, patternSets, userLists, tables } = engine.shared;
    await until(() => [patternSets, userLists, tables].every(({ size }) => size <= 1));
    t.is(formerClusters.size, 0);
  });
}
