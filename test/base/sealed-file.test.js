import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { Diagnostics } from '#sidecar/base/diagnostics.js';
import { readSealed, writeSealed } from '#sidecar/base/sealed-file.js';
import { SnapshotKeeper } from '#sidecar/state/snapshot-keeper.js';
import { scratchFolder } from '#support/files.js';
import { ManualClock } from '#support/manual-clock.js';

const HEADER = '{"format":1}\n';

test('the limit on a file counts its bytes and its checksum', async (t) => {
  const file = join(scratchFolder(t), 'a');
  await writeSealed(file, [HEADER, '"é"\n']);
  const { size } = statSync(file);
  await writeSealed(file, [HEADER, '"ü"\n'], size);
  await t.throwsAsync(writeSealed(file, [HEADER, '"€"\n'], size), { message: /larger than/ });
  t.deepEqual(await readSealed(file, 1, 'a file'), [HEADER, '"ü"\n']);
});

test('a snapshot that a start would refuse leaves the last one, and waits for a change', async (t) => {
  const folder = scratchFolder(t);
  const messages = [];
  let lines = ['"small"\n'];
  let writes = 0;
  const write = (file, { entries }) => {
    writes++;
    return writeSealed(file, [HEADER, ...entries]);
  };
  const keeper = new SnapshotKeeper(
    folder,
    { name: 'a', write },
    async () => ({ entries: lines }),
    new ManualClock(),
    new Diagnostics((_level, _part, text) => messages.push(text)),
  );
  keeper.markChanged();
  await keeper.flush();
  lines = ['x'.repeat(256 * 2 ** 20)];
  keeper.markChanged();
  await keeper.flush();
  await keeper.flush();
  t.is(writes, 2);
  t.regex(messages[0], /cannot write .*larger than 256 MiB/);
  t.deepEqual(readdirSync(folder), ['a']);
  t.deepEqual(await readSealed(join(folder, 'a'), 1, 'a file'), [HEADER, '"small"\n']);
});
