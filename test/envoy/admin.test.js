import { EventEmitter, once } from 'node:events';
import http from 'node:http';
import test from 'ava';
import { startAsEnvoy } from '#support/as-envoy.js';
import { encodeEnvoy, ENVOY_TYPES } from '#support/envoy-wire.js';
import { ADS, at, cluster, httpFilter, listener, manager, tcpProxy } from '#support/envoy.js';
import { freePort, send, startOrigin } from '#support/origin.js';
import { Authority } from '#support/pki.js';
import { startScriptedPlane } from '#support/scripted-plane.js';
import { until } from '#support/wire.js';

const READY = '/stats?usedonly&filter=^(server\\.state|listener_manager\\.workers_started)';
const UPDATES =
  '/stats?usedonly&filter=^listener_manager\\.lds\\.(update_success|update_rejected)$';
const ISTIO_TAGS = [
  { tag_name: 'cluster_name', regex: '^cluster(\\.(.+);)' },
  { tag_name: 'response_code_class', regex: '_rq(_(\\dxx))$' },
];

function httpListener(name, port, more, filters) {
  const routes = [{ match: { prefix: '/' }, route: { cluster: 'app' } }];
  const route_config = { name, virtual_hosts: [{ name: 'all', domains: ['*'], routes }] };
  return { ...listener(name, port, manager({ route_config, filters })), ...more };
}

/** A listener of each direction, before an application that holds /held until `release`. */
async function startServing(t, { fields, flags, env } = {}) {
  const events = new EventEmitter();
  const origin = await startOrigin(t, ({ url }, response) => {
    if (url !== '/held') return response.end('served');
    events.once('release', () => response.end('finished')).emit('held');
  });
  const ports = { in: await freePort(), out: await freePort(), probe: await freePort() };
  const static_resources = {
    listeners: [
      httpListener('in', ports.in, { traffic_direction: 'INBOUND' }),
      httpListener('out', ports.out, { traffic_direction: 'OUTBOUND' }),
      httpListener('probe', ports.probe),
    ],
    clusters: [cluster('app', [origin.port], { alt_stat_name: 'a.b;', connect_timeout: '0.25s' })],
  };
  const proxy = await startAsEnvoy(t, { static_resources, ...fields }, flags, env);
  await until(async () => (await proxy.get('/ready')).status === 200);
  const agent = new http.Agent({ keepAlive: true });
  t.teardown(() => agent.destroy());
  /** What the listener says of keeping the connection, or the error. */
  const greeting = (name, tries = 3) =>
    send(ports[name], { headers: { connection: 'keep-alive' } }).then(
      ({ headers }) => (headers.connection === 'close' ? 'closes' : 'keeps'),
      // A draining listener soon closes a connection that says nothing, as one of a busy client may.
      ({ code }) => (code === 'ECONNRESET' && tries > 1 ? greeting(name, tries - 1) : code),
    );
  const greetings = () => Promise.all(Object.keys(ports).map((name) => greeting(name)));
  const hold = async () => {
    const answer = send(ports.in, { path: '/held', agent });
    await once(events, 'held');
    return () => (events.emit('release'), answer);
  };
  return { ...proxy, origin, ports, greeting, greetings, hold };
}

async function startPushed(t) {
  const plane = await startScriptedPlane(t, 'delta');
  const proxy = await startAsEnvoy(t, {
    dynamic_resources: {
      ads_config: {
        api_type: 'DELTA_GRPC',
        grpc_services: [{ envoy_grpc: { cluster_name: 'xds' } }],
      },
      cds_config: ADS,
      lds_config: ADS,
    },
    static_resources: { clusters: [cluster('xds', [Number(plane.address.split(':')[1])])] },
  });
  const stream = await plane.accept();
  const push = (kind, version, ...resources) => {
    const type = ENVOY_TYPES[kind];
    const entries = resources.map((one) => ({ name: one.name, value: encodeEnvoy(type, one) }));
    return stream.send(type, version, entries);
  };
  return { ...proxy, push };
}

