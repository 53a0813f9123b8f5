// Istio's standard metrics: their labels, their values and their overrides.
import { once } from 'node:events';
import http from 'node:http';
import net from 'node:net';
import test from 'ava';
import { MAX_SERIES } from '#sidecar/base/series.js';
import { MessageCounter } from '#sidecar/envoy/istio/stats/messages.js';
import { MAX_FALLBACK_HOSTS, MAX_ROWS } from '#sidecar/envoy/istio/stats/rows.js';
import { callUnary, connectGrpc, ECHO, startGrpcServer } from '#support/grpc.js';
import { EXCHANGE_ALPN, idOf, startPair, startSidecarOf } from '#support/istio-peers.js';
import { ManualClock } from '#support/manual-clock.js';
import { freePort, listen, send, startOrigin } from '#support/origin.js';
import { samplesOf, totalOf } from '#support/prometheus.js';
import { GET, Peer, until } from '#support/wire.js';
import { meshOf, startWorkers } from '#support/workers.js';

const REQUESTS = 'istio_requests_total';

const endLabels = (end, name) => ({
  [`${end}_workload`]: name,
  [`${end}_workload_namespace`]: `${name}-ns`,
  [`${end}_principal`]: idOf(name),
  [`${end}_app`]: `${name}-app`,
  [`${end}_version`]: `${name}-version`,
  [`${end}_canonical_service`]: `${name}-service`,
  [`${end}_canonical_revision`]: `${name}-revision`,
  [`${end}_cluster`]: `${name}-cluster`,
});
const EDGE = {
  ...endLabels('source', 'shopper'),
  ...endLabels('destination', 'web'),
  destination_service: 'web.shop.svc',
  destination_service_name: 'web',
};
const FROM_SOURCE = { reporter: 'source', ...EDGE, destination_service_namespace: 'shop' };
const FROM_DESTINATION = {
  reporter: 'destination',
  ...EDGE,
  destination_service_namespace: 'web-ns',
};

async function startClient(t, options) {
  return startSidecarOf(t, 'shopper', 'outbound', (await startOrigin(t)).address, options);
}

async function samples(sidecar, name, wanted) {
  await until(async () => samplesOf(await sidecar.scrape(), name, wanted).length > 0);
  return samplesOf(await sidecar.scrape(), name, wanted);
}

async function sendAll(t, port, count, optionsOf) {
  const agent = new http.Agent({ keepAlive: true, maxSockets: 8 });
  t.teardown(() => agent.destroy());
  const sent = Array.from({ length: count }, (_, at) => send(port, { agent, ...optionsOf(at) }));
  await Promise.all(sent);
}

test('both ends report a request, with all of the standard labels', async (t) => {
  const origin = await startOrigin(t);
  const stats = { istioVersion: '1.30.1' };
  const { client, server } = await startPair(t, origin.address, { alpn: ['http/1.1'], stats });
  t.deepEqual(await samples(client, 'istio_build'), [
    { labels: { component: 'proxy', tag: '1.30.1' }, value: 1 },
  ]);
  await send(client.port);
  await send(client.port);
  const outcome = {
    request_protocol: 'http',
    response_code: '200',
    grpc_response_status: '',
    response_flags: '-',
  };
  t.deepEqual(await samples(client, REQUESTS), [
    { labels: { ...FROM_SOURCE, ...outcome, connection_security_policy: 'unknown' }, value: 2 },
  ]);
  t.deepEqual(await samples(server, REQUESTS), [
    {
      labels: { ...FROM_DESTINATION, ...outcome, connection_security_policy: 'mutual_tls' },
      value: 2,
    },
  ]);
});

