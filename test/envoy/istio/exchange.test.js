// Istio's metadata exchange, against peers that are scripted from its wire formats.
import { once } from 'node:events';
import net from 'node:net';
import tls from 'node:tls';
import test from 'ava';
import {
  MAX_METADATA_BYTES,
  MAX_PEERS,
  PeerDirectory,
} from '#sidecar/envoy/istio/exchange/directory.js';
import { FrameReader } from '#sidecar/envoy/istio/exchange/frame.js';
import { testOnEachDriver } from '#support/engine.js';
import {
  EXCHANGE_ALPN,
  fromFrame,
  fromHeader,
  issue,
  metadataOf,
  startPair,
  startSidecarOf,
  toFrame,
  toHeader,
} from '#support/istio-peers.js';
import { listen, send, startOrigin } from '#support/origin.js';
import { asOptions } from '#support/pki.js';
import { samplesOf, totalOf } from '#support/prometheus.js';
import { GET, Peer, until } from '#support/wire.js';

const METADATA = 'x-envoy-peer-metadata';
const ID = 'x-envoy-peer-metadata-id';
const TCP = { mode: 'tcp', alpn: [EXCHANGE_ALPN, 'istio'] };

function startTeller(t, headers = {}) {
  return startOrigin(t, (request, response) =>
    response.writeHead(200, headers).end(JSON.stringify(request.headers)),
  );
}

const startGreeter = (t) =>
  listen(
    t,
    net.createServer((socket) => socket.write('hello\n') && socket.pipe(socket)),
  );

async function connectAsPeer(t, port, protocol = EXCHANGE_ALPN) {
  const options = { ...asOptions(await issue('shopper')), rejectUnauthorized: false };
  const socket = tls.connect({ host: '127.0.0.1', port, ALPNProtocols: [protocol], ...options });
  t.teardown(() => socket.destroy());
  await once(socket, 'secureConnect');
  return new Peer(socket);
}

async function labelsOf(sidecar, metric) {
  await until(async () => totalOf(await sidecar.scrape(), metric) > 0);
  return samplesOf(await sidecar.scrape(), metric)[0].labels;
}

test("a client's sidecar names itself in a request, and keeps the server's answer to itself", async (t) => {
  const origin = await startTeller(t, { [METADATA]: toHeader(metadataOf('web')), [ID]: 'web' });
  const sidecar = await startSidecarOf(t, 'shopper', 'outbound', origin.address);
  const { body, headers } = await send(sidecar.port, { headers: { [METADATA]: 'forged' } });
  const seen = JSON.parse(body);
  t.is(seen[METADATA], toHeader(metadataOf('shopper')));
  t.is(seen[ID], 'sidecar~shopper');
  t.deepEqual([headers[METADATA], headers[ID]], [undefined, undefined]);
  t.like(await labelsOf(sidecar, 'istio_requests_total'), { destination_app: 'web-app' });
});

test("a server's sidecar strips the fields, and answers with those that it was sent", async (t) => {
  const sidecar = await startSidecarOf(t, 'web', 'inbound', (await startTeller(t)).address);
  const metadata = toHeader({ ...metadataOf('shopper'), COUNT: 3 });
  const both = await send(sidecar.port, { headers: { [METADATA]: metadata, [ID]: 'a' } });
  t.notRegex(both.body, /peer-metadata/);
  t.deepEqual(fromHeader(both.headers[METADATA]), metadataOf('web'));
  t.is(both.headers[ID], 'sidecar~web');
  const onlyId = await send(sidecar.port, { headers: { [ID]: 'a' } });
  t.deepEqual([onlyId.headers[METADATA], onlyId.headers[ID]], [undefined, 'sidecar~web']);
  t.notRegex(JSON.stringify((await send(sidecar.port)).headers), /peer-metadata/);
});

test('a refusal names the server too, and metadata that cannot be read names nobody', async (t) => {
  const listener = { httpRequest: ['deny if { path /shut }'] };
  const origin = await startTeller(t);
  const sidecar = await startSidecarOf(t, 'web', 'inbound', origin.address, { listener });
  const broken = await send(sidecar.port, { headers: { [METADATA]: 'Cv8B////' } });
  t.is(broken.status, 200);
  t.like(await labelsOf(sidecar, 'istio_requests_total'), { source_workload: 'unknown' });
  const headers = { [METADATA]: toHeader(metadataOf('shopper')) };
  const refused = await send(sidecar.port, { path: '/shut', headers });
  t.is(refused.status, 403);
  t.deepEqual(fromHeader(refused.headers[METADATA]), metadataOf('web'));
  const wanted = { source_workload: 'shopper', response_code: '403' };
  t.is(totalOf(await sidecar.scrape(), 'istio_requests_total', wanted), 1);
});

