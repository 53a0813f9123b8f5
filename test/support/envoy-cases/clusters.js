// How Envoy reaches, limits and ejects endpoints. `start` runs the proxy that must do so.
import { once } from 'node:events';
import nodeHttp from 'node:http';
import https from 'node:https';
import net from 'node:net';
import { at, cluster, httpFilter, tcpProxy, tlsSocket, typed } from '../envoy.js';
import { askH2, connectH2, startH2Origin } from '../h2.js';
import { freePort, listen, send, startOrigin } from '../origin.js';
import { asOptions, Authority } from '../pki.js';
import { Peer, until } from '../wire.js';
import { membershipCases } from './membership.js';
import { http, serve } from './rig.js';

const root = await Authority.create('root');
const identity = asOptions(await root.issue({ names: ['a.test'] }));
const BY_HEADER = { match: { prefix: '/' }, route: { cluster_header: 'to' } };
const NO_PANIC = { healthy_panic_threshold: { value: 0 } };

const toCluster = (name, more) => ({ match: { prefix: '/' }, route: { cluster: name, ...more } });
const breaking = (thresholds) => ({ circuit_breakers: { thresholds: [thresholds] } });

export function httpOptions(fields) {
  const name = 'envoy.extensions.upstreams.http.v3.HttpProtocolOptions';
  const options = typed('upstreams.http.v3.HttpProtocolOptions', fields);
  return { typed_extension_protocol_options: { [name]: options } };
}

const HTTP2 = httpOptions({ explicit_http_config: { http2_protocol_options: {} } });

/** Serves one cluster, and gives the listener's port. */
async function serveOne(t, start, only, route) {
  const listeners = { out: http({ routes: [toCluster(only.name, route)] }) };
  return (await serve(t, start, listeners, { clusters: [only] })).out;
}

async function startHolding(t) {
  const held = [];
  const origin = await startOrigin(t, (_, response) => held.push(response));
  return { ...origin, held };
}

/** It answers with the status that the path names. */
function startObliging(t) {
  return startOrigin(t, ({ url }, response) =>
    response.writeHead(Number(url.slice(1))).end('mine'),
  );
}

/** Envoy ejects a moment after the response. Gives whether the one endpoint has been ejected by these statuses. */
async function ejects(port, to, statuses) {
  for (const status of statuses) await send(port, { path: `/${status}`, headers: { to } });
  const answers = [];
  for (let count = 0; count < 20; count++)
    answers.push(await send(port, { path: '/200', headers: { to } }));
  return answers.at(-1).body !== 'mine';
}