test('it is not ready while a listener is refused, and says why', async (t) => {
  const proxy = await startPushed(t);
  t.is(await proxy.text(READY), 'listener_manager.workers_started: 0\nserver.state: 3\n');
  t.is(await proxy.text(UPDATES), '');
  t.is(await proxy.push('clusters', '1', cluster('app', [1])), '');
  const guarded = listener('guarded', await freePort(), tcpProxy('app'));
  t.not(
    await proxy.push('listeners', '1', { ...guarded, freebind: true, udp_listener_config: {} }),
    '',
  );
  t.is(
    await proxy.push('listeners', '2', listener('other', await freePort(), tcpProxy('app'))),
    '',
  );
  t.is(
    await proxy.text(UPDATES),
    'listener_manager.lds.update_rejected: 1\nlistener_manager.lds.update_success: 1\n',
  );
  const { status, body } = await proxy.get('/ready');
  t.is(status, 503);
  t.regex(body, /^INITIALIZING\nrejected listener\[guarded]\.\w+: is not supported\n$/);
  t.regex(await proxy.text(READY), /workers_started: 0/);
  const { configs } = await proxy.json('/config_dump?resource=dynamic_listeners');
  t.like(configs[0], { name: 'other', active_state: { version_info: '2' } });
  t.regex(configs[1].error_state.details, /^listener\[guarded]/);

  t.is(await proxy.push('listeners', '3', guarded), '');
  t.is(await proxy.text(READY), 'listener_manager.workers_started: 1\nserver.state: 0\n');
  t.like(await proxy.get('/ready'), { status: 200, body: 'LIVE\n' });
});

for (const workers of ['1', '2']) {
  const env = { PILLION_WORKERS: workers };

  test(`a graceful drain asks inbound clients to leave, and serves on (workers: ${workers})`, async (t) => {
    const proxy = await startServing(t, { env });
    const active = () =>
      proxy.text(`/stats?usedonly&filter=_${proxy.ports.in}.downstream_cx_active$`);
    const finish = await proxy.hold();
    t.is((await proxy.post('/drain_listeners?inboundonly&graceful')).body, 'OK\n');
    t.is(await active(), `listener.127.0.0.1_${proxy.ports.in}.downstream_cx_active: 1\n`);
    t.deepEqual(await proxy.greetings(), ['closes', 'keeps', 'keeps']);
    t.like(await finish(), { body: 'finished', headers: { connection: 'close' } });
    await until(async () => (await active()).endsWith(': 0\n'));
  });

  test(`inbound listeners close when the time to drain is over (workers: ${workers})`, async (t) => {
    const proxy = await startServing(t, { flags: ['--drain-time-s', '0'], env });
    const finish = await proxy.hold();
    await proxy.post('/drain_listeners?inboundonly&graceful');
    await until(async () => (await proxy.greeting('in')) === 'ECONNREFUSED');
    t.deepEqual(await proxy.greetings(), ['ECONNREFUSED', 'keeps', 'keeps']);
    t.is((await finish()).body, 'finished');
  });
}

test('with skip_exit the listeners stay open, and without graceful they close at once', async (t) => {
  const proxy = await startServing(t, { flags: ['--drain-time-s', '0'] });
  await proxy.post('/drain_listeners?graceful&skip_exit');
  t.deepEqual(await proxy.greetings(), ['closes', 'closes', 'closes']);
  await proxy.post('/drain_listeners');
  t.deepEqual(await proxy.greetings(), Array(3).fill('ECONNREFUSED'));
});

test('/healthcheck/fail holds until /healthcheck/ok', async (t) => {
  const proxy = await startServing(t);
  await proxy.post('/healthcheck/fail');
  t.like(await proxy.get('/ready'), { status: 503, body: 'DRAINING\n' });
  t.is(await proxy.greeting('in'), 'closes');
  await proxy.post('/healthcheck/ok');
  t.is((await proxy.get('/ready')).status, 200);
  t.is(await proxy.greeting('in'), 'keeps');
});