test("histograms have Envoy's buckets, in milliseconds and in bytes on the wire", async (t) => {
  const clock = new ManualClock();
  const origin = await startOrigin(t, (_, response) => {
    clock.advance(250);
    response.end('ok');
  });
  const sidecar = await startSidecarOf(t, 'shopper', 'outbound', origin.address, { clock });
  const peer = new Peer(net.connect(sidecar.port, '127.0.0.1'));
  t.teardown(() => peer.socket.destroy());
  const response = await peer.write(GET).through('\r\n\r\nok');
  const buckets = await samples(sidecar, 'istio_request_duration_milliseconds_bucket');
  t.is(
    buckets.map(({ labels, value }) => `${labels.le}:${value}`).join(' '),
    '0.5:0 1:0 5:0 10:0 25:0 50:0 100:0 250:1 500:1 1000:1 2500:1 5000:1 10000:1 30000:1 60000:1 ' +
      '300000:1 600000:1 1800000:1 3600000:1 +Inf:1',
  );
  const text = await sidecar.scrape();
  t.is(totalOf(text, 'istio_request_duration_milliseconds_sum'), 250);
  t.is(totalOf(text, 'istio_request_bytes_sum'), GET.length);
  t.is(totalOf(text, 'istio_response_bytes_sum'), response.length);
});

test('a client with no sidecar is unknown, and a server falls back on its own service', async (t) => {
  const options = { cluster: { labels: [] }, stats: { noHostFallback: true } };
  const server = await startSidecarOf(t, 'web', 'inbound', (await startOrigin(t)).address, options);
  await send(server.port);
  t.like((await samples(server, REQUESTS))[0].labels, {
    source_workload: 'unknown',
    source_workload_namespace: 'unknown',
    source_principal: 'unknown',
    source_canonical_revision: 'latest',
    destination_principal: 'unknown',
    destination_service: 'web-service',
    destination_service_name: 'web-service',
    connection_security_policy: 'none',
  });
});

test("a server that cannot be reached is named by its endpoint's metadata", async (t) => {
  const server = { labels: ['istio.workload=db;store;sql;v3;east'] };
  const address = `127.0.0.1:${await freePort()}`;
  const cluster = { retry: { retries: 0 } };
  const sidecar = await startSidecarOf(t, 'shopper', 'outbound', address, { server, cluster });
  await send(sidecar.port);
  t.like((await samples(sidecar, REQUESTS))[0].labels, {
    destination_workload: 'db',
    destination_workload_namespace: 'store',
    destination_canonical_service: 'sql',
    destination_canonical_revision: 'v3',
    destination_cluster: 'east',
    destination_app: 'unknown',
    response_code: '503',
    response_flags: 'UF',
  });
});

for (const [title, options, name] of [
  ['a cluster with no service', { cluster: { labels: [] } }, 'far.example'],
  ['PassthroughCluster', { cluster: { name: 'PassthroughCluster' } }, 'PassthroughCluster'],
  [
    'allow_any',
    { listener: { routes: [{ name: 'allow_any', cluster: 'app' }] } },
    'PassthroughCluster',
  ],
  [
    'block_all',
    { listener: { routes: [{ name: 'block_all', cluster: 'app' }] } },
    'BlackHoleCluster',
  ],
]) {
  test(`under ${title}, the service is the request's host`, async (t) => {
    const sidecar = await startClient(t, options);
    await send(sidecar.port, { headers: { host: 'far.example' } });
    t.like((await samples(sidecar, REQUESTS))[0].labels, {
      destination_service: 'far.example',
      destination_service_name: name,
      destination_service_namespace: 'unknown',
    });
  });
}

test('counts go on through an update, under the labels that it brings', async (t) => {
  const sidecar = await startClient(t);
  await send(sidecar.port);
  await sidecar.push({ listeners: [{ ...sidecar.listener, maxHeaders: 50 }] });
  await send(sidecar.port);
  await sidecar.push({ clusters: [{ name: 'app', labels: ['istio.host=new.shop.svc'] }] });
  await send(sidecar.port);
  const all = await samples(sidecar, REQUESTS);
  t.deepEqual(
    all.map(({ labels, value }) => `${labels.destination_service_name} ${value}`),
    ['web 2', 'new 1'],
  );
});

