// How many workers to run.
import { availableParallelism } from 'node:os';
import { messageOf, type Diagnostics } from '../base/diagnostics.js';
import { loadAddon } from '../net/native/addon.js';
import { cgroupsOf, read } from '../runtime/memory/source.js';

/** In cores: the lowest quota of the process's cgroup and those above it, or Infinity. */
export function cpuQuota(root = '/'): number {
  const { v1, folders } = cgroupsOf('cpu', root);
  const quotas = folders.map((folder) => {
    const [quota, period] = v1
      ? [read(folder, 'cpu.cfs_quota_us'), read(folder, 'cpu.cfs_period_us')]
      : read(folder, 'cpu.max').split(' ');
    // No limit is -1 in version 1, and "max" in version 2.
    const cores = parseInt(quota) / parseInt(period);
    return cores > 0 ? cores : Infinity;
  });
  return Math.min(...quotas);
}

/** A part of a core gets no worker: it would only have them all throttled. */
export function workersFor(quota: number, cores: number): number {
  return Math.max(1, Math.min(Math.floor(quota), cores));
}

export function countWorkers(wanted: number | 'auto', diagnostics: Diagnostics): number {
  const count = wanted === 'auto' ? workersFor(cpuQuota(), availableParallelism()) : wanted;
  try {
    if (count > 1) loadAddon();
    return count;
  } catch (error) {
    const problem = `--workers needs the native addon, and ${messageOf(error)}`;
    if (wanted !== 'auto') throw new Error(problem, { cause: error });
    diagnostics.warn('workers', `${problem}; running as one process`);
    return 1;
  }
}