test("statistics follow the bootstrap's matcher and tags, in each format", async (t) => {
  const patterns = [{ prefix: 'server.l' }, { safe_regex: { regex: 'cluster.*_rq_(total|2xx)' } }];
  const stats_tags = [...ISTIO_TAGS, { tag_name: 'team', fixed_value: 'shop' }];
  const stats_config = { stats_tags, stats_matcher: { inclusion_list: { patterns } } };
  const proxy = await startServing(t, { fields: { stats_config } });
  await send(proxy.ports.in);
  t.is(
    await proxy.text('/stats'),
    'cluster.a.b;.upstream_rq_2xx: 1\ncluster.a.b;.upstream_rq_total: 1\nserver.live: 1\n',
  );
  t.deepEqual(await proxy.json('/stats?format=json&type=Gauges'), {
    stats: [{ name: 'server.live', value: 1 }],
  });
  const headers = { host: 'any.example', accept: 'application/openmetrics-text' };
  const lines = (await proxy.get('/stats/prometheus', { headers })).body.split('\n');
  t.deepEqual(
    lines.filter((line) => line.startsWith('envoy_')),
    [
      'envoy_cluster_upstream_rq_total{team="shop",cluster_name="a.b"} 1',
      'envoy_cluster_upstream_rq{team="shop",cluster_name="a.b",response_code_class="2xx"} 1',
      'envoy_server_live{team="shop"} 1',
    ],
  );
  t.true(lines.includes('pillion_cluster_streams_total{cluster="app"} 1'));
  t.false(lines.includes('# EOF'));
  t.notRegex(await proxy.text('/stats/prometheus?filter=live$'), /pillion_|_rq/);
});

test('/clusters and /listeners show what serves, as text and as JSON', async (t) => {
  const { text, json, ports, origin } = await startServing(t);
  await send(ports.in);
  const lines = (await text('/clusters')).split('\n');
  for (const fact of ['rq_success::1', 'cx_total::1', 'health_flags::healthy'])
    t.true(lines.includes(`app::${origin.address}::${fact}`), fact);
  const [{ host_statuses: hosts }] = (await json('/clusters?format=json')).cluster_statuses;
  t.like(hosts, [{ address: at(origin.port), health_status: { eds_health_status: 'HEALTHY' } }]);
  t.regex(await text('/listeners'), RegExp(`^in::127.0.0.1:${ports.in}\nout::`));
  const [first] = (await json('/listeners?format=json')).listener_statuses;
  t.deepEqual(first, { name: 'in', local_address: at(ports.in) });
});

test('/config_dump takes a mask, a resource and a pattern of names', async (t) => {
  const { json, origin } = await startServing(t);
  const types = async (query) =>
    (await json(`/config_dump?${query}`)).configs.map(
      (one) => /(\w+)ConfigDump$/.exec(one['@type'])[1],
    );
  t.deepEqual(await types(''), [
    'Bootstrap',
    'Clusters',
    'Listeners',
    'ScopedRoutes',
    'Routes',
    'Secrets',
  ]);
  t.deepEqual(await types('mask=dynamic_listeners,static_listeners'), ['Listeners']);
  t.deepEqual(
    (await json('/config_dump?resource=static_clusters&mask=cluster.connect_timeout')).configs,
    [
      {
        '@type': 'type.googleapis.com/envoy.admin.v3.ClustersConfigDump.StaticCluster',
        cluster: { '@type': ENVOY_TYPES.clusters, connect_timeout: '0.250s' },
      },
    ],
  );
  const routes = await json('/config_dump?resource=static_route_configs&name_regex=^o');
  t.deepEqual(
    routes.configs.map(({ route_config }) => route_config.name),
    ['out'],
  );
  const [{ endpoint_config: assignment }] = (
    await json('/config_dump?include_eds&resource=static_endpoint_configs')
  ).configs;
  t.deepEqual(assignment.endpoints, [
    { lb_endpoints: [{ health_status: 'HEALTHY', endpoint: { address: at(origin.port) } }] },
  ]);
});

test('no page shows a key, wherever it was given', async (t) => {
  const authority = await Authority.create('root');
  const { certificateChain, privateKey } = await authority.issue({ names: ['shop.example'] });
  const tls_certificate = {
    certificate_chain: { inline_string: certificateChain },
    private_key: { inline_bytes: btoa(privateKey) },
  };
  const jwks = JSON.stringify({ keys: [{ kty: 'oct', alg: 'HS256', k: 'c2VjcmV0'.repeat(6) }] });
  const providers = { own: { issuer: 'own', local_jwks: { inline_string: jwks } } };
  const jwt = httpFilter('jwt_authn', 'JwtAuthentication', { providers });
  const static_resources = {
    listeners: [httpListener('in', 0, {}, [jwt])],
    clusters: [cluster('app', [1])],
  };
  const overlay = {
    node: { metadata: { STRAY: privateKey } },
    static_resources: { secrets: [{ name: 'own', tls_certificate }] },
  };
  const proxy = await startAsEnvoy(t, { static_resources }, [
    '--config-yaml',
    JSON.stringify(overlay),
  ]);
  for (const path of ['/config_dump', '/server_info', '/certs']) {
    const { status, body } = await proxy.get(path);
    t.is(status, 200);
    for (const secret of [btoa(privateKey), privateKey.split('\n')[1], 'c2VjcmV0'])
      t.false(body.includes(secret), path);
  }
  const [{ secret }] = (await proxy.json('/config_dump?resource=static_secrets')).configs;
  t.deepEqual(secret.tls_certificate, {
    ...tls_certificate,
    private_key: { inline_bytes: btoa('[redacted]') },
  });
  const [{ cert_chain: chain }] = (await proxy.json('/certs')).certificates;
  t.deepEqual(chain[0].subject_alt_names, [{ dns: 'shop.example' }]);
});