function transportCases(test, start) {
  test('each endpoint gets the first transport socket that its metadata matches', async (t) => {
    const tell = ({ socket }, response) => response.end(socket.encrypted ? 'tls' : 'plain');
    const secure = await listen(t, https.createServer(identity, tell));
    const plain = await startOrigin(t, tell);
    const mixed = cluster('mixed', [secure.port, plain.port], {
      transport_socket_matches: [
        { name: 'mesh', match: { mode: 'mesh' }, transport_socket: tlsSocket('Upstream', {}) },
        {
          name: 'other',
          match: {},
          transport_socket: {
            name: 'raw',
            typed_config: typed('transport_sockets.raw_buffer.v3.RawBuffer'),
          },
        },
      ],
    });
    const [first] = mixed.load_assignment.endpoints[0].lb_endpoints;
    first.metadata = { filter_metadata: { 'envoy.transport_socket_match': { mode: 'mesh' } } };
    const port = await serveOne(t, start, mixed);
    const bodies = [(await send(port)).body, (await send(port)).body];
    t.deepEqual(bodies.sort(), ['plain', 'tls']);
  });

  test('a cluster offers its own ALPN list, or else its version of HTTP', async (t) => {
    const offers = [];
    const ALPNCallback = ({ protocols }) => (offers.push(protocols.join()), protocols[0]);
    const server = https.createServer({ ...identity, ALPNCallback }, (_, reply) => reply.end());
    const { port } = await listen(t, server);
    const follows = httpOptions({ use_downstream_protocol_config: { http_protocol_options: {} } });
    const common_tls_context = { alpn_protocols: ['mesh-a', 'mesh-b'] };
    const clusters = [
      cluster('bare', [port], { transport_socket: tlsSocket('Upstream', {}) }),
      cluster('own', [port], {
        ...follows,
        transport_socket: tlsSocket('Upstream', { common_tls_context }),
      }),
    ];
    const { out } = await serve(t, start, { out: http({ routes: [BY_HEADER] }) }, { clusters });
    for (const to of ['bare', 'own']) t.is((await send(out, { headers: { to } })).status, 200);
    t.deepEqual(offers, ['http/1.1', 'mesh-a,mesh-b']);
  });

  test("the PROXY transport socket sends the client's addresses first", async (t) => {
    const origin = await listen(t, net.createServer());
    const wrapper = typed('transport_sockets.proxy_protocol.v3.ProxyProtocolUpstreamTransport', {
      config: { version: 'V1' },
      transport_socket: {
        name: 'raw',
        typed_config: typed('transport_sockets.raw_buffer.v3.RawBuffer'),
      },
    });
    const transport_socket = { name: 'proxy', typed_config: wrapper };
    const clusters = [cluster('told', [origin.port], { transport_socket })];
    const listeners = { tcp: { filter_chains: [{ filters: [tcpProxy('told')] }] } };
    const { tcp } = await serve(t, start, listeners, { clusters });
    const accepted = once(origin.server, 'connection');
    const client = new Peer(net.connect(tcp, '127.0.0.1')).write('hello\n');
    t.teardown(() => client.socket.destroy());
    const text = await new Peer((await accepted)[0]).through('hello\n');
    t.is(text, `PROXY TCP4 127.0.0.1 127.0.0.1 ${client.socket.localPort} ${tcp}\r\nhello\n`);
  });

  test("an endpoint's additional address serves when its first refuses", async (t) => {
    const origin = await startOrigin(t, 'second');
    const dual = cluster('dual', [await freePort()]);
    const [{ endpoint }] = dual.load_assignment.endpoints[0].lb_endpoints;
    endpoint.additional_addresses = [{ address: at(origin.port) }];
    t.is((await send(await serveOne(t, start, dual))).body, 'second');
  });

  test('a dynamic forward proxy connects to the host of each request', async (t) => {
    const [a, b] = [await startOrigin(t, 'a'), await startOrigin(t, 'b')];
    const dns_cache_config = { name: 'cache', dns_lookup_family: 'V4_ONLY' };
    const typed_config = typed('clusters.dynamic_forward_proxy.v3.ClusterConfig', {
      dns_cache_config,
    });
    const cluster_type = { name: 'envoy.clusters.dynamic_forward_proxy', typed_config };
    const clusters = [{ name: 'any', lb_policy: 'CLUSTER_PROVIDED', cluster_type }];
    const filters = [httpFilter('dynamic_forward_proxy', 'FilterConfig', { dns_cache_config })];
    const listeners = { out: http({ filters, routes: [toCluster('any')] }) };
    const { out } = await serve(t, start, listeners, { clusters });
    const bodyOf = async (host) => (await send(out, { headers: { host } })).body;
    t.is(await bodyOf(`localhost:${a.port}`), 'a');
    t.is(await bodyOf(`localhost:${b.port}`), 'b');
    t.is(await bodyOf(`127.0.0.1:${a.port}`), 'a');
  });

  test('a retry goes to no endpoint that a host predicate omits', async (t) => {
    const retried = [];
    const labelled = { plain: {}, canary: { canary: true }, old: { version: 'v1', zone: 'a' } };
    const lb_endpoints = [];
    for (const [name, labels] of Object.entries(labelled)) {
      const { port } = await startOrigin(t, ({ headers }, response) => {
        if (headers['x-envoy-attempt-count'] !== '1') retried.push(name);
        response.writeHead(503).end();
      });
      lb_endpoints.push({
        endpoint: { address: at(port) },
        metadata: { filter_metadata: { 'envoy.lb': labels } },
      });
    }
    const metadata_match = { filter_metadata: { 'envoy.lb': { version: 'v1' } } };
    const retry_host_predicate = [
      typed('retry.host.omit_canary_hosts.v3.OmitCanaryHostsPredicate'),
      typed('retry.host.omit_host_metadata.v3.OmitHostMetadataConfig', { metadata_match }),
    ].map((typed_config) => ({ name: 'omit', typed_config }));
    const retry_policy = {
      retry_on: '5xx',
      num_retries: 2,
      retry_host_predicate,
      host_selection_retry_max_attempts: 5,
    };
    const out = http({
      routes: [toCluster('mixed', { retry_policy })],
      host: { include_request_attempt_count: true },
    });
    const load_assignment = { cluster_name: 'mixed', endpoints: [{ lb_endpoints }] };
    const ports = await serve(
      t,
      start,
      { out },
      { clusters: [cluster('mixed', [], { load_assignment })] },
    );
    for (let count = 0; count < 3; count++) await send(ports.out);
    t.deepEqual(retried, Array(6).fill('plain'));
  });

  test('a response with x-envoy-immediate-health-check-fail takes its endpoint out', async (t) => {
    const origin = await startOrigin(t, ({ url }, response) => {
      if (url === '/leave') response.setHeader('x-envoy-immediate-health-check-fail', 'true');
      response.end();
    });
    const check = {
      timeout: '60s',
      interval: '600s',
      no_traffic_interval: '600s',
      healthy_threshold: 1,
      unhealthy_threshold: 3,
      http_health_check: { path: '/health' },
    };
    const settings = { health_checks: [check], common_lb_config: NO_PANIC };
    const port = await serveOne(t, start, cluster('checked', [origin.port], settings));
    await until(async () => (await send(port)).status === 200);
    t.is((await send(port, { path: '/leave' })).status, 200);
    await until(async () => (await send(port)).status === 503);
  });

  test('a connection closes at max_connection_duration, after its request', async (t) => {
    const held = [];
    const server = nodeHttp.createServer({ keepAliveTimeout: 0 }, (_, reply) => held.push(reply));
    const origin = await listen(t, server);
    const options = httpOptions({
      common_http_protocol_options: { max_connection_duration: '0.05s' },
      explicit_http_config: { http_protocol_options: {} },
    });
    const port = await serveOne(t, start, cluster('brief', [origin.port], options));
    const answer = send(port);
    await until(() => held.length === 1);
    const closed = once(held[0].socket, 'close');
    held[0].end('whole');
    t.is((await answer).body, 'whole');
    await closed;
  });
}

