import { syncBuiltinESMExports } from 'node:module';
import { setImmediate as nextTurn } from 'node:timers/promises';
import test from 'ava';
import nock from 'nock';
import { OTLPLogExporter } from '@opentelemetry/exporter-logs-otlp-http';
import { OtlpAccessLog } from '#sidecar/filters/log/otlp.js';
import { LogQueue } from '#sidecar/telemetry/export/log-queue.js';
import { startProxy } from '#support/engine.js';
import { scratchFile } from '#support/files.js';
import { ManualClock } from '#support/manual-clock.js';
import { send, startOrigin } from '#support/origin.js';
import { simpleYaml, startPillion, startSidecar } from '#support/process.js';

test('a silent collector costs one batch and one queue, and every loss is counted', async (t) => {
  const clock = new ManualClock();
  const warnings = [];
  const diagnostics = { warn: (_, text) => warnings.push(text) };
  const batches = [];
  const queue = new LogQueue(
    { export: (batch) => batches.push(batch.length) },
    { clock, diagnostics },
  );
  for (let i = 0; i < 10_000; i++) {
    if (queue.admits()) queue.add({});
    clock.advance(1);
  }
  t.deepEqual(batches, [512]);
  t.is(queue.delivery.dropped, 10_000 - 512 - 2048);
  clock.advance(30_000);
  await nextTurn();
  t.is(queue.delivery.dropped, 10_000 - 2048);
  t.deepEqual(warnings, ['logs are being dropped: no answer in 30000 ms']);
});

test.serial('a collector that answers 429 loses records, which are counted', async (t) => {
  const origin = await startOrigin(t);
  const collector = await startOrigin(t);
  const proxy = await startProxy(t, [origin.address]);
  const url = `http://${collector.address}`;
  const refusal = nock(url).post('/v1/logs').reply(429, '', { 'retry-after': '3600' });
  // The exporter imports node:http as a module, whose exports do not follow nock's changes.
  syncBuiltinESMExports();
  t.teardown(() => {
    nock.restore();
    syncBuiltinESMExports();
  });
  const queue = new LogQueue(new OTLPLogExporter({ url: `${url}/v1/logs` }), proxy.engine);
  proxy.engine.shared.filters.push(new OtlpAccessLog(queue, 'node'));
  await proxy.push({
    listeners: [{ name: 'logged', binds: [{ address: '127.0.0.1:0' }], defaultCluster: 'app' }],
  });
  t.is((await send(proxy.portOf('logged'))).status, 200);
  await queue.close();
  t.true(refusal.isDone());
  t.like(queue.delivery, { exported: 0, dropped: 1 });
});

test('points that the collector refuses show in /metrics', async (t) => {
  const collector = await startOrigin(t, (_, response) => response.writeHead(400).end());
  const sidecar = await startSidecar(
    t,
    ['--config', scratchFile(t, simpleYaml(collector.address))],
    {
      OTEL_METRICS_EXPORTER: 'otlp',
      OTEL_METRIC_EXPORT_INTERVAL: '50',
      OTEL_EXPORTER_OTLP_METRICS_ENDPOINT: `http://${collector.address}/v1/metrics`,
    },
  );
  await sidecar.printed(/metrics are being dropped/);
  t.regex(
    (await sidecar.admin('/metrics')).body,
    /^pillion_otlp_dropped_total\{signal="metrics"\} [1-9]/m,
  );
});

for (const [variable, value] of [
  ['OTEL_LOGS_EXPORTER', 'console'],
  ['OTEL_EXPORTER_OTLP_METRICS_PROTOCOL', 'udp'],
  ['OTEL_METRIC_EXPORT_INTERVAL', '5s'],
]) {
  test(`${variable}=${value} is refused by name`, async (t) => {
    const { address } = await startOrigin(t);
    const args = ['run', '--admin', 'off', '--config', scratchFile(t, simpleYaml(address))];
    const sidecar = startPillion(t, args, {
      OTEL_METRICS_EXPORTER: 'otlp',
      OTEL_EXPORTER_OTLP_METRICS_ENDPOINT: `http://${address}/v1/metrics`,
      [variable]: value,
    });
    t.not(await sidecar.exited, 0);
    t.true(sidecar.output().includes(`${variable}: "${value}" is not`));
  });
}
