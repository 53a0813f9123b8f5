import { writeFileSync } from 'node:fs';
import test from 'ava';
import { FileSource } from '#sidecar/config/file-source.js';
import { addServer } from '#sidecar/runtime/edits.js';
import { MemoryRoom } from '#sidecar/runtime/memory/room.js';
import { times } from '#support/capped.js';
import { startEngine, startProxy } from '#support/engine.js';
import { scratchFile } from '#support/files.js';
import { send, startOrigin } from '#support/origin.js';
import { simpleYaml } from '#support/process.js';

const MIB = 2 ** 20;

/** Of a limit of 100 MiB, the result's `mib` are in use, and its `garbage` on top. */
function confine(engine, mib, coversWorkers = false) {
  const use = { mib, garbage: 0 };
  const source = {
    coversWorkers,
    limit: () => 100 * MIB,
    used: () => (use.mib + use.garbage) * MIB,
  };
  const heap = { limit: Infinity, used: () => 0, collect: () => (use.garbage = 0) };
  engine.store.room = new MemoryRoom(engine, source, heap);
  return use;
}

/** They take about 1 KiB each. */
const servers = (count) => times(count, (n) => ({ name: `app/n${n}`, address: '127.0.0.1:1' }));

async function startServing(t) {
  const origin = await startOrigin(t, 'good');
  return startProxy(t, [origin.address]);
}

test('refuses all of an update that would not fit, its removals too', async (t) => {
  const { engine, push, port } = await startServing(t);
  confine(engine, 82);
  await t.throwsAsync(push({ servers: servers(5000) }, [{ kind: 'server', name: 'app/s0' }]), {
    message: /nothing of its update is applied: it needs about \d+ MiB of memory, and 3 MiB/,
  });
  t.is(engine.store.list('control', 'server').length, 1);
  t.is((await send(port)).body, 'good');
});

test('charges neither garbage nor what is sent again unchanged', async (t) => {
  const { engine, push } = await startServing(t);
  const use = confine(engine, 50);
  use.garbage = 40;
  await push({ servers: servers(5000) });
  use.mib = 85;
  await push({ servers: servers(5001) });
  t.is(engine.store.list('control', 'server').length, 5002);
});

test('lets small changes through while memory is short, but not without end', async (t) => {
  const { engine, push } = await startServing(t);
  confine(engine, 92);
  let added = 0;
  const addMany = async () => {
    for (; added < 5000; added++)
      await addServer(engine, `app/r${added}`, () => ({ address: '127.0.0.1:1' }));
  };
  await t.throwsAsync(addMany, { message: /MiB of memory/ });
  t.true(added > 1000);
  await t.notThrowsAsync(push({ servers: [{ name: 'app/s0', address: '127.0.0.1:2' }] }));
});

test("counts a copy for each worker under a cgroup's limit, and no worker refuses", async (t) => {
  const { engine, push } = await startServing(t);
  confine(engine, 75, true);
  engine.workers = { serving: 3, async forward() {} };
  await t.throwsAsync(push({ servers: servers(5000) }), { message: /MiB of memory/ });
  engine.follows = true;
  await t.notThrowsAsync(push({ servers: servers(5000) }));
});

for (const [name, start, line] of [
  ['mesh.yaml', 'clusters:\n', (n) => `  - { name: c${n} }\n`],
  ['haproxy.cfg', 'backend big\n', (n) => `  server s${n} 127.0.0.1:1\n`],
]) {
  test(`does not parse a ${name} that would not fit`, async (t) => {
    const origin = await startOrigin(t, 'good');
    const { engine, portOf } = await startEngine(t);
    const other = scratchFile(t, `${start}${line(0)}`, name);
    const paths = [scratchFile(t, simpleYaml(origin.address)), other];
    confine(engine, 75);
    const files = new FileSource(paths, engine, 'whole', engine.diagnostics, engine.store.room);
    await files.start(false);
    writeFileSync(other, start + times(20_000, line).join(''));
    await files.reload();
    t.regex(files.problems.join(), RegExp(`${name}  cannot be read: it needs about \\d+ MiB`));
    t.is((await send(portOf('in'))).body, 'good');
  });
}