for (const [title, cluster, skipExternalClusters, sent] of [
  ['an external cluster', { labels: ['istio.external=true'] }, false, true],
  ['an external cluster, if those are skipped,', { labels: ['istio.external=true'] }, true, false],
  ['PassthroughCluster, if those are skipped,', { name: 'PassthroughCluster' }, true, false],
  ['a cluster of the mesh, if others are skipped,', {}, true, true],
  ['a cluster that wants none', { labels: ['istio.disable_mx=true'] }, false, false],
]) {
  test(`${title} is sent ${sent ? '' : 'no '}metadata`, async (t) => {
    const options = { cluster, exchange: { skipExternalClusters } };
    const origin = await startTeller(t);
    const sidecar = await startSidecarOf(t, 'shopper', 'outbound', origin.address, options);
    t.is((await send(sidecar.port)).body.includes(METADATA), sent);
  });
}

test('an additional label reaches the expressions of the peer', async (t) => {
  const set = [{ name: 'role', value: "filter_state.downstream_peer.labels['role']" }];
  const { client, server } = await startPair(t, (await startTeller(t)).address, {
    exchange: { additionalLabels: ['role'] },
    stats: { overrides: [{ set }] },
  });
  await send(client.port);
  t.is((await labelsOf(server, 'istio_requests_total')).role, 'spare');
  t.is((await labelsOf(client, 'istio_requests_total')).role, 'unknown');
});

test('baggage can stand in for the fields', async (t) => {
  const origin = await startTeller(t);
  const server = await startSidecarOf(t, 'web', 'inbound', origin.address, {
    exchange: { fromClient: ['headers', 'baggage'] },
  });
  const client = await startSidecarOf(t, 'a', 'outbound', server.address, {
    exchange: { toServer: ['baggage'] },
  });
  t.is(
    JSON.parse((await send(client.port)).body).baggage,
    'k8s.deployment.name=a,service.name=a-service,app.name=a-app,service.version=a-revision,' +
      'app.version=a-version,k8s.namespace.name=a-ns,k8s.cluster.name=a-cluster,k8s.instance.name=a-pod',
  );
  t.like(await labelsOf(server, 'istio_requests_total'), {
    source_workload: 'a',
    source_app: 'a-app',
    source_canonical_revision: 'a-revision',
    source_workload_namespace: 'a-ns',
  });
});

test('a frame is taken off the payload at every pair of splits', (t) => {
  const frame = toFrame({ NAME: 'a' });
  const bytes = Buffer.concat([frame, Buffer.from('=#payload')]);
  const outcomes = new Set();
  for (let first = 1; first < bytes.length; first++) {
    for (let second = first; second < bytes.length; second++) {
      const reader = new FrameReader(new PeerDirectory((text) => text));
      const pieces = [[0, first], [first, second], [second]].map((ends) => bytes.subarray(...ends));
      const payload = pieces.map((piece) => (reader.done ? piece : reader.read(piece)));
      outcomes.add(`${Buffer.concat(payload)} ${reader.peer}`);
    }
  }
  t.deepEqual([...outcomes], [`=#payload ${frame.toString('latin1', 8)}`]);
});

testOnEachDriver(
  'a server may speak first, to a peer that has sent no frame yet',
  async (t, io) => {
    const origin = await startGreeter(t);
    const sidecar = await startSidecarOf(t, 'web', 'inbound', origin.address, { ...TCP, io });
    const peer = await connectAsPeer(t, sidecar.port);
    t.deepEqual(fromFrame(Buffer.from(await peer.through('hello\n'), 'latin1')), {
      magic: '3d230467',
      type: 'type.googleapis.com/google.protobuf.Struct',
      struct: { [METADATA]: metadataOf('web'), [ID]: 'sidecar~web' },
      rest: 'hello\n',
    });
    // Each write is a record of its own.
    for (const byte of toFrame(metadataOf('shopper')))
      await new Promise((resolve) => peer.socket.write(Buffer.of(byte), resolve));
    peer.socket.end('ping');
    t.is(await peer.rest(), 'ping');
    t.like(await labelsOf(sidecar, 'istio_tcp_connections_closed_total'), {
      source_workload: 'shopper',
    });
  },
);

