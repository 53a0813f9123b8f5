// The machine lets the sidecar down: no fds, no disk, and no warning. The small disk needs root.
import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync, rmSync, watch, writeFileSync } from 'node:fs';
import net from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import test from 'ava';
import { startStub } from '#support/control.js';
import { testOnEachDriver } from '#support/engine.js';
import { scratchFolder } from '#support/files.js';
import { freePort, send, startOrigin } from '#support/origin.js';
import { startProgram, startSidecar } from '#support/process.js';
import { GET, Peer } from '#support/wire.js';

const PREFACE = 'PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0';
const SETTINGS_ACK = '\0\0\0\x04\x01\0\0\0\0';

/** For what takes seconds, where `until` would burn a core. */
async function poll(condition) {
  while (!(await condition())) await sleep(50);
}

/** Responses carry the version, and paths are counted in a table. */
function mesh(address, version) {
  const listener = {
    name: 'in',
    binds: [{ address: '127.0.0.1:0' }],
    httpRequest: ['track-sc0 path table paths'],
    httpAfterResponse: [`set-header x-version ${version}`],
    defaultCluster: 'app',
    timeouts: { request: 0 },
  };
  return {
    listeners: [listener],
    clusters: [{ name: 'app' }],
    servers: [{ name: 'app/a', address }],
    stickTables: [{ name: 'paths', keyType: 'string', size: 1000, store: ['http_req_cnt'] }],
  };
}

async function follow(t, control, state, ...more) {
  const args = ['--control', control, '--node-id', 'one', '--state-dir', state, ...more];
  const sidecar = await startSidecar(t, args);
  const port = await sidecar.portOf('in');
  await sidecar.ready();
  const version = async () => Number((await send(port)).headers['x-version']);
  return { ...sidecar, port, version };
}

/** A sidecar that has nothing but its snapshot. */
async function bootAlone(t, state) {
  return follow(t, `127.0.0.1:${await freePort()}`, state);
}

async function startMesh(t) {
  const [stub, origin] = await Promise.all([startStub(t), startOrigin(t)]);
  origin.server.keepAliveTimeout = 0;
  const publish = (version) => stub.apply(mesh(origin.address, version));
  publish(1);
  return { stub, origin, publish };
}

testOnEachDriver('out of fds, it serves whom it has, and recovers', async (t, io) => {
  const { stub, publish } = await startMesh(t);
  const state = scratchFolder(t);
  const sidecar = await follow(t, stub.address, state, '--io', io);
  const connect = () => new Peer(net.connect(sidecar.port, '127.0.0.1'));
  const ask = async (client) => {
    const response = await client.write(GET).head();
    t.regex(response, /^HTTP\/1.1 200/);
    await client.through('ok');
    return Number(/x-version: (\d+)/.exec(response)[1]);
  };
  const [newcomer, regular] = [connect(), connect()];
  t.is(await ask(regular), 1);
  await poll(() => existsSync(join(state, 'snapshot.jsonl')));

  const countFds = () => readdirSync(`/proc/${sidecar.pid}/fd`).length;
  const limit = countFds() + 20;
  execFileSync('prlimit', [`--pid=${sidecar.pid}`, `--nofile=${limit}`]);
  const crowd = Array.from({ length: 60 }, connect);
  let version = 1;
  // The crowd grows, to take any fd that a write under way gives back.
  await poll(() => {
    crowd.push(connect());
    publish(++version);
    return /snapshot.jsonl: EMFILE/.test(sidecar.output());
  });

  // HTTP/2 has not been loaded yet.
  await newcomer.write(PREFACE).through(SETTINGS_ACK);
  await poll(async () => (await ask(regular)) === version);
  if (io === 'native') await sidecar.printed(/cannot accept on \S+: EMFILE/);

  for (const client of [...crowd, newcomer, regular]) client.socket.destroy();
  await poll(async () => (await send(sidecar.port).catch(() => null))?.status === 200);
  await poll(() => countFds() < limit - 10);
  t.is((await sidecar.admin('/metrics')).status, 200);
  t.is(await sidecar.stop(), 0);
  t.is(await (await bootAlone(t, state)).version(), version);
});

