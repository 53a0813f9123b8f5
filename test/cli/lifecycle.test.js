import { on, once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import test from 'ava';
import { scratchFile } from '#support/files.js';
import { freePort, send, startOrigin } from '#support/origin.js';
import { pillion, simpleYaml, startPillion, startSidecar } from '#support/process.js';
import { until } from '#support/wire.js';

const podYaml = (address, name = 'app') => `listeners:
  - { name: in, binds: [{ address: "127.0.0.1:0" }], default_cluster: ${name} }
  - { name: out, direction: outbound, binds: [{ address: "127.0.0.1:0" }], default_cluster: ${name} }
clusters:
  - { name: ${name}, servers: [{ name: a, address: "${address}" }] }
`;

/** Its origin leaves /hold unanswered. `hold(port)` gives such a request's two ends. */
async function startPod(t, args = [], env = {}) {
  const origin = await startOrigin(t, ({ url }, response) => url === '/hold' || response.end('ok'));
  const file = scratchFile(t, podYaml(origin.address));
  const sidecar = await startSidecar(t, ['--config', file, ...args], env);
  const hold = async (port) => {
    const answer = send(port, { path: '/hold' });
    const [, response] = await once(origin.server, 'request');
    return { answer, response };
  };
  const [inbound, outbound] = [await sidecar.portOf('in'), await sidecar.portOf('out')];
  return { ...sidecar, file, hold, inbound, outbound };
}

const refuses = (port) =>
  send(port).then(
    () => false,
    ({ code }) => code === 'ECONNREFUSED',
  );

test('outbound serves, and takes updates, while inbound drains', async (t) => {
  const pod = await startPod(t);
  const held = await pod.hold(pod.inbound);
  const exited = pod.stop();
  await until(() => refuses(pod.inbound));
  t.is((await send(pod.outbound)).body, 'ok');

  writeFileSync(pod.file, podYaml((await startOrigin(t, 'moved')).address, 'next'));
  await until(async () => (await send(pod.outbound)).body === 'moved');
  t.is(pod.output().match(/ in is listening/g).length, 1);

  held.response.end('late');
  t.is((await held.answer).body, 'late');
  t.is((await send(pod.outbound)).body, 'moved');
  t.is(await exited, 0);
  t.notRegex(pod.output(), /has run out/);
});

test('the control stream lasts through the drain', async (t) => {
  const origin = await startOrigin(t, () => {});
  const file = scratchFile(t, podYaml(origin.address));
  const control = startPillion(t, [
    'control',
    '--config',
    dirname(file),
    '--listen',
    '127.0.0.1:0',
  ]);
  const [, address] = await control.printed(/listening on (\S+)\n/);
  const sidecar = await startSidecar(t, ['--control', address]);
  const answer = send(await sidecar.portOf('in'));
  const [, response] = await once(origin.server, 'request');
  const exited = sidecar.stop();
  await sidecar.printed(/draining/);
  const moved = await startOrigin(t, 'moved');
  writeFileSync(file, podYaml(moved.address));
  await until(async () => (await sidecar.admin('/config')).body.includes(moved.address));
  t.is((await send(await sidecar.portOf('out'))).body, 'moved');
  response.end('late');
  t.is((await answer).body, 'late');
  t.is(await exited, 0);
});

test('an outbound call that outlives inbound is finished', async (t) => {
  const pod = await startPod(t);
  const held = await pod.hold(pod.outbound);
  const exited = pod.stop();
  await until(() => refuses(pod.inbound));
  held.response.end('late');
  t.is((await held.answer).body, 'late');
  t.is(await exited, 0);
});

test('the deadline ends streams in time for their log lines, whatever the collector does', async (t) => {
  const collector = await startOrigin(t, () => {});
  const pod = await startPod(t, ['--drain-timeout', '2s', '--access-log', 'stdout'], {
    OTEL_METRICS_EXPORTER: 'otlp',
    OTEL_EXPORTER_OTLP_ENDPOINT: `http://${collector.address}`,
  });
  const held = await pod.hold(pod.inbound);
  const exited = pod.stop();
  t.is((await held.answer).status, 503);
  t.is(await exited, 0);
  t.regex(pod.output(), /"failure":"killed"/);
});

test('inbound accepts through --drain-delay, and a second signal ends it at once', async (t) => {
  const pod = await startPod(t, ['--drain-delay', '10m', '--drain-timeout', '20m']);
  pod.signal('SIGTERM');
  await pod.printed(/draining/);
  t.is((await pod.admin('/ready')).status, 503);
  t.is((await send(pod.inbound)).body, 'ok');
  t.is(await pod.stop(), 1);
});

test('POST /quit stops it, and is guarded like other changes', async (t) => {
  const pod = await startPod(t);
  t.is((await pod.admin('/quit')).status, 405);
  for (const headers of [{ origin: 'http://other.example' }, { 'x-forwarded-for': '192.0.2.1' }])
    t.is((await pod.admin('/quit', { method: 'POST', headers })).status, 403);
  t.is((await pod.admin('/ready')).status, 200);
  t.like(await pod.admin('/quit', { method: 'POST' }), { status: 200, body: 'stopping\n' });
  t.is(await pod.exited, 0);
});

test('the health port answers probes and scrapes, and nothing else', async (t) => {
  const pod = await startPod(t, ['--health', '127.0.0.1:0', '--memory-limit', '4Gi']);
  const port = Number((await pod.printed(/health: listening on \S+:(\d+)\n/))[1]);
  for (const path of ['/ready', '/live']) t.is((await send(port, { path })).status, 200);
  t.regex((await send(port, { path: '/metrics' })).body, /filter="memory",event="refused"} 0/);
  for (const path of ['/', '/config', '/explain', '/page/status', '/quit', '/servers/state'])
    for (const method of ['GET', 'POST']) t.is((await send(port, { path, method })).status, 404);
  t.is((await pillion('wait', '--health', `127.0.0.1:${port}`)).code, 0);
});

test('wait outlasts a sidecar that has not started, and says why it gives up', async (t) => {
  const address = `127.0.0.1:${await freePort()}`;
  const waiting = pillion('wait', '--health', address);
  const early = await pillion('wait', '--admin', address, '--timeout', '100ms');
  t.is(early.code, 1);
  t.regex(early.stderr, /is not ready after 0.1s: .*ECONNREFUSED/);
  await startPod(t, ['--health', address]);
  t.is((await waiting).code, 0);
});

test('it is not ready before the first check of a cluster that starts down', async (t) => {
  const origin = await startOrigin(t, () => {});
  const checks = on(origin.server, 'request');
  const check = 'check: { initial: down, timeout: 1m, http: { path: /up } }, servers:';
  const file = scratchFile(t, simpleYaml(origin.address).replace('servers:', check));
  const sidecar = await startSidecar(t, ['--config', file]);
  t.is(
    (await sidecar.admin('/ready')).body,
    'not ready: cluster "app" waits for its first checks\n',
  );
  (await checks.next()).value[1].end();
  await sidecar.ready();
});

test('flags that cannot work are refused by name', async (t) => {
  for (const [args, message] of [
    [['--drain-delay', '30s'], /--drain-delay must be shorter than --drain-timeout/],
    [['--memory-limit', 'lots'], /--memory-limit.*such as 256Mi/],
    [['--memory-limit', '256'], /at least 64Mi/],
    [['--health', 'no:where:'], /--health no:where:/],
  ]) {
    const file = scratchFile(t, simpleYaml('127.0.0.1:1'));
    const { code, stderr } = await pillion('run', '--config', file, '--admin', 'off', ...args);
    t.is(code, 1);
    t.regex(stderr, message);
  }
});
