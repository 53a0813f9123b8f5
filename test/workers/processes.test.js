import { once } from 'node:events';
import { existsSync, writeFileSync } from 'node:fs';
import net from 'node:net';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { spawn } from 'node:child_process';
import ava from 'ava';
import { rowsOf } from '#support/cli.js';
import { scratchFile, scratchFolder } from '#support/files.js';
import { freePort, listen, send, startOrigin } from '#support/origin.js';
import { startPillion, startSidecar } from '#support/process.js';
import { until } from '#support/wire.js';
import { bodiesOf, connectToEach, meshOf, startWorkers } from '#support/workers.js';

const test = process.platform === 'linux' ? ava.serial : ava.skip;
const STREAMS = 'listener_streams_total{listener="in"}';

for (const io of ['native', 'node']) {
  test(`two workers serve one port, and their figures add up (${io})`, async (t) => {
    const origin = await startOrigin(t, 'a');
    const listener = { routes: [{ name: 'r', match: { path_prefix: '/r' }, cluster: 'app' }] };
    const workers = await startWorkers(t, meshOf([origin.address], { listener }), ['--io', io]);
    t.is((await workers.admin('/ready')).status, 200);
    const clients = await workers.each();
    const before = await workers.metric(STREAMS);
    for (let round = 0; round < 5; round++) t.deepEqual(await bodiesOf(clients, '/r'), ['a', 'a']);

    const total = before + 10;
    t.is(await workers.metric(STREAMS), total);
    t.is(await workers.metric('route_streams_total{listener="in",route="r"}'), 10);
    t.is(
      await workers.metric('server_responses_total{cluster="app",server="s0",class="2xx"}'),
      total,
    );
    t.is(await workers.metric('cluster_stream_duration_seconds_count{cluster="app"}'), total);
    t.is(await workers.metric('cluster_idle_connections{cluster="app"}'), 2);
    t.is(rowsOf(await workers.ask('show stat'))[0].req_tot, String(total));
    t.regex(await workers.ask('show info'), RegExp(`Nbproc: 2\n.*CumReq: ${total}\n`, 's'));
    t.is(JSON.parse((await workers.admin('/page/status')).body).traffic.streams, total);
    await until(
      async () => (await workers.metric('listener_active_connections{listener="in"}')) === 2,
    );
    t.is(workers.output().match(/is listening on/g).length, 1);
    t.is(await workers.stop(), 0);
  });
}

test('replaces a crashed worker, keeps its totals, and refuses nobody meanwhile', async (t) => {
  const origin = await startOrigin(t, 'a');
  const workers = await startWorkers(t, meshOf([origin.address]));
  const [first, second] = await workers.each();
  const before = await workers.metric(STREAMS);
  await workers.crash(first.pid);
  t.is(await workers.metric(STREAMS), before);
  t.is(await workers.metric('listener_active_connections{listener="in"}'), 1);

  const next = (await workers.each()).find(({ pid }) => pid !== second.pid);
  t.not(next.pid, first.pid);
  process.kill(next.pid, 'SIGKILL');
  await workers.printed(/has ended \(SIGKILL\); another starts in 100 ms/);
  const answers = await Promise.all(Array.from({ length: 20 }, () => send(workers.port)));
  t.true(answers.every(({ body }) => body === 'a'));
});

test('workers end with the main process', async (t) => {
  const workers = await startWorkers(t, meshOf([]));
  // This waits for the end of the output too, which the workers share.
  await workers.stop('SIGKILL');
  await until(() =>
    send(workers.port).then(
      () => false,
      ({ code }) => code === 'ECONNREFUSED',
    ),
  );
  t.pass();
});

test('an address that another sidecar with workers has is a conflict', async (t) => {
  const workers = await startWorkers(t, meshOf([]));
  const mesh = meshOf([], { listener: { binds: [{ address: `127.0.0.1:${workers.port}` }] } });
  const file = scratchFile(t, JSON.stringify(mesh), 'mesh.json');
  const other = startPillion(t, ['run', '--admin', 'off', '--workers', '2', '--config', file]);
  t.is(await other.exited, 1);
  t.regex(other.output(), /the address is in use/);
});

test('shares a Unix socket, and moves a port between rival addresses', async (t) => {
  const origin = await startOrigin(t, 'a');
  const [path, port] = [join(scratchFolder(t), 'in'), await freePort()];
  const at = (...addresses) =>
    meshOf([origin.address], { listener: { binds: addresses.map((address) => ({ address })) } });
  const workers = await startWorkers(t, at(`127.0.0.1:${port}`, `unix:${path}`));
  t.is((await send(0, { socketPath: path })).body, 'a');

  workers.rewrite(at(`0.0.0.0:${port}`));
  await workers.printed(/listening on 0\.0\.0\.0/);
  t.deepEqual(await bodiesOf(await connectToEach(t, port)), ['a', 'a']);
  t.false(existsSync(path));

  // The old address is closed for this, and must come back when the update fails.
  const taken = await listen(t, net.createServer());
  workers.rewrite(at(`127.0.0.1:${port}`, taken.address));
  await workers.printed(/the address is in use/);
  t.deepEqual(await bodiesOf(await connectToEach(t, port)), ['a', 'a']);
});

