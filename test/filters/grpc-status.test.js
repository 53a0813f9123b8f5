import test from 'ava';
import { scratchFile } from '#support/files.js';
import { askH2, connectH2, startH2Origin } from '#support/h2.js';
import { startSidecar } from '#support/process.js';
import { startSpanSink } from '#support/spans.js';

const [SERVER, CLIENT] = [2, 3];
const ERROR = 2;

test('grpc-status is in metrics, the access log and spans', async (t) => {
  const origin = await startH2Origin(t, (stream, headers) => {
    stream.respond({ 'content-type': 'application/grpc' }, { waitForTrailers: true });
    stream.on('wantTrailers', () => stream.sendTrailers({ 'grpc-status': headers['x-status'] }));
    stream.resume().end('x');
  });
  const sink = await startSpanSink(t);
  const config = {
    listeners: [{ name: 'in', binds: [{ address: '127.0.0.1:0' }], default_cluster: 'app' }],
    clusters: [
      {
        name: 'app',
        transport: { protocol: 'http2' },
        servers: [{ name: 'a', address: origin.address }],
      },
    ],
  };
  const sidecar = await startSidecar(
    t,
    ['--config', scratchFile(t, JSON.stringify(config)), '--access-log', 'stdout'],
    { OTEL_EXPORTER_OTLP_ENDPOINT: sink.url, OTEL_EXPORTER_OTLP_PROTOCOL: 'http/json' },
  );
  const session = connectH2(t, await sidecar.portOf('in'));
  for (const status of [0, 5, 14]) {
    const headers = { ':path': '/shop.Cart/Add', 'content-type': 'application/grpc' };
    await askH2(session, { ...headers, 'x-status': status }, 'x');
  }
  t.regex(
    (await sidecar.admin('/metrics')).body,
    /cluster_grpc_calls_total{cluster="app",status="5"} 1/,
  );
  session.destroy();
  await sidecar.stop();
  t.regex(sidecar.output(), /"status":200,"grpc_status":14,/);
  const outcomes = (kind) =>
    sink.spans
      .filter((span) => span.kind === kind)
      .map(({ attributes, status }) => [attributes['rpc.status_code'], status.code === ERROR]);
  t.deepEqual(outcomes(SERVER), [
    ['OK', false],
    ['NOT_FOUND', false],
    ['UNAVAILABLE', true],
  ]);
  t.deepEqual(outcomes(CLIENT), [
    ['OK', false],
    ['NOT_FOUND', true],
    ['UNAVAILABLE', true],
  ]);
  for (const span of sink.spans) {
    t.like(span, {
      name: 'shop.Cart/Add',
      attributes: { 'rpc.system.name': 'grpc', 'rpc.method': 'shop.Cart/Add' },
    });
  }
});
