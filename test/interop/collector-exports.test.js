import { execFile } from 'node:child_process';
import { resolve } from 'node:path';
import { json } from 'node:stream/consumers';
import { promisify } from 'node:util';
import test from 'ava';
import { scratchFile } from '#support/files.js';
import { freePort, send, startOrigin } from '#support/origin.js';
import { simpleYaml, startProgram, startSidecar } from '#support/process.js';

const COLLECTOR = resolve('.cache/collector');
const TRACE_ID = '0123456789abcdef0123456789abcdef';

test.before(() =>
  promisify(execFile)('go', ['build', '-buildvcs=false', '-o', COLLECTOR, '.'], {
    cwd: 'test/interop/collector',
  }),
);

const flatten = (attributes) =>
  Object.fromEntries(attributes.map(({ key, value }) => [key, Object.values(value)[0]]));

/** What it receives, it passes on as JSON into `got`. */
async function startCollector(t, receiver) {
  const got = { resourceMetrics: [], resourceLogs: [], resourceSpans: [] };
  const sink = await startOrigin(t, async (request, response) => {
    for (const [key, list] of Object.entries(await json(request))) got[key].push(...list);
    response.setHeader('content-type', 'application/json').end('{}');
  });
  const endpoint = `127.0.0.1:${await freePort()}`;
  const pipeline = { receivers: ['otlp'], exporters: ['otlp_http'] };
  const config = {
    receivers: { otlp: { protocols: { [receiver]: { endpoint } } } },
    exporters: {
      otlp_http: {
        endpoint: `http://${sink.address}`,
        encoding: 'json',
        compression: 'none',
        sending_queue: { enabled: false },
      },
    },
    service: {
      telemetry: { metrics: { level: 'none' } },
      pipelines: { traces: pipeline, metrics: pipeline, logs: pipeline },
    },
  };
  const file = scratchFile(t, JSON.stringify(config));
  await startProgram(t, [COLLECTOR, '--config', file]).printed(/Everything is ready/);
  return { got, endpoint };
}

for (const [protocol, receiver, temporality] of [
  ['grpc', 'grpc', 'cumulative'],
  ['http/protobuf', 'http', 'delta'],
  ['http/json', 'http', 'cumulative'],
]) {
  test(`the Collector receives ${temporality} metrics and logs over ${protocol}`, async (t) => {
    const { got, endpoint } = await startCollector(t, receiver);
    const origin = await startOrigin(t);
    const sidecar = await startSidecar(
      t,
      ['--config', scratchFile(t, simpleYaml(origin.address))],
      {
        OTEL_EXPORTER_OTLP_ENDPOINT: `http://${endpoint}`,
        OTEL_EXPORTER_OTLP_PROTOCOL: protocol,
        OTEL_EXPORTER_OTLP_METRICS_TEMPORALITY_PREFERENCE: temporality,
        OTEL_METRICS_EXPORTER: 'otlp',
        OTEL_LOGS_EXPORTER: 'otlp',
        OTEL_SERVICE_NAME: 'shop',
      },
    );
    const headers = { traceparent: `00-${TRACE_ID}-0123456789abcdef-01` };
    await send(await sidecar.portOf('in'), { path: '/cart?token=secret', headers });
    t.is(await sidecar.stop(), 0);

    const [{ resource, scopeMetrics }] = got.resourceMetrics;
    t.is(flatten(resource.attributes)['service.name'], 'shop');
    const metric = (name) => scopeMetrics[0].metrics.find((one) => one.name === `pillion_${name}`);
    const { sum } = metric('server_streams_total');
    t.like(sum, { isMonotonic: true, aggregationTemporality: temporality === 'delta' ? 1 : 2 });
    t.is(sum.dataPoints[0].asDouble, 1);
    t.deepEqual(flatten(sum.dataPoints[0].attributes), { cluster: 'app', server: 'a' });
    const [durations] = metric('listener_stream_duration_seconds').histogram.dataPoints;
    t.is(durations.count, '1');
    t.is(durations.bucketCounts.length, durations.explicitBounds.length + 1);

    const [record] = got.resourceLogs[0].scopeLogs[0].logRecords;
    t.like(record, { traceId: TRACE_ID, body: { stringValue: 'GET /cart 200' } });
    t.like(flatten(record.attributes), { 'url.path': '/cart', 'pillion.server': 'a' });
    t.notRegex(JSON.stringify(got.resourceLogs), /secret/);
    const spans = got.resourceSpans.flatMap(({ scopeSpans }) => scopeSpans[0].spans);
    t.true(spans.some(({ spanId }) => spanId === record.spanId));
  });
}
