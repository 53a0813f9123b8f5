import { on, once } from 'node:events';
import { mkdirSync, writeFileSync } from 'node:fs';
import net from 'node:net';
import { dirname, join } from 'node:path';
import test from 'ava';
import { findCgroup, parseMemoryLimit } from '#sidecar/runtime/memory/source.js';
import { MemoryGuard } from '#sidecar/runtime/memory/guard.js';
import { startEngine, testOnEachDriver } from '#support/engine.js';
import { scratchFolder } from '#support/files.js';
import { ManualClock } from '#support/manual-clock.js';
import { send, startOrigin } from '#support/origin.js';
import { GET, Peer, until } from '#support/wire.js';

function write(root, files) {
  for (const [path, text] of Object.entries(files)) {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(join(root, path), `${text}\n`);
  }
  return root;
}

const V2 = {
  'proc/self/cgroup': '0::/pod/sidecar',
  'proc/self/mountinfo': '42 32 0:39 / /cg rw - cgroup2 cgroup2 rw',
  'cg/pod/sidecar/memory.max': 'max',
};

test('finds the lowest limit above it in cgroup v2, and leaves cached files out', (t) => {
  const root = write(scratchFolder(t), V2);
  t.is(findCgroup(root), null);
  write(root, {
    'cg/memory.max': 5000,
    'cg/pod/memory.max': 1000,
    'cg/pod/memory.current': 900,
    'cg/pod/memory.stat': 'anon 600\ninactive_file 200\nactive_file 100',
  });
  t.deepEqual([findCgroup(root).limit(), findCgroup(root).used()], [1000, 600]);
});

test('finds the limit in a cgroup v1 that is mounted from its own folder', (t) => {
  const root = write(scratchFolder(t), {
    'proc/self/cgroup': '5:cpu:/\n4:memory:/pods/a\n0::/',
    'proc/self/mountinfo': '36 32 0:33 /pods/a /cg/memory rw - cgroup cgroup rw,memory',
    'cg/memory/memory.limit_in_bytes': '9223372036854771712',
    'cg/memory/memory.usage_in_bytes': 900,
    'cg/memory/memory.stat': 'inactive_file 1\ntotal_inactive_file 200',
  });
  t.is(findCgroup(root), null);
  write(root, { 'cg/memory/memory.limit_in_bytes': 1000 });
  t.deepEqual([findCgroup(root).limit(), findCgroup(root).used()], [1000, 700]);
});

test('reads sizes as Kubernetes writes them', (t) => {
  t.deepEqual(['128Mi', '1.5G', '134217728'].map(parseMemoryLimit), [2 ** 27, 1.5e9, 2 ** 27]);
});

testOnEachDriver('sheds load step by step, and recovers', async (t, io) => {
  const root = write(scratchFolder(t), { ...V2, 'cg/pod/sidecar/memory.max': 100 });
  const clock = new ManualClock();
  const use = (percent) => {
    write(root, { 'cg/pod/sidecar/memory.current': percent });
    clock.advance(100);
  };
  const origin = await startOrigin(t, () => {});
  const requests = on(origin.server, 'request');
  const arrival = async () => (await requests.next()).value[1];
  const { engine, push, portOf } = await startEngine(t, { io, clock });
  const heap = { fullness: () => 0, fit() {}, collect() {} };
  const { events } = new MemoryGuard(engine, findCgroup(root), heap);
  await push({
    clusters: [{ name: 'app' }],
    servers: [{ name: 'app/a', address: origin.address }],
    listeners: [{ name: 'in', binds: [{ address: '127.0.0.1:0' }], defaultCluster: 'app' }],
  });
  const begin = async () => {
    const client = new Peer(net.connect(portOf('in'), '127.0.0.1')).write(GET);
    t.teardown(() => client.socket.destroy());
    const response = await arrival();
    use(50);
    return { client, response };
  };
  const [oldest, newer, kept, idle] = [await begin(), await begin(), await begin(), await begin()];
  const pooled = once(idle.response.socket, 'close');
  idle.response.end('done');
  await idle.client.through('done');
  clock.advance(1000);

  use(82);
  t.is(await idle.client.rest(), '');
  await pooled;
  t.is(events.closed_idle, 2);

  kept.response.end('done');
  await kept.client.through('done');
  use(91);
  t.is(await kept.client.write(GET).status(), 503);
  await kept.client.through('overloaded');
  const waiting = send(portOf('in'));
  await until(() => engine.shared.gate.waiting.size === 1);

  write(root, { 'cg/pod/sidecar/memory.current': 96 });
  clock.advance(25);
  t.is(await oldest.client.status(), 503);
  use(87);
  t.is(engine.shared.gate.waiting.size, 1);

  use(60);
  (await arrival()).end('again');
  t.is((await waiting).body, 'again');
  newer.response.end();
  t.is(await newer.client.status(), 200);
  t.like(events, { pressure: 1, refused: 1, ended: 1 });
});
