import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import test from 'ava';
import { cpuQuota, workersFor } from '#sidecar/workers/count.js';
import { scratchFolder } from '#support/files.js';
import { pillion } from '#support/process.js';

function write(root, files) {
  for (const [path, text] of Object.entries(files)) {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(join(root, path), `${text}\n`);
  }
  return root;
}

test('finds the lowest quota above it in cgroup v2', (t) => {
  const root = write(scratchFolder(t), {
    'proc/self/cgroup': '0::/pod/sidecar',
    'proc/self/mountinfo': '42 32 0:39 / /cg rw - cgroup2 cgroup2 rw',
    'cg/pod/sidecar/cpu.max': 'max 100000',
  });
  t.is(cpuQuota(root), Infinity);
  write(root, { 'cg/cpu.max': '800000 100000', 'cg/pod/cpu.max': '125000 50000' });
  t.is(cpuQuota(root), 2.5);
});

test('finds the quota in cgroup v1, and does not take cpuset for cpu', (t) => {
  const root = write(scratchFolder(t), {
    'proc/self/cgroup': '6:cpuset:/other\n5:cpu,cpuacct:/pods/a\n0::/',
    'proc/self/mountinfo': [
      '36 32 0:33 /pods/a /cg/cpu rw - cgroup cgroup rw,cpu,cpuacct',
      '37 32 0:34 / /cg/cpuset rw - cgroup cgroup rw,cpuset',
    ].join('\n'),
    'cg/cpu/cpu.cfs_quota_us': -1,
    'cg/cpu/cpu.cfs_period_us': 100_000,
  });
  t.is(cpuQuota(root), Infinity);
  t.is(cpuQuota(write(root, { 'cg/cpu/cpu.cfs_quota_us': 300_000 })), 3);
});

test('gives a worker to each whole core that it may use', (t) => {
  t.is(cpuQuota(scratchFolder(t)), Infinity);
  t.deepEqual(
    [0.2, 1.9, 2.5, 16, Infinity].map((quota) => workersFor(quota, 8)),
    [1, 1, 2, 8, 8],
  );
});

test('refuses a count that is not one', async (t) => {
  for (const count of ['0', '65', 'many']) {
    const { code, stderr } = await pillion('run', '--workers', count);
    t.is(code, 1);
    t.regex(stderr, /--workers.*from 1 to 64, or "auto"/);
  }
});