function breakerCases(test, start) {
  test('requests wait for a connection beyond connect_timeout, up to max_pending_requests', async (t) => {
    const { port: origin, held, sockets } = await startHolding(t);
    const limits = breaking({ max_connections: 1, max_pending_requests: 2 });
    const narrow = cluster('narrow', [origin], { ...limits, connect_timeout: '0.3s' });
    const clock = await startHolding(t);
    const routes = [
      { ...toCluster('clock', { timeout: '0.4s' }), match: { path: '/clock' } },
      toCluster('narrow'),
    ];
    const clusters = [narrow, cluster('clock', [clock.port])];
    const { out } = await serve(t, start, { out: http({ routes }) }, { clusters });
    const first = send(out);
    await until(() => held.length === 1);
    const later = [send(out), send(out), send(out)];
    t.is((await Promise.race(later)).status, 503);
    t.is((await send(out, { path: '/clock' })).status, 504);
    for (let served = 0; served < 3; served++) {
      await until(() => held.length > served);
      t.is(sockets.size, 1);
      held[served].end();
    }
    const statuses = (await Promise.all([first, ...later])).map(({ status }) => status);
    t.deepEqual(statuses.sort(), [200, 200, 200, 503]);
  });

  test('max_connections holds for the cluster, but an endpoint that has none gets one', async (t) => {
    const origins = [await startHolding(t), await startHolding(t)];
    const ports = origins.map(({ port }) => port);
    const limits = breaking({ max_connections: 1, max_pending_requests: 1 });
    const port = await serveOne(t, start, cluster('two', ports, limits));
    const count = () => origins[0].held.length + origins[1].held.length;
    for (const expected of [1, 2]) {
      send(port).catch(() => {});
      await until(() => count() === expected);
    }
    const later = [send(port), send(port)];
    for (const one of later) one.catch(() => {});
    t.is((await Promise.race(later)).status, 503);
    t.is(origins[0].sockets.size + origins[1].sockets.size, 2);
  });

  test('max_requests refuses one more over HTTP/2, and keeps the connection', async (t) => {
    const streams = [];
    const origin = await startH2Origin(t, (stream) => streams.push(stream));
    const more = { ...HTTP2, ...breaking({ max_requests: 2, max_connections: 1 }) };
    const port = await serveOne(t, start, cluster('few', [origin.port], more));
    const answers = [send(port), send(port)];
    await until(() => streams.length === 2);
    t.is((await send(port)).status, 503);
    for (const stream of streams) stream.respond({ ':status': 200 }, { endStream: true });
    for (const answer of answers) t.is((await answer).status, 200);
    t.is(origin.sockets.size, 1);
  });

  test('a TCP session over max_connections is closed', async (t) => {
    const greeter = net.createServer((socket) => socket.write('hello\n'));
    const origin = await listen(t, greeter);
    const clusters = [cluster('db', [origin.port], breaking({ max_connections: 1 }))];
    const listeners = { tcp: { filter_chains: [{ filters: [tcpProxy('db')] }] } };
    const { tcp } = await serve(t, start, listeners, { clusters });
    const first = new Peer(net.connect(tcp, '127.0.0.1'));
    t.teardown(() => first.socket.destroy());
    await first.through('hello\n');
    t.is(await new Peer(net.connect(tcp, '127.0.0.1')).rest(), '');
  });

  for (const [name, limit] of Object.entries({
    max_retries: { max_retries: 1 },
    'a retry budget': { retry_budget: { budget_percent: { value: 1 }, min_retry_concurrency: 1 } },
  }))
    test(`${name} bounds the retries that are under way at once`, async (t) => {
      const { port: origin, held } = await startHolding(t);
      const retry_policy = { retry_on: '5xx', num_retries: 1 };
      const limited = cluster('flaky', [origin], breaking(limit));
      const port = await serveOne(t, start, limited, { retry_policy });
      const answerNext = async (index, status) => {
        await until(() => held.length > index);
        held[index].writeHead(status).end();
      };
      const retried = send(port);
      await answerNext(0, 500);
      await until(() => held.length === 2);
      const refused = send(port);
      await answerNext(2, 500);
      t.is((await refused).status, 500);
      await answerNext(1, 200);
      t.is((await retried).status, 200);
      const again = send(port);
      await answerNext(3, 500);
      await answerNext(4, 200);
      t.is((await again).status, 200);
    });
}

