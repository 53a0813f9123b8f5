// Finds the memory limit that the process is under, and reads how much of it is in use.
import { dirname, join, relative } from 'node:path';
import { readKernelFile } from '../../base/kernel-files.js';

export interface MemorySource {
  /** What the workers use counts towards it too. */
  readonly coversWorkers: boolean;
  /** In bytes. Infinity if it has been lifted. */
  limit(): number;
  /** NaN if it cannot be read. */
  used(): number;
}

const V1 = {
  limit: 'memory.limit_in_bytes',
  usage: 'memory.usage_in_bytes',
  cache: /^total_(?:in)?active_file (\d+)$/gm,
};
const V2 = { limit: 'memory.max', usage: 'memory.current', cache: /^(?:in)?active_file (\d+)$/gm };
/** Version 1 spells "no limit" as a number near 2^63. */
const NO_LIMIT_FROM = 2 ** 60;

export function read(folder: string, file: string): string {
  return readKernelFile(join(folder, file));
}

function cgroupAt(folder: string, files: typeof V1): MemorySource {
  return {
    coversWorkers: true,
    limit() {
      const bytes = parseInt(read(folder, files.limit));
      return bytes > 0 && bytes < NO_LIMIT_FROM ? bytes : Infinity;
    },
    used() {
      let bytes = parseInt(read(folder, files.usage));
      // The kernel gives up cached files, such as a written log, before it kills anything.
      for (const [, cached] of read(folder, 'memory.stat').matchAll(files.cache))
        bytes -= Number(cached);
      return Math.max(bytes, 0);
    },
  };
}

/** The folders of the process's cgroup for a controller, and of those above it. */
export function cgroupsOf(controller: string, root: string): { v1: boolean; folders: string[] } {
  const memberships = read(root, 'proc/self/cgroup');
  const inV1 = RegExp(`^\\d+:(?:[^:]*,)?${controller}(?:,[^:]*)?:(.*)$`, 'm').exec(
    memberships,
  )?.[1];
  const v1 = inV1 !== undefined;
  const path = inV1 ?? /^0::(.*)$/m.exec(memberships)?.[1];
  const kind = v1 ? RegExp(` - cgroup \\S+ \\S*\\b${controller}\\b`) : / - cgroup2 /;
  const mount = read(root, 'proc/self/mountinfo')
    .split('\n')
    .findLast((line) => kind.test(line));
  const folders: string[] = [];
  if (path === undefined || mount === undefined) return { v1, folders };
  // A container may have only its own part of the tree mounted.
  const [mounted, mountPoint] = mount.split(' ').slice(3);
  const below = relative(mounted, path);
  for (let at = below.startsWith('..') ? '.' : below || '.'; ; at = dirname(at)) {
    folders.push(join(root, mountPoint, at));
    if (at === '.') return { v1, folders };
  }
}

/** Of the process's cgroup and those above it, the one with the lowest limit. Null if none has any. */
export function findCgroup(root = '/'): MemorySource | null {
  const { v1, folders } = cgroupsOf('memory', root);
  let tightest: MemorySource | null = null;
  for (const folder of folders) {
    const cgroup = cgroupAt(folder, v1 ? V1 : V2);
    if (cgroup.limit() < (tightest?.limit() ?? Infinity)) tightest = cgroup;
  }
  return tightest;
}

/** By what `--memory-limit` says. */
export function memorySourceOf(limit: number | 'off' | undefined): MemorySource | null {
  if (limit === 'off') return null;
  return limit === undefined ? findCgroup() : ownLimit(limit);
}

/** A limit on the resident memory of this process alone. */
export function ownLimit(bytes: number): MemorySource {
  return { coversWorkers: false, limit: () => bytes, used: () => process.memoryUsage.rss() };
}

/** Reads a size as Kubernetes writes it: 256Mi is a power of two, and 256M one of ten. */
export function parseMemoryLimit(text: string): number | 'off' {
  if (text === 'off') return text;
  const [, digits, prefix, binary] = /^(\d+(?:\.\d+)?)(?:([KMGT])(i)?)?B?$/i.exec(text) ?? [];
  const power = prefix === undefined ? 0 : 'KMGT'.indexOf(prefix.toUpperCase()) + 1;
  const bytes = Math.floor(Number(digits) * (binary ? 1024 : 1000) ** power);
  if (Number.isNaN(bytes)) throw new Error('give a size such as 256Mi or 1G, or "off"');
  if (bytes < 64 * 2 ** 20) throw new Error('the sidecar needs at least 64Mi');
  return bytes;
}