test("a call is reported with its gRPC status, and a long one's messages while it lasts", async (t) => {
  const clock = new ManualClock();
  const origin = await startGrpcServer(t, { ...ECHO, unary: (_, reply) => reply({ code: 5 }) });
  const options = { clock, alpn: ['h2'], protocol: 'http2' };
  const { client, server } = await startPair(t, origin.address, options);
  const stub = connectGrpc(t, client.port);
  const chat = stub.chat();
  for (const message of ['a', '', 'c'.repeat(70_000)]) {
    chat.write(message);
    await once(chat, 'data');
  }
  t.deepEqual(samplesOf(await client.scrape(), 'istio_request_messages_total'), []);
  clock.advance(5000);
  t.deepEqual(await samples(client, 'istio_request_messages_total'), [
    { labels: FROM_SOURCE, value: 3 },
  ]);
  t.deepEqual(await samples(server, 'istio_response_messages_total'), [
    { labels: FROM_DESTINATION, value: 3 },
  ]);
  await once(chat.end(), 'status');
  await t.throwsAsync(callUnary(stub, 'a'), { code: 5 });
  for (const grpc_response_status of ['0', '5']) {
    const wanted = { request_protocol: 'grpc', response_code: '200', grpc_response_status };
    t.is((await samples(client, REQUESTS, wanted))[0].value, 1);
  }
  t.is(totalOf(await client.scrape(), 'istio_request_messages_total'), 4);
  t.is(totalOf(await client.scrape(), 'istio_response_messages_total'), 3);
});

test('messages are counted at every split', (t) => {
  const bytes = Buffer.from(
    '0000000002aaaa' + '0000000000' + '0100000101' + 'bb'.repeat(257),
    'hex',
  );
  for (let split = 0; split <= bytes.length; split++) {
    let passed = 0;
    const counter = new MessageCounter({ data: (_, start, end) => (passed += end - start) });
    counter.data(bytes, 0, split);
    counter.data(bytes, split, bytes.length);
    t.deepEqual([counter.take(), passed], [3, bytes.length]);
  }
});

test('a TCP session is reported while it lasts, with the bytes of its payload alone', async (t) => {
  const clock = new ManualClock();
  const origin = await listen(
    t,
    net.createServer((socket) => socket.write('hi\n') && socket.pipe(socket)),
  );
  const options = { clock, mode: 'tcp', alpn: [EXCHANGE_ALPN], stats: { reportAfter: 1000 } };
  const { client, server } = await startPair(t, origin.address, options);
  const figures = async (sidecar) => {
    const text = await sidecar.scrape();
    const names = ['connections_opened', 'connections_closed', 'received_bytes', 'sent_bytes'];
    return names.map((name) => totalOf(text, `istio_tcp_${name}_total`));
  };
  const peer = new Peer(net.connect(client.port, '127.0.0.1'));
  t.is(await peer.write('ping\n').through('ping\n'), 'hi\nping\n');
  t.deepEqual(await figures(client), [0, 0, 0, 0]);
  clock.advance(1000);
  for (const sidecar of [client, server]) t.deepEqual(await figures(sidecar), [1, 0, 5, 8]);
  peer.socket.end('bye');
  await peer.rest();
  const outcome = { request_protocol: 'tcp', response_flags: '-' };
  t.deepEqual(await samples(client, 'istio_tcp_connections_closed_total'), [
    { labels: { ...FROM_SOURCE, ...outcome, connection_security_policy: 'unknown' }, value: 1 },
  ]);
  t.deepEqual(await samples(server, 'istio_tcp_connections_closed_total'), [
    {
      labels: { ...FROM_DESTINATION, ...outcome, connection_security_policy: 'mutual_tls' },
      value: 1,
    },
  ]);
  for (const sidecar of [client, server]) t.deepEqual(await figures(sidecar), [1, 1, 8, 11]);
});

test('overrides add, change and remove labels, and drop metrics', async (t) => {
  const overrides = [
    { remove: ['source_principal'] },
    { metric: 'request_bytes', drop: true },
    {
      metric: 'requests_total',
      set: [
        { name: 'tenant.id', value: "request.headers['x-tenant']" },
        { name: 'response_code', value: "response.code < 300 ? '2xx' : 'other'" },
      ],
    },
  ];
  const sidecar = await startClient(t, { stats: { overrides } });
  await send(sidecar.port, { headers: { 'x-tenant': 'a "b" \\' } });
  await send(sidecar.port);
  const all = await samples(sidecar, REQUESTS, {
    response_code: '2xx',
    source_principal: undefined,
  });
  t.deepEqual(
    all.map(({ labels }) => labels.tenant_id),
    ['a "b" \\', 'unknown'],
  );
  const text = await sidecar.scrape();
  const unchanged = { response_code: '200', tenant_id: undefined, source_principal: undefined };
  t.deepEqual(
    samplesOf(text, 'istio_response_bytes_count', unchanged).map(({ value }) => value),
    [2],
  );
  t.notRegex(text, /istio_request_bytes/);
});