function localityCases(test, start) {
  test('the weights of localities count only with locality_weighted_lb_config', async (t) => {
    const [a, b] = [await startOrigin(t, 'a'), await startOrigin(t, 'b')];
    const group = (zone, port, load_balancing_weight, health_status) => ({
      locality: { zone },
      load_balancing_weight,
      lb_endpoints: [{ endpoint: { address: at(port) }, health_status }],
    });
    const endpoints = [group('a', a.port, 3), group('b', b.port, 1), group('c', 1, 9, 'UNHEALTHY')];
    const configs = { even: {}, weighted: { locality_weighted_lb_config: {} } };
    const clusters = Object.entries(configs).map(([name, common_lb_config]) => ({
      name,
      common_lb_config,
      load_assignment: { cluster_name: name, endpoints },
    }));
    const { out } = await serve(t, start, { out: http({ routes: [BY_HEADER] }) }, { clusters });
    for (const [to, expected] of Object.entries({ even: 8, weighted: 12 })) {
      let count = 0;
      for (let sent = 0; sent < 16; sent++)
        if ((await send(out, { headers: { to } })).body === 'a') count++;
      t.is(count, expected, to);
    }
  });
}

function outlierCases(test, start) {
  const detecting = (detection, common_lb_config = NO_PANIC) => ({
    outlier_detection: { max_ejection_percent: 100, ...detection },
    common_lb_config,
  });

  test('server errors and gateway errors are counted in rows of their own', async (t) => {
    const { port } = await startObliging(t);
    const rows = {
      consecutive_5xx: 4,
      consecutive_gateway_failure: 2,
      enforcing_consecutive_gateway_failure: 100,
    };
    const cases = {
      gateway: [[502, 504], true],
      broken: [[503, 500, 503], false],
      any: [[500, 503, 500, 501], true],
      healed: [[500, 500, 500, 404, 500], false],
    };
    const clusters = Object.keys(cases).map((name) => cluster(name, [port], detecting(rows)));
    const { out } = await serve(t, start, { out: http({ routes: [BY_HEADER] }) }, { clusters });
    for (const [name, [statuses, expected]] of Object.entries(cases))
      t.is(await ejects(out, name, statuses), expected, name);
  });

  test('failed connections have their own row when they are split off', async (t) => {
    const [dead, { port: live }] = [await freePort(), await startOrigin(t)];
    const split = detecting({
      consecutive_5xx: 1,
      split_external_local_origin_errors: true,
      consecutive_local_origin_failure: 3,
    });
    const port = await serveOne(t, start, cluster('half', [dead, live], split));
    let failures = 0;
    for (let count = 0; count < 20; count++) if ((await send(port)).status === 503) failures++;
    t.is(failures, 3);
  });

  test('a gRPC code counts as the status that it stands for', async (t) => {
    let calls = 0;
    const origin = await startH2Origin(t, (stream, headers) => {
      calls++;
      const head = { ':status': 200, 'content-type': 'application/grpc' };
      stream.respond({ ...head, 'grpc-status': headers[':path'].slice(1) }, { endStream: true });
    });
    const more = { ...HTTP2, ...detecting({ consecutive_5xx: 2 }) };
    const session = connectH2(t, await serveOne(t, start, cluster('rpc', [origin.port], more)));
    const call = (code) =>
      askH2(session, { ':path': `/${code}`, 'content-type': 'application/grpc' }, '');
    for (const code of [5, 5, 5, 14, 14]) await call(code);
    t.is(calls, 5);
    for (let count = 0; count < 20; count++) await call(0);
    t.true(calls < 25);
  });

  test('below the panic threshold, ejected endpoints serve again', async (t) => {
    const { port } = await startObliging(t);
    const panics = { healthy_panic_threshold: { value: 30 } };
    const clusters = [
      cluster('calm', [port], detecting({ consecutive_5xx: 1 })),
      cluster('panicking', [port], detecting({ consecutive_5xx: 1 }, panics)),
    ];
    const { out } = await serve(t, start, { out: http({ routes: [BY_HEADER] }) }, { clusters });
    t.true(await ejects(out, 'calm', [500]));
    t.false(await ejects(out, 'panicking', [500]));
  });
}

export function clusterCases(test, start) {
  transportCases(test, start);
  breakerCases(test, start);
  localityCases(test, start);
  outlierCases(test, start);
  membershipCases(test, start);
}
