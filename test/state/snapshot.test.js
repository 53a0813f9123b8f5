import { copyFileSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { startFollower, startStub } from '#support/control.js';
import { scratchFile, scratchFolder } from '#support/files.js';
import { freePort } from '#support/origin.js';

const FORMAT_1 = new URL('format-1.jsonl', import.meta.url);
const bootFrom = async (t, stateDir, options) =>
  startFollower(t, `127.0.0.1:${await freePort()}`, { stateDir, ...options });

async function saveOne(t, stateDir) {
  const stub = await startStub(t);
  stub.apply({ clusters: [{ name: 'app' }] });
  const follower = await startFollower(t, stub.address, { stateDir });
  await stub.whenSettled();
  await follower.source.close();
  return follower;
}

test('the snapshot is private, and alone in its folder', async (t) => {
  const stateDir = join(scratchFolder(t), 'state');
  await saveOne(t, stateDir);
  t.deepEqual(readdirSync(stateDir), ['snapshot.jsonl']);
  t.is(statSync(join(stateDir, 'snapshot.jsonl')).mode & 0o777, 0o600);
  t.deepEqual((await bootFrom(t, stateDir)).names(), ['app']);
});

test('a snapshot of format 1 opens whole', async (t) => {
  const stateDir = scratchFolder(t);
  copyFileSync(FORMAT_1, join(stateDir, 'snapshot.jsonl'));
  const { engine, source } = await bootFrom(t, stateDir);
  t.is(source.servingFrom, 'snapshot');
  t.like(source.versions, { cluster: 'c1', server: 's1', listener: 'l1' });
  t.deepEqual(
    [...engine.store.all()].map(({ resource }) => resource.spec),
    [
      { name: 'app', timeouts: { connect: 250 } },
      { name: 'app/a', address: '127.0.0.1:8081', weight: 3 },
      { name: 'in', binds: [{ address: '127.0.0.1:0' }], mode: 'http', defaultCluster: 'app' },
    ],
  );
});

test('a snapshot that cannot be used is set aside whole, with a warning', async (t) => {
  const good = readFileSync(FORMAT_1, 'utf8');
  for (const [content, cause, nodeId = 'one'] of [
    [good.slice(0, 200), /checksum/],
    [good.replace('"s1"', '"s2"'), /checksum/],
    ['', /not a snapshot/],
    [good.replace('"format":1', '"format":99'), /does not know its format, 99/],
    [good, /belongs to node "one"/, 'two'],
  ]) {
    const stateDir = scratchFolder(t);
    writeFileSync(join(stateDir, 'snapshot.jsonl'), content);
    const { messages, names } = await bootFrom(t, stateDir, { nodeId });
    t.regex(
      messages.find((line) => line.startsWith('warn snapshot')),
      cause,
    );
    t.deepEqual(names(), []);
    const [aside] = readdirSync(stateDir);
    t.regex(aside, /unusable/);
    t.is(readFileSync(join(stateDir, aside), 'utf8'), content);
  }
});

test('a folder that cannot be written costs a warning, not the configuration', async (t) => {
  const { messages, names } = await saveOne(t, join(scratchFile(t, ''), 'under-a-file'));
  t.true(messages.some((line) => line.includes('cannot write')));
  t.deepEqual(names(), ['app']);
});
