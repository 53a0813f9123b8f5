import { once } from 'node:events';
import { readFileSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { scratchFile, scratchFolder } from '#support/files.js';
import { freePort, send, startOrigin } from '#support/origin.js';
import { pillion, simpleYaml, startSidecar } from '#support/process.js';
import { until } from '#support/wire.js';

test('SIGTERM fails readiness, finishes the request in flight, logs it, and exits', async (t) => {
  const origin = await startOrigin(t, () => {});
  const env = { PILLION_CONFIG: scratchFile(t, simpleYaml(origin.address)) };
  const sidecar = await startSidecar(t, ['--access-log', 'stdout'], env);
  const answer = send(await sidecar.portOf('in'), { path: '/a"\\b?token=secret' });
  const [, response] = await once(origin.server, 'request');
  t.is((await sidecar.admin('/ready')).status, 200);
  const exited = sidecar.stop();
  await sidecar.printed(/draining/);
  t.like(await sidecar.admin('/ready'), { status: 503, body: 'not ready: stopping\n' });
  t.is((await sidecar.admin('/live')).status, 200);
  response.end('late');
  t.is((await answer).body, 'late');
  t.is(await exited, 0);
  const line = JSON.parse((await sidecar.printed(/^\{.*$/m))[0]);
  t.like(line, {
    listener: 'in',
    method: 'GET',
    path: '/a"\\b',
    status: 200,
    cluster: 'app',
    server: 'a',
    attempts: 1,
  });
  t.false(sidecar.output().includes('secret'));
});

test('SIGHUP reopens a rotated access log, whose lines name failures', async (t) => {
  const log = join(scratchFolder(t), 'access.log');
  const sidecar = await startSidecar(t, [
    '--access-log',
    log,
    '--config',
    scratchFile(t, simpleYaml(`127.0.0.1:${await freePort()}`)),
  ]);
  renameSync(log, `${log}.1`);
  sidecar.signal('SIGHUP');
  await sidecar.printed(/the files are applied/);
  await send(await sidecar.portOf('in'));
  await until(() => readFileSync(log, 'utf8').endsWith('\n'));
  t.like(JSON.parse(readFileSync(log, 'utf8')), {
    status: 503,
    attempts: 3,
    failure: 'connect_failed',
    detail: 'ECONNREFUSED',
  });
});

test('/metrics and /config show what runs', async (t) => {
  const sidecar = await startSidecar(t, [
    '--config',
    scratchFile(t, simpleYaml((await startOrigin(t)).address)),
  ]);
  const port = await sidecar.portOf('in');
  await send(port);
  const lines = (await sidecar.admin('/metrics')).body.split('\n');
  for (const expected of [
    'pillion_listener_responses_total{listener="in",class="2xx"} 1',
    'pillion_server_streams_total{cluster="app",server="a"} 1',
    'pillion_cluster_stream_duration_seconds_bucket{cluster="app",le="+Inf"} 1',
    'pillion_ready 1',
  ]) {
    t.true(lines.includes(expected), expected);
  }
  t.like((await sidecar.config()).listeners, [
    { source: 'file', addresses: [`127.0.0.1:${port}`], resource: { default_cluster: 'app' } },
  ]);
  t.is((await sidecar.admin('/config', { headers: { host: 'rebound.example' } })).status, 403);
  t.is((await sidecar.admin('/ready', { method: 'POST' })).status, 405);
});

test('a start-up error is one clear line, and a failing exit', async (t) => {
  const { address } = await startOrigin(t);
  const taken = scratchFile(t, simpleYaml(address).replace('127.0.0.1:0', address));
  for (const [args, expected] of [
    [[], /nothing to serve/],
    [
      ['--config', taken],
      /mesh.yaml:2:\d+ {2}listeners\[in].binds\[0].address: .*address is in use/,
    ],
    [['--config', `${taken}.missing`], /no such file/],
    [['--config', taken, '--admin', address], /--admin .*EADDRINUSE/],
    [['--control', address, '--control-ca', taken], /cannot use the TLS files/],
  ]) {
    const { code, stderr } = await pillion('run', '--admin', 'off', '--log-level', 'warn', ...args);
    t.is(code, 1);
    t.regex(stderr, /^pillion: .*\n$/);
    t.regex(stderr, expected);
  }
});

test('check and convert', async (t) => {
  const converted = await pillion('convert', scratchFile(t, simpleYaml('a:1')));
  t.like(await pillion('check', scratchFile(t, converted.stdout)), {
    code: 0,
    stdout: 'valid: 3 resources\n',
  });
  const partial = scratchFile(
    t,
    'selector: { node_ids: [a] }\nservers: [{ name: app/a, address: "a:1" }]',
  );
  t.is((await pillion('check', partial)).code, 1);
  t.is((await pillion('check', '--partial', partial)).code, 0);
});

test('the demo shows one trace through both sidecars, and fails no request', async (t) => {
  const { code, stdout } = await pillion('demo', '--once');
  t.is(code, 0);
  t.regex(
    stdout,
    /^ {2}shop inbound.*\n {4}→.*\n {6}shop outbound.*\n {8}→.*\n {10}stock inbound.*\n {12}→/m,
  );
  t.regex(stdout, /add stock-2 .*stock-2: \d+[^]*\d+ requests, 0 failed/);
});