test('shares an inherited socket', async (t) => {
  const origin = await startOrigin(t, 'a');
  const server = net.createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  const mesh = meshOf([origin.address], { listener: { binds: [{ address: 'fd:3' }] } });
  const file = scratchFile(t, JSON.stringify(mesh), 'mesh.json');
  const program = fileURLToPath(new URL('../../bin/pillion.js', import.meta.url));
  const flags = ['run', '--admin', 'off', '--workers', '2', '--config', file];
  const stdio = ['ignore', 'ignore', 'ignore', server._handle.fd];
  const child = spawn(process.execPath, [program, ...flags], { stdio });
  t.teardown(() => child.kill('SIGKILL'));
  server.close();
  t.is((await send(port)).body, 'a');
});

test('follows a control plane through one stream', async (t) => {
  const [one, two] = [await startOrigin(t, 'one'), await startOrigin(t, 'two')];
  // A control plane may not ask for the process's id.
  const meshTo = ({ address }) =>
    JSON.stringify(meshOf([address], { listener: { http_after_response: [] } }));
  const file = scratchFile(t, meshTo(one), 'mesh.json');
  const control = startPillion(t, [
    'control',
    '--config',
    dirname(file),
    '--listen',
    '127.0.0.1:0',
  ]);
  const [, address] = await control.printed(/listening on (\S+)\n/);
  const sidecar = await startSidecar(t, ['--workers', '2', '--control', address]);
  await sidecar.ready();
  const port = await sidecar.portOf('in');
  const clients = Array.from({ length: 20 }, () => () => send(port));
  t.deepEqual([...new Set(await bodiesOf(clients))], ['one']);
  writeFileSync(file, meshTo(two));
  await until(async () => (await bodiesOf(clients)).every((body) => body === 'two'));
  t.regex((await sidecar.admin('/metrics')).body, /^pillion_xds_connects_total 1$/m);
});

test("in a drain, each worker's outbound listener outlasts the others' inbound streams", async (t) => {
  const held = [];
  const origin = await startOrigin(t, ({ url }, response) =>
    url === '/slow' ? held.push(response) : response.end('a'),
  );
  const mesh = meshOf([origin.address]);
  mesh.listeners.push({ ...mesh.listeners[0], name: 'out', direction: 'outbound' });
  const workers = await startWorkers(t, mesh, ['--access-log', 'stdout']);
  const outbound = await workers.portOf('out');
  const slow = send(workers.port, { path: '/slow' });
  await until(() => held.length === 1);
  const exited = workers.stop();
  await until(() =>
    send(workers.port).then(
      () => false,
      ({ code }) => code === 'ECONNREFUSED',
    ),
  );
  t.is((await workers.admin('/ready')).status, 503);
  // Alone, the worker with no inbound stream would close after a quiet second.
  await workers.ask('wait 1300ms');
  t.deepEqual(await bodiesOf(await connectToEach(t, outbound)), ['a', 'a']);
  held[0].end('late');
  t.is((await slow).body, 'late');
  t.is(await exited, 0);
  t.regex(workers.output(), /"\/slow"/);
});

test('ends what is left at the one deadline', async (t) => {
  let asked = false;
  const origin = await startOrigin(t, () => (asked = true));
  const workers = await startWorkers(t, meshOf([origin.address]), ['--drain-timeout', '1s']);
  const outcome = send(workers.port).then(
    ({ status }) => status,
    () => 'reset',
  );
  await until(() => asked);
  t.is(await workers.stop(), 0);
  t.not(await outcome, 200);
  t.regex(workers.output(), /the time to drain has run out/);
});

test('long log lines of both workers stay whole', async (t) => {
  const origin = await startOrigin(t, 'a');
  const listener = { log: { format: '<%HU>', targets: [{ address: 'stdout', max_length: 9000 }] } };
  const workers = await startWorkers(t, meshOf([origin.address], { listener }));
  const clients = await workers.each();
  await Promise.all(
    clients.map(async (ask, index) => {
      for (let count = 0; count < 100; count++) await ask(`/${'xy'[index].repeat(6000)}`);
    }),
  );
  await workers.stop();
  t.is(workers.output().match(/<\/(x{6000}|y{6000})>\n/g).length, 200);
});

test("workers' spans are exported, counted and shown", async (t) => {
  const origin = await startOrigin(t, 'a');
  const collector = await startOrigin(t, '');
  const workers = await startWorkers(t, meshOf([origin.address]), [], {
    OTEL_EXPORTER_OTLP_ENDPOINT: `http://${collector.address}`,
    OTEL_EXPORTER_OTLP_PROTOCOL: 'http/protobuf',
    OTEL_TRACES_SAMPLER: 'always_on',
    OTEL_BSP_SCHEDULE_DELAY: '20',
  });
  await workers.each();
  const streams = await workers.metric(STREAMS);
  await until(async () => (await workers.metric('spans_exported_total')) >= 2 * streams);
  const { traces } = JSON.parse((await workers.admin('/page/status')).body);
  t.is(traces.filter(({ cluster }) => cluster === 'app').length, streams);
});