test('a defined metric has only the labels that it is given', async (t) => {
  const value = "int(request.headers['x-items'])";
  const stats = {
    definitions: ['counter', 'gauge', 'histogram'].map((type) => ({ name: type, type, value })),
    overrides: [{ metric: 'counter', set: [{ name: 'reporter', value: 'request.method' }] }],
    buckets: [{ metric: 'histogram', bounds: [4] }],
  };
  const sidecar = await startClient(t, { stats });
  for (const items of ['7', 'many', '3'])
    await send(sidecar.port, { headers: { 'x-items': items } });
  t.deepEqual(await samples(sidecar, 'istio_counter'), [
    { labels: { reporter: 'GET' }, value: 10 },
  ]);
  t.deepEqual(await samples(sidecar, 'istio_gauge'), [{ labels: {}, value: 3 }]);
  t.deepEqual(await samples(sidecar, 'istio_histogram_bucket'), [
    { labels: { le: '4' }, value: 2 },
    { labels: { le: '+Inf' }, value: 3 },
  ]);
});

test('an expression that cannot be parsed is refused by its place', async (t) => {
  const overrides = [{ set: [{ name: 'a', value: 'request.host +' }] }];
  await t.throwsAsync(startClient(t, { stats: { overrides } }), {
    message: /istio_stats\.overrides\[0]\.set\[0]\.value: it is not valid CEL/,
  });
});

const ONLY_REQUESTS = ['request_duration_milliseconds', 'request_bytes', 'response_bytes'].map(
  (metric) => ({ metric, drop: true }),
);

test('past the limit, further hosts are unknown', async (t) => {
  const sidecar = await startClient(t, {
    cluster: { labels: [] },
    stats: { overrides: ONLY_REQUESTS },
  });
  await sendAll(t, sidecar.port, MAX_FALLBACK_HOSTS + 3, (at) => ({ headers: { host: `h${at}` } }));
  const text = await sidecar.scrape();
  t.is(samplesOf(text, REQUESTS).length, MAX_FALLBACK_HOSTS + 1);
  t.is(totalOf(text, REQUESTS, { destination_service: 'unknown' }), 3);
});

test('past the limit, new series share one, and no request goes uncounted', async (t) => {
  const overrides = [...ONLY_REQUESTS, { set: [{ name: 'path', value: 'request.path' }] }];
  const listener = { httpRequest: ['return status 200'] };
  const sidecar = await startClient(t, { listener, stats: { overrides } });
  t.true(MAX_ROWS < MAX_SERIES, 'the filter has to start again on the way');
  await sendAll(t, sidecar.port, MAX_SERIES + 5, (at) => ({ path: `/${at}` }));
  await send(sidecar.port, { path: '/0' });
  const text = await sidecar.scrape();
  t.is(totalOf(text, REQUESTS, { overflow: 'true' }), 5);
  t.is(totalOf(text, REQUESTS, { path: '/0' }), 2);
  t.is(totalOf(text, REQUESTS), MAX_SERIES + 6);
});

test("workers' counts are summed, and outlive a worker", async (t) => {
  const origin = await startOrigin(t);
  const filters = [{ istio_stats: { workload: { workload: 'web' } } }];
  const sidecar = await startWorkers(t, meshOf([origin.address], { listener: { filters } }));
  const clients = await sidecar.each();
  const count = async (name) => totalOf((await sidecar.admin('/metrics')).body, name);
  const before = await count(REQUESTS);
  for (const ask of [...clients, ...clients]) await ask();
  t.is(await count(REQUESTS), before + 4);
  await sidecar.crash(clients[0].pid);
  t.is(await count('istio_request_bytes_count'), before + 4);
  t.is(await count('istio_build'), 1);
});
