import { on, once } from 'node:events';
import { mkdirSync, writeFileSync } from 'node:fs';
import net from 'node:net';
import { dirname, join } from 'node:path';
import test from 'ava';
import { HEALTH_ROUTES } from '#sidecar/admin/port/routes.js';
import { storesOf } from '#sidecar/filters/cache/store.js';
import { UntrimmedAllocator } from '#sidecar/runtime/memory/allocator.js';
import { findCgroup, parseMemoryLimit } from '#sidecar/runtime/memory/source.js';
import { MemoryGuard } from '#sidecar/runtime/memory/guard.js';
import { startEngine, testOnEachDriver } from '#support/engine.js';
import { scratchFolder } from '#support/files.js';
import { ManualClock } from '#support/manual-clock.js';
import { send, startOrigin } from '#support/origin.js';
import { GET, Peer, until } from '#support/wire.js';

const MIB = 2 ** 20;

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
  const root = write(scratchFolder(t), { ...V2, 'cg/pod/sidecar/memory.max': 100 * MIB });
  const clock = new ManualClock();
  const use = (percent) => {
    write(root, { 'cg/pod/sidecar/memory.current': percent * MIB });
    clock.advance(100);
  };
  const origin = await startOrigin(t, () => {});
  const requests = on(origin.server, 'request');
  const arrival = async () => (await requests.next()).value[1];
  const { engine, push, portOf } = await startEngine(t, { io, clock });
  const heap = {
    limit: Infinity,
    used: () => 0,
    spare: () => 0,
    fit() {},
    trim() {},
    collect() {},
  };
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

  write(root, { 'cg/pod/sidecar/memory.current': 96 * MIB });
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

/** A proxy whose guard reads the percentage that `hold` was last given. Its origin never answers. */
async function startGuarded(t) {
  const clock = new ManualClock();
  const origin = await startOrigin(t, () => {});
  const proxy = await startEngine(t, { clock });
  let percent = 0;
  const source = { limit: () => 100 * MIB, used: () => percent * MIB };
  const heap = {
    limit: Infinity,
    used: () => 0,
    spare: () => 0,
    fit() {},
    trim() {},
    collect() {},
  };
  const guard = new MemoryGuard(proxy.engine, source, heap);
  await proxy.push({
    clusters: [{ name: 'app' }],
    servers: [{ name: 'app/a', address: origin.address }],
    listeners: [{ name: 'in', binds: [{ address: '127.0.0.1:0' }], defaultCluster: 'app' }],
  });
  const hold = (used, duration) => {
    percent = used;
    for (let left = duration; left > 0; left -= 100) clock.advance(100);
  };
  return { ...proxy, origin, guard, heap, hold };
}

test('leaves each step though what it needs at rest lies between its two marks', async (t) => {
  const { engine, messages, hold } = await startGuarded(t);
  hold(91, 100);
  hold(87, 9000);
  t.true(engine.shared.gate.shut);
  hold(87, 1100);
  t.false(engine.shared.gate.shut);
  hold(77, 200);
  t.regex(messages.at(-1), /77% .* no load is shed/);
});

test('ends stalled streams that keep it refusing', async (t) => {
  const { origin, portOf, guard, hold } = await startGuarded(t);
  const stalled = send(portOf('in'));
  await once(origin.server, 'request');
  hold(92, 9000);
  t.is(guard.events.ended, 0);
  hold(92, 1500);
  t.is((await stalled).status, 503);
});

test('/live fails while shedding load has not helped', async (t) => {
  const { guard, hold } = await startGuarded(t);
  const live = () =>
    HEALTH_ROUTES.get('/live').answer({ sidecar: { memory: guard } }).status ?? 200;
  let told = 0;
  guard.onStuck = () => told++;
  hold(92, 29_000);
  t.deepEqual([live(), told], [200, 0]);
  hold(92, 2000);
  t.deepEqual([live(), told], [503, 1]);
  hold(50, 100);
  t.is(live(), 200);
});

test('does not count what malloc keeps for the next buffers', async (t) => {
  const { engine, heap, hold } = await startGuarded(t);
  hold(92, 100);
  heap.spare = () => 50 * MIB;
  hold(92, 100);
  t.false(engine.shared.gate.shut);
});

test('works out what malloc keeps where it cannot be trimmed', (t) => {
  let usage = { native: 50 * MIB, buffers: 0 };
  const allocator = new UntrimmedAllocator(() => usage);
  const spareAt = (native, buffers) => {
    usage = { native: native * MIB, buffers: buffers * MIB };
    return allocator.spare() / MIB;
  };
  t.is(spareAt(150, 100), 0);
  t.is(spareAt(150, 10), 90, 'buffers were freed');
  t.is(spareAt(150, 40), 60, 'new ones took their place');
  t.is(spareAt(130, 40), 40, 'some went back to the kernel');
  t.is(spareAt(170, 40), 0, 'something else has used it all up');
});

test('gives up cached responses, the least recently used first', async (t) => {
  const { engine, hold } = await startGuarded(t);
  const store = storesOf(engine.shared).obtain('pages', engine.clock);
  store.maxBytes = MIB;
  const entry = { scope: '', owner: null, vary: [], selection: '', headers: { fields: [] } };
  for (const key of 'abcd') store.put({ ...entry, key, body: Buffer.alloc(1000) }, 1);
  hold(82, 100);
  t.deepEqual(
    [...store.entries].map(({ key }) => key),
    ['c', 'd'],
  );
});

test('gives freed buffers back though no step was reached', async (t) => {
  const { heap, hold } = await startGuarded(t);
  hold(70, 100);
  let trims = 0;
  heap.trim = () => trims++;
  hold(70, 11_000);
  t.is(trims, 2);
});