test('/config_dump shows the names of what a service is sent, and no token', async (t) => {
  const initial_metadata = [
    { key: 'x-team-token', value: 'first-secret' },
    { key: 'x-other', raw_value: btoa('second-secret') },
  ];
  const grpc_service = { envoy_grpc: { cluster_name: 'app' }, initial_metadata };
  const http_health_check = {
    path: '/',
    request_headers_to_add: [
      { header: { key: 'Authorization', value: 'third-secret' } },
      { header: { key: 'x-plain', value: 'in-the-open' } },
    ],
  };
  const thresholds = { healthy_threshold: 1, unhealthy_threshold: 1 };
  const health_checks = [{ timeout: '1s', interval: '60s', ...thresholds, http_health_check }];
  const static_resources = {
    listeners: [httpListener('in', 0, {}, [httpFilter('ext_authz', 'ExtAuthz', { grpc_service })])],
    clusters: [cluster('app', [(await startOrigin(t)).port], { health_checks })],
  };
  const { body } = await (await startAsEnvoy(t, { static_resources })).get('/config_dump');
  for (const secret of ['first-secret', btoa('second-secret'), 'third-secret'])
    t.false(body.includes(secret), secret);
  for (const text of ['x-team-token', 'x-other', 'in-the-open']) t.true(body.includes(text), text);
});

test('/logging sets all levels, one, or several', async (t) => {
  const proxy = await startServing(t);
  t.regex(
    (await proxy.post('/logging?level=warning')).body,
    /^active loggers:\n {2}admin: warning\n/,
  );
  await proxy.post('/drain_listeners?inboundonly');
  const { body } = await proxy.post('/logging?paths=admin:info,rbac:debug');
  t.regex(body, /admin: info\n[^]*http: warning\n[^]*rbac: debug\n/);
  await proxy.post('/drain_listeners');
  await proxy.printed(/draining all listeners/);
  t.notRegex(proxy.output(), /draining inbound/);
  t.regex((await proxy.post('/logging?http=trace')).body, /http: trace\n/);
});

test('a bad request is refused with its cause, and our own routes work beside these', async (t) => {
  const { get, post, json, ports } = await startServing(t);
  for (const [answer, status, cause] of [
    [get('/stats?filter=('), 400, /^filter: /],
    [get('/stats?format=xml'), 400, /text, json, prometheus/],
    [get('/config_dump?mask=nothing'), 400, /^mask: /],
    [get('/config_dump?resource=nothing'), 404, /no nothing/],
    [get('/config_dump?resource=version_info'), 400, /mask=version_info/],
    [post('/logging?level=loud'), 400, /"loud" is not a level/],
    [post('/logging?nobody=debug'), 400, /"nobody" is no logger/],
    [get('/quitquitquit'), 405, /POST/],
    [get('/stats/prometheus/../../config_dump'), 404, /^try /],
    [get('/config_dump', { headers: { host: 'rebound.example' } }), 403, /localhost/],
    [post('/drain_listeners', { headers: { 'x-forwarded-for': '192.0.2.1' } }), 403, /loopback/],
  ]) {
    t.is((await answer).status, status, String(cause));
    t.regex((await answer).body, cause);
  }
  t.regex((await get('/')).body, /<html/);
  t.is((await get('/page/status')).status, 200);
  t.regex(JSON.stringify(await json(`/explain?url=http://shop:${ports.in}/`)), /"cluster":"app"/);
});
