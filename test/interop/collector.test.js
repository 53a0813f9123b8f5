import { execFile } from 'node:child_process';
import { resolve } from 'node:path';
import { promisify } from 'node:util';
import test from 'ava';
import { ask, serve } from '#support/envoy-cases/rig.js';
import {
  collectorClusters,
  otlpLog,
  provider,
  SERVICES,
  traced,
} from '#support/envoy-cases/traces.js';
import { scratchFile } from '#support/files.js';
import { freePort, send, startOrigin } from '#support/origin.js';
import { simpleYaml, startPillion, startProgram, startSidecar } from '#support/process.js';
import { startSpanSink } from '#support/spans.js';

const COLLECTOR = resolve('.cache/collector');

test.before(() =>
  promisify(execFile)('go', ['build', '-buildvcs=false', '-o', COLLECTOR, '.'], {
    cwd: 'test/interop/collector',
  }),
);

/** It passes spans on to a sink, and prints log records. */
async function startCollector(t, receiver) {
  const sink = await startSpanSink(t);
  const endpoint = `127.0.0.1:${await freePort()}`;
  const config = {
    receivers: { otlp: { protocols: { [receiver]: { endpoint } } } },
    exporters: {
      debug: { verbosity: 'detailed' },
      otlp_http: {
        endpoint: sink.url,
        encoding: 'json',
        compression: 'none',
        sending_queue: { enabled: false },
      },
    },
    service: {
      telemetry: { metrics: { level: 'none' } },
      pipelines: {
        traces: { receivers: ['otlp'], exporters: ['otlp_http'] },
        logs: { receivers: ['otlp'], exporters: ['debug'] },
      },
    },
  };
  const collector = startProgram(t, [
    COLLECTOR,
    '--config',
    scratchFile(t, JSON.stringify(config)),
  ]);
  await collector.printed(/Everything is ready/);
  return { sink, endpoint, collector };
}

for (const [protocol, receiver] of [
  ['grpc', 'grpc'],
  ['http/protobuf', 'http'],
]) {
  test(`the Collector receives one trace across two sidecars over ${protocol}`, async (t) => {
    const { sink, endpoint } = await startCollector(t, receiver);
    const start = (name, next) =>
      startSidecar(t, ['--config', scratchFile(t, simpleYaml(next))], {
        OTEL_EXPORTER_OTLP_ENDPOINT: `http://${endpoint}`,
        OTEL_EXPORTER_OTLP_PROTOCOL: protocol,
        OTEL_SERVICE_NAME: name,
      });
    const origin = await startOrigin(t, (request, response) =>
      response.end(request.headers.traceparent),
    );
    const back = await start('back', origin.address);
    const front = await start('front', `127.0.0.1:${await back.portOf('in')}`);
    const [, traceId, lastSpanId] = (await send(await front.portOf('in'))).body.split('-');
    await Promise.all([front.stop(), back.stop()]);

    const chain = [];
    for (let id = lastSpanId; id; id = chain[0].parentSpanId)
      chain.unshift(sink.spans.find(({ spanId }) => spanId === id));
    const kinds = { 2: 'server', 3: 'client' };
    t.deepEqual(
      chain.map(({ attributes, kind }) => `${attributes['service.name']} ${kinds[kind]}`),
      ['front server', 'front client', 'back server', 'back client'],
    );
    t.deepEqual(
      sink.spans.map((span) => span.traceId),
      Array(4).fill(traceId),
    );
  });
}

test("a denied request's trace, as the Collector receives it, names the rule", async (t) => {
  const { sink, endpoint } = await startCollector(t, 'grpc');
  const file = scratchFile(
    t,
    `listeners:
  - name: in
    binds: [{ address: "127.0.0.1:0" }]
    http_request:
      - set-header x-client %[src]
      - deny deny_status 403 if { path_beg /private }
settings:
  - name: global
    tracing: { endpoint: "http://${endpoint}", protocol: grpc, service_name: shop }
`,
  );
  const sidecar = await startSidecar(t, ['--config', file]);
  t.is((await send(await sidecar.portOf('in'), { path: '/private/x' })).status, 403);
  await sidecar.stop();
  const rule = {
    'service.name': 'shop',
    'pillion.ended_by': 'rule listeners[in].http_request[1]',
    'pillion.rule.action': 'deny',
    'pillion.rule.place': `${file}:6`,
  };
  t.like(sink.spans, [
    { name: 'GET', attributes: { ...rule, 'http.response.status_code': '403' } },
    { name: 'rules http_request', parentSpanId: sink.spans[0].spanId, attributes: rule },
  ]);
  t.like(sink.applies, [{ attributes: { 'pillion.config.source': 'file' } }]);
});

for (const [receiver, service] of Object.entries(SERVICES)) {
  test(`the Collector takes spans and records by way of a cluster, over ${receiver}`, async (t) => {
    const { sink, endpoint, collector } = await startCollector(t, receiver);
    const port = Number(endpoint.split(':')[1]);
    const tracing = { provider: provider('OpenTelemetryConfig', service('traces')) };
    const access_log = [otlpLog(service('logs'), { body: { string_value: '%REQ(:PATH)%' } })];
    let sidecar;
    const start = (_, file) => (sidecar = startPillion(t, ['run', '--envoy-config', file]));
    const listeners = { web: traced('INBOUND', tracing, { access_log }) };
    const { web } = await serve(t, start, listeners, { clusters: collectorClusters(port, port) });
    const [, traceId, spanId] = (await ask(web, '/a')).headers.traceparent.split('-');
    await sidecar.stop();
    const attributes = { upstream_cluster: 'app', 'http.response.status_code': '200' };
    t.like(sink.spans[0], { traceId, spanId, name: 'web:80/*', kind: 2, attributes });
    t.regex(sink.spans[1].name, /^filter /);
    await collector.printed(RegExp(`Body: Str\\(/a\\)\\s+Trace ID: ${traceId}`));
  });
}
