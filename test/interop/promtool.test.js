import { spawnSync } from 'node:child_process';
import { setTimeout as pause } from 'node:timers/promises';
import test from 'ava';
import { startStub } from '#support/control.js';
import { scratchFile, scratchFolder } from '#support/files.js';
import { freePort, send, startOrigin } from '#support/origin.js';
import { simpleYaml, startProgram, startSidecar } from '#support/process.js';

test('promtool accepts /metrics, whatever the names in it', async (t) => {
  const yaml = simpleYaml(`127.0.0.1:${await freePort()}`).replace('name: a,', 'name: a"\\é,');
  const stub = await startStub(t, { config: [scratchFile(t, yaml)] });
  const sidecar = await startSidecar(t, ['--control', stub.address]);
  await send(await sidecar.portOf('in'));
  const { body } = await sidecar.admin('/metrics');
  t.regex(body, /pillion_server_failures_total\{/);
  t.like(spawnSync('promtool', ['check', 'metrics'], { input: body, encoding: 'utf8' }), {
    status: 0,
    stderr: '',
  });
});

test('Prometheus negotiates OpenMetrics, and stores the exemplars', async (t) => {
  const origin = await startOrigin(t);
  const sidecar = await startSidecar(t, ['--config', scratchFile(t, simpleYaml(origin.address))], {
    OTEL_EXPORTER_OTLP_ENDPOINT: `http://${origin.address}`,
  });
  const traceId = 'ab'.repeat(16);
  const headers = { traceparent: `00-${traceId}-0123456789abcdef-01` };
  await send(await sidecar.portOf('in'), { headers });
  const [, target] = await sidecar.printed(/admin: listening on (\S+)/);
  const job = {
    job_name: 'pillion',
    scrape_interval: '200ms',
    static_configs: [{ targets: [target] }],
  };
  const port = await freePort();
  await startProgram(t, [
    'prometheus',
    `--config.file=${scratchFile(t, JSON.stringify({ scrape_configs: [job] }))}`,
    `--storage.tsdb.path=${scratchFolder(t)}`,
    `--web.listen-address=127.0.0.1:${port}`,
    '--enable-feature=exemplar-storage',
  ]).printed(/ready to receive web requests/);

  // Prometheus announces no scrape, so it is asked until it has one.
  const path = '/api/v1/query_exemplars?query=pillion_cluster_stream_duration_seconds_bucket';
  let found = [];
  for (let tries = 0; found.length === 0 && tries < 150; tries++) {
    await pause(200);
    found = JSON.parse((await send(port, { path })).body).data ?? [];
  }
  t.is(found[0]?.exemplars[0].labels.trace_id, traceId);
});
