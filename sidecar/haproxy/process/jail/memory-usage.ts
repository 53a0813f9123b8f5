// Stands in for `process.memoryUsage`, which opens a file of /proc at each call.
import { getHeapStatistics } from 'node:v8';
import { readKernelFile } from '../../../base/kernel-files.js';

function rss(): number {
  const kibibytes = /^VmRSS:\s*(\d+)/m.exec(readKernelFile('/proc/self/status'))?.[1];
  return Number(kibibytes) * 1024;
}

function memoryUsage(): NodeJS.MemoryUsage {
  const heap = getHeapStatistics();
  return {
    rss: rss(),
    heapTotal: heap.total_heap_size,
    heapUsed: heap.used_heap_size,
    external: heap.external_memory,
    arrayBuffers: heap.external_memory,
  };
}

/** Call it before the kernel's files are held. */
export function keepMemoryUsage(): void {
  rss();
  process.memoryUsage = Object.assign(memoryUsage, { rss });
}
