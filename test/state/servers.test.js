import { copyFileSync, existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { changeServer } from '#sidecar/runtime/edits.js';
import { StateKeeper } from '#sidecar/state/server-keeper.js';
import { clientOf, rowsOf, startWithCli } from '#support/cli.js';
import { address, startNameserver } from '#support/dns.js';
import { startEngine } from '#support/engine.js';
import { scratchFile, scratchFolder } from '#support/files.js';
import { startConfig } from '#support/haproxy.js';
import { ManualClock } from '#support/manual-clock.js';
import { send, startOrigin } from '#support/origin.js';
import { simpleYaml, startSidecar } from '#support/process.js';
import { until } from '#support/wire.js';

const FIXTURE = new URL('servers-format-1.jsonl', import.meta.url);
const A = { name: 'app/a', address: '127.0.0.1:1', weight: 2 };

async function startKept(t, folder) {
  const clock = new ManualClock();
  const proxy = await startEngine(t, { clock });
  const { engine } = proxy;
  const keeper = await StateKeeper.start(engine, folder);
  return {
    ...proxy,
    clock,
    stop: () => keeper.closeAround(() => engine.close()),
    async add(spec) {
      await proxy.push({ clusters: [{ name: 'app' }], servers: [spec] });
      await new Promise(process.nextTick);
      await engine.store.inTurn(async () => {});
      return engine.clusters.live('app').servers.get(spec.name.slice(4));
    },
  };
}

function folderWithFixture(t) {
  const folder = scratchFolder(t);
  copyFileSync(FIXTURE, join(folder, 'servers.jsonl'));
  return folder;
}

test('edits and counters last over a restart of the sidecar', async (t) => {
  const origin = await startOrigin(t);
  const folder = scratchFolder(t);
  const socket = join(folder, 'cli');
  const config = scratchFile(t, simpleYaml(origin.address));
  const start = () =>
    startSidecar(t, ['--config', config, '--state-dir', folder, '--cli-socket', socket]);
  const { ask } = clientOf(socket);
  const first = await start();
  await send(await first.portOf('in'));
  await ask('set weight app/a 7; disable server app/a');
  await first.stop();

  const second = await start();
  t.is((await send(await second.portOf('in'))).status, 503);
  t.like(rowsOf(await ask('show stat app 4 -1')), [{ status: 'MAINT', weight: '7', stot: '1' }]);
  t.like((await second.config()).servers, [
    { source: 'runtime', effective: { status: 'maint', weight: 7 } },
  ]);
  t.regex((await second.admin('/metrics')).body, /^pillion_server_up\{.*server="a"\} 0$/m);
});

test('a file of format 1 opens, and waits through a restart for a server that comes later', async (t) => {
  const folder = folderWithFixture(t);
  await (await startKept(t, folder)).stop();
  const server = await (await startKept(t, folder)).add(A);
  t.like(server, { status: 'drain', weight: 9, address: '127.0.0.1:2' });
  t.like(server.counters, { streams: 3, responses: [0, 0, 2] });
  t.is(server.counters.failures.get('connect_failed'), 1);
});

test('edits end if the server was changed meanwhile, and its counters go on', async (t) => {
  const { add } = await startKept(t, folderWithFixture(t));
  t.like(await add({ ...A, weight: 3 }), { status: 'ready', weight: 3, counters: { streams: 3 } });
});

test('state is saved at intervals, with no stop', async (t) => {
  const folder = scratchFolder(t);
  const { add, engine, clock } = await startKept(t, folder);
  await add(A);
  await changeServer(engine, A.name, () => ({ state: 'maint' }));
  clock.advance(10_000);
  await until(() => existsSync(join(folder, 'servers.jsonl')));
  t.is((await (await startKept(t, folder)).add(A)).status, 'maint');
});

for (const [damage, reason] of [
  [(text) => text.replace('drain', 'maint'), /checksum does not match/],
  [(text) => text.replace('"format":1', '"format":2'), /does not know its format, 2/],
  [() => '', /is not a file of servers' state/],
]) {
  test(`a file is reported and passed over: ${reason.source}`, async (t) => {
    const folder = scratchFolder(t);
    writeFileSync(join(folder, 'servers.jsonl'), damage(readFileSync(FIXTURE, 'utf8')));
    const { add, messages } = await startKept(t, folder);
    t.is((await add(A)).status, 'ready');
    t.regex(messages.join('\n'), reason);
  });
}

test('state and counters survive an update of the server and of its cluster', async (t) => {
  const { ask, port, push, origin } = await startWithCli(t);
  const row = async () => rowsOf(await ask('show stat app 4 -1'))[0];
  await send(port);
  await push({ servers: [{ name: 'app/s0', address: origin.address, weight: 4 }] });
  await ask('set server app/s0 state drain');
  await push({ clusters: [{ name: 'app', balance: 'leastconn' }] });
  t.like(await row(), { stot: '1', weight: '4', status: 'DRAIN', srv_icur: '1' });
});

test('a haproxy.cfg loads what show servers state printed, and passes over bad lines', async (t) => {
  const folder = scratchFolder(t);
  const { ask } = clientOf(join(folder, 'cli'));
  const config = (weight) => `global
      stats socket ${folder}/cli level admin
      server-state-base ${folder}
      server-state-file all
    defaults
      load-server-state-from-file global
    backend one
      server a 127.0.0.1:1 weight 2
      server b 127.0.0.1:1 weight ${weight}
      server c 127.0.0.1:1 disabled
    backend two
      load-server-state-from-file local
      server-state-file-name own
      server a 127.0.0.1:1
    backend three
      load-server-state-from-file none
      server a 127.0.0.1:1`;
  const first = await startConfig(t, 'pillion', config(2));
  await first.printed(/started as/);
  t.regex(first.output(), /all is passed over: ENOENT/);
  await ask('set weight one/a 5; set weight one/b 5; enable server one/c; disable server three/a');
  await ask('set server one/a addr 127.0.0.2 port 3; set server two/a state drain');
  writeFileSync(join(folder, 'own'), await ask('show servers state two'));
  writeFileSync(join(folder, 'all'), `${await ask('show servers state')}1 one 9 z\n`);
  await first.stop();

  const second = await startConfig(t, 'pillion', config(3));
  await second.printed(/started as/);
  t.regex(second.output(), /all:\d+ is passed over: it has 4 columns/);
  t.like(rowsOf(await ask('show stat -1 4 -1')), [
    { weight: '5', addr: '127.0.0.2:3' },
    { weight: '3' },
    { status: 'no check' },
    { pxname: 'two', status: 'DRAIN' },
    { pxname: 'three', status: 'no check' },
  ]);
});

test("a check's verdict and an agent's weight are restored only where they still run", async (t) => {
  const b = { name: 'app/b', address: '127.0.0.1:1', weight: 10 };
  const watched = await startKept(t, folderWithFixture(t));
  const server = await watched.add({ ...b, check: { enabled: true }, agent: { port: 1 } });
  t.like(server, { status: 'down', weight: 5 });
  const plain = await startKept(t, folderWithFixture(t));
  t.like(await plain.add(b), { status: 'ready', weight: 10 });
});

test('a resolved address serves after a restart, while DNS fails', async (t) => {
  const dns = await startNameserver(t, [address('app.test', '127.0.0.7')]);
  const folder = scratchFolder(t);
  const start = async () => {
    const kept = await startKept(t, folder);
    const resolver = { name: 'r', nameservers: [{ address: dns.address }], attempts: 1 };
    await kept.push({ resolvers: [resolver] });
    const follows = { resolver: 'r', family: 'ipv4' };
    return [kept, await kept.add({ name: 'app/a', address: 'app.test:80', dns: follows })];
  };
  await (await start())[0].stop();
  dns.failure = 'refused';
  t.like((await start())[1], { up: true, address: '127.0.0.7:80', target: { name: 'app.test' } });
});