/** The path of a 256 KiB tmpfs, which is mounted in a namespace of its own and goes with the test. */
async function smallDisk(t) {
  const folder = scratchFolder(t);
  const script = 'mount -t tmpfs -o size=256k tmpfs "$0" && echo mounted && exec cat';
  const holder = startProgram(t, ['unshare', '--mount', 'sh', '-c', script, folder], {}, 'pipe');
  await holder.printed(/mounted/);
  return `/proc/${holder.pid}/root${folder}`;
}

test('on a full disk it serves, keeps the old files, and writes again when there is room', async (t) => {
  const { stub, publish } = await startMesh(t);
  const disk = await smallDisk(t);
  const [state, log, filler] = ['state', 'access.log', 'filler'].map((name) => join(disk, name));
  const read = (name) => readFileSync(join(state, name), 'utf8');
  const first = await follow(t, stub.address, state, '--access-log', log);
  await first.version();
  await first.stop();
  const files = ['snapshot.jsonl', 'servers.jsonl'];
  files.push(join('tables', readdirSync(join(state, 'tables'))[0]));

  t.throws(() => writeFileSync(filler, Buffer.alloc(2 ** 20)), { code: 'ENOSPC' });
  const before = files.map(read);
  const sidecar = await follow(t, stub.address, state, '--access-log', log);
  publish(2);
  await poll(async () => (await sidecar.version()) === 2);
  const complaints = [...files, 'access.log'].map((name) => RegExp(`${name}: ENOSPC`));
  await poll(async () => {
    t.is((await send(sidecar.port)).status, 200);
    return complaints.every((complaint) => complaint.test(sidecar.output()));
  });
  t.deepEqual(files.map(read), before);
  t.is((await sidecar.admin('/ready')).status, 200);
  t.regex((await sidecar.admin('/metrics')).body, /^pillion_log_lines_dropped_total\S* [1-9]/m);

  rmSync(filler);
  await poll(async () => {
    await send(sidecar.port, { path: '/again' });
    const logged = readFileSync(log, 'utf8').includes('/again');
    return logged && files.every((name, at) => read(name) !== before[at]);
  });
  await sidecar.stop('SIGKILL');
  t.is(sidecar.output().match(/access.log: ENOSPC/g).length, 1);
  const lines = readFileSync(log, 'utf8').split('\n');
  t.is(JSON.parse(lines.find((line) => line.includes('/again'))).status, 200);
  const next = await bootAlone(t, state);
  t.is(await next.version(), 2);
  t.notRegex(next.output(), /is not used|passed over/);
});

test('killed while it writes the snapshot, it boots from a whole one', async (t) => {
  const { stub, origin, publish } = await startMesh(t);
  const state = scratchFolder(t);
  const [snapshot, draft] = ['snapshot.jsonl', 'snapshot.jsonl.tmp'].map((name) =>
    join(state, name),
  );
  const servers = Array.from({ length: 1000 }, (_, index) => {
    return { name: `bulk/s${index}`, address: origin.address };
  });
  stub.apply({ clusters: [{ name: 'bulk' }], servers });
  let version = 1;
  // A kill that comes too late leaves no draft, and does not count.
  for (let hits = 0; hits < 2;) {
    const settled = await follow(t, stub.address, state);
    await poll(async () => (await settled.version()) === version);
    await poll(() => existsSync(snapshot) && !existsSync(draft) && holds(snapshot, version));
    const watcher = watch(state, (event, name) => {
      if (event === 'change' && name === 'snapshot.jsonl.tmp') settled.signal('SIGKILL');
    });
    publish(++version);
    await settled.exited;
    watcher.close();
    if (existsSync(draft)) hits++;

    const next = await bootAlone(t, state);
    t.true([version - 1, version].includes(await next.version()));
    t.is((await next.admin('/config')).body.match(/"bulk\/s\d+"/g).length, servers.length);
    t.notRegex(next.output(), /is not used/);
    await next.stop('SIGKILL');
  }
});

/** Whether the snapshot has this version of the listener, and the last of the servers. */
function holds(snapshot, version) {
  const lines = readFileSync(snapshot, 'utf8').trim().split('\n').slice(1, -1);
  const resources = lines.map((line) => atob(JSON.parse(line).proto)).join();
  return resources.includes(`x-version ${version}`) && resources.includes('bulk/s999');
}