const oversize = toFrame({ ...metadataOf('shopper'), MORE: 'x'.repeat(MAX_METADATA_BYTES) });
for (const [title, bytes, payload] of [
  ['no frame', 'a', 'a'],
  ['what only begins as a frame does', '=#ab', '=#ab'],
  ['two bytes of the magic number and no more', '=#', '=#'],
  ['half a frame', toFrame(metadataOf('shopper')).toString('latin1', 0, 40), ''],
  ['a frame that cannot be read', '=#\x04g\0\0\0\x02\xff\xffrest', 'rest'],
  ['a frame past the limit', `${oversize.toString('latin1')}rest`, 'rest'],
]) {
  test(`a peer that sends ${title} is unknown, and loses no payload`, async (t) => {
    const origin = await startGreeter(t);
    const sidecar = await startSidecarOf(t, 'web', 'inbound', origin.address, TCP);
    const peer = await connectAsPeer(t, sidecar.port);
    await peer.through('hello\n');
    peer.write(bytes).socket.end();
    t.is(await peer.rest(), payload);
    t.like(await labelsOf(sidecar, 'istio_tcp_connections_closed_total'), {
      source_workload: 'unknown',
      source_workload_namespace: 'shopper-ns',
    });
  });
}

test('under another protocol no frame is sent, and none is taken off', async (t) => {
  const sidecar = await startSidecarOf(t, 'web', 'inbound', (await startGreeter(t)).address, TCP);
  const peer = await connectAsPeer(t, sidecar.port, 'istio');
  const frame = toFrame(metadataOf('shopper')).toString('latin1');
  peer.write(frame).socket.end();
  t.is(await peer.rest(), `hello\n${frame}`);
});

test("a client's sidecar does not wait for a server that sends its frame only with payload", async (t) => {
  const options = { ...asOptions(await issue('web')), ALPNProtocols: [EXCHANGE_ALPN] };
  const origin = await listen(t, tls.createServer(options));
  const sidecar = await startSidecarOf(t, 'shopper', 'outbound', origin.address, TCP);
  const client = new Peer(net.connect(sidecar.port, '127.0.0.1')).write('ping\n');
  const [socket] = await once(origin.server, 'secureConnection');
  const received = Buffer.from(await new Peer(socket).through('ping\n'), 'latin1');
  t.like(fromFrame(received), { struct: { [METADATA]: metadataOf('shopper') }, rest: 'ping\n' });
  socket.end(Buffer.concat([toFrame(metadataOf('web')), Buffer.from('pong')]));
  t.is(await client.rest(), 'pong');
  t.like(await labelsOf(sidecar, 'istio_tcp_connections_closed_total'), {
    destination_workload: 'web',
  });
});

test('an HTTP listener takes the frame before its first request', async (t) => {
  const origin = await startTeller(t);
  const sidecar = await startSidecarOf(t, 'web', 'inbound', origin.address, { alpn: TCP.alpn });
  const peer = await connectAsPeer(t, sidecar.port);
  peer.write(toFrame(metadataOf('shopper')).toString('latin1') + GET);
  t.regex(fromFrame(Buffer.from(await peer.head(), 'latin1')).rest, /^HTTP\/1.1 200/);
  t.like(await labelsOf(sidecar, 'istio_requests_total'), { source_workload: 'shopper' });
});

test('HTTP/2 is recognised after the frame', async (t) => {
  const origin = await startTeller(t);
  const server = await startSidecarOf(t, 'web', 'inbound', origin.address, { alpn: TCP.alpn });
  const tlsOptions = { ca: 'roots', certificate: 'own', allowedIds: ['*'], keepAlpn: true };
  const client = await startSidecarOf(t, 'shopper', 'outbound', server.address, {
    exchange: { toServer: [] },
    cluster: {
      transport: { protocol: 'http2', tls: { ...tlsOptions, options: { alpn: TCP.alpn } } },
    },
  });
  t.is((await send(client.port)).status, 200);
  t.like(await labelsOf(client, 'istio_requests_total'), { destination_workload: 'web' });
  t.like(await labelsOf(server, 'istio_requests_total'), { source_workload: 'shopper' });
});

test('metadata is decoded once, until more peers than the limit have come', (t) => {
  const decoded = [];
  const directory = new PeerDirectory((text) => decoded.push(text));
  for (let round = 0; round < 2; round++)
    for (let peer = 0; peer < MAX_PEERS; peer++) directory.find(`p${peer}`);
  t.is(decoded.length, MAX_PEERS);
  for (const text of ['one more', 'p1', 'p0']) directory.find(text);
  t.deepEqual(decoded.slice(MAX_PEERS), ['one more', 'p0']);
});
