import { join } from 'node:path';
import test from 'ava';
import { clientOf } from '#support/cli.js';
import { scratchFile, scratchFolder } from '#support/files.js';
import { startSidecar } from '#support/process.js';

test('a full table counts its evictions or refusals', async (t) => {
  const socket = join(scratchFolder(t), 'cli');
  const yaml = 'stick_tables: [{ name: a, size: 2 }, { name: b, size: 1, no_eviction: true }]';
  const { admin } = await startSidecar(t, [
    '--config',
    scratchFile(t, yaml),
    '--cli-socket',
    socket,
  ]);
  for (const key of [1, 2, 3])
    await clientOf(socket).ask(`set table a key ${key}; set table b key ${key}`);
  const lines = String((await admin('/metrics')).body).split('\n');
  for (const line of [
    'entries{table="a"} 2',
    'size{table="b"} 1',
    'evictions_total{table="a"} 1',
    'refusals_total{table="a"} 0',
    'refusals_total{table="b"} 2',
  ])
    t.true(lines.includes(`pillion_table_${line}`), line);
});
