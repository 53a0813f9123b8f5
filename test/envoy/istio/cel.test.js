// Expressions in CEL, over the attributes of a real request.
import test from 'ava';
import { idOf, startPair } from '#support/istio-peers.js';
import { send, startOrigin } from '#support/origin.js';
import { samplesOf } from '#support/prometheus.js';
import { until } from '#support/wire.js';

const VALUES = {
  'request.path': '/a/b?c=d',
  'request.url_path': '/a/b',
  'request.query': 'c=d',
  'request.host': 'web',
  'request.method': 'POST',
  'request.protocol': 'HTTP/1.1',
  'request.size': '4',
  "request.headers['x-twice']": '1,2',
  "request.headers[':method']": 'POST',
  "request.headers['x-none']": 'unknown',
  "'x-twice' in request.headers": 'true',
  "'x-none' in request.headers ? 'some' : 'none'": 'none',
  'request.useragent': 'unknown',
  'has(request.useragent)': 'false',
  'has(response.code)': 'true',
  '!has(response.code) || response.code >= 400': 'false',
  "request.duration < duration('1h')": 'true',
  "request.time > timestamp('2020-01-01T00:00:00Z')": 'true',
  "request.url_path.matches('^/a/[[:alpha:]]$')": 'true',
  "request.headers['x-long'].matches('^(a+)+$')": 'false',
  "['x', 'GET', 'POST'].exists(one, request.method.matches(one))": 'true',
  "request.url_path.startsWith('/a') ? 'A' : 'other'": 'A',
  'response.code': '201',
  'response.code / 100': '2',
  'response.flags': '0',
  'response.code_details': 'via_upstream',
  "response.headers['x-made']": 'yes',
  'response.grpc_status': 'unknown',
  "string(destination.port) == destination.address.split(':')[1]": 'true',
  'connection.mtls': 'true',
  'connection.uri_san_peer_certificate': idOf('shopper'),
  'connection.uri_san_local_certificate': idOf('web'),
  'upstream.request_attempt_count': '1',
  'filter_state.downstream_peer.app': 'shopper-app',
  "filter_state['downstream_peer'].type": 'deployment',
  'filter_state.downstream_peer.region': 'unknown',
  "'upstream_peer' in filter_state": 'false',
  'xds.cluster_name': 'app',
  'xds.listener_direction': '1',
  "xds.node.metadata['MESH_ID']": 'mesh',
  'request.headers': 'CelMap value',
  'nothing.at.all': 'unknown',
};

test("Envoy's attributes have their values, and what fails is unknown", async (t) => {
  const origin = await startOrigin(t, (_, response) =>
    response.writeHead(201, { 'x-made': 'yes' }).end(),
  );
  const set = Object.keys(VALUES).map((value, at) => ({ name: `e${at}`, value }));
  const stats = { overrides: [{ set }], node: JSON.stringify({ metadata: { MESH_ID: 'mesh' } }) };
  const { client, server } = await startPair(t, origin.address, { alpn: ['http/1.1'], stats });
  const headers = { host: 'web', 'x-twice': ['1', '2'], 'x-long': `${'a'.repeat(200)}b` };
  await send(client.port, { method: 'POST', path: '/a/b?c=d', headers, body: 'body' });
  const read = async () => samplesOf(await server.scrape(), 'istio_requests_total')[0];
  await until(read);
  const { labels } = await read();
  t.deepEqual(Object.fromEntries(set.map(({ name, value }) => [value, labels[name]])), VALUES);
});

test('the size of a body without a length leaves out its head and chunking', async (t) => {
  const origin = await startOrigin(t, (request, response) => request.pipe(response));
  const set = [{ name: 'sizes', value: "string(request.size) + '/' + string(response.size)" }];
  const stats = { overrides: [{ set }] };
  const { client, server } = await startPair(t, origin.address, { alpn: ['http/1.1'], stats });
  const headers = { 'transfer-encoding': 'chunked' };
  await send(client.port, { method: 'POST', headers, body: 'body' });
  const read = async () => samplesOf(await server.scrape(), 'istio_requests_total')[0];
  await until(read);
  t.is((await read()).labels.sizes, '4/4');
});
