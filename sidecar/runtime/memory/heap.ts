// Makes V8's heap fit a memory limit that V8 does not know of.
import { getHeapStatistics, setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { createAllocator, type Allocator } from './allocator.js';

export interface Heap {
  /** The bytes at which V8 aborts the process. */
  readonly limit: number;
  used(): number;
  /** Resident bytes that are free for new buffers, though the kernel counts them as in use. */
  spare(): number;
  /** Sets how far the heap may grow before it is next collected, given the bytes that are free. */
  fit(free: number): void;
  /** Gives free pages back to the kernel, where that can be done. */
  trim(): void;
  /** Frees all garbage, and trims. */
  collect(): void;
}

type Collector = (options?: { type: 'minor' }) => void;

/** In percent. V8's own choice goes up to the most. */
const LEAST_GROWTH = 10;
const MOST_GROWTH = 300;
const LARGE_GROWTH = 20;

/** The limit that V8 reports includes the young generation's, where nothing that lasts can stay. */
function oldGenerationLimit(): number {
  const flags = [process.env.NODE_OPTIONS, ...process.execArgv].join(' ');
  const given = [...flags.matchAll(/--max[-_]old[-_]space[-_]size=(\d+)/g)].at(-1);
  const bytes = Number(given?.[1]) * 2 ** 20;
  return Math.min(bytes || Infinity, getHeapStatistics().heap_size_limit);
}

/**
 * A running V8 ignores --max-old-space-size, but reads its growth afresh at each full collection.
 * That sets the size at which it collects next, and so is the limit that can still be moved.
 */
export class V8Heap implements Heap {
  readonly limit = oldGenerationLimit();
  private allocator: Allocator | null = null;
  private growth = 0;
  private most = MOST_GROWTH;
  private gc: Collector | null = null;

  used(): number {
    return getHeapStatistics().used_heap_size;
  }

  spare(): number {
    this.allocator ??= createAllocator();
    return this.allocator.spare();
  }

  fit(free: number): void {
    // Half of what is free is left for buffers and sockets.
    const percent = (50 * free) / this.used();
    const growth = Math.min(Math.max(Math.floor(percent / 10) * 10, LEAST_GROWTH), this.most);
    if (growth === this.growth) return;
    // Zero gives the choice back to V8.
    setFlagsFromString(`--heap-growing-percent=${growth === MOST_GROWTH ? 0 : growth}`);
    this.growth = growth;
  }

  /** For a large configuration, which lives long: V8 would let three times as much garbage gather. */
  keepTight(): void {
    if (this.most === LARGE_GROWTH) return;
    this.most = LARGE_GROWTH;
    if (this.growth === 0 || this.growth > LARGE_GROWTH) this.fit(Infinity);
  }

  trim(): void {
    this.allocator?.trim();
  }

  collect(): void {
    if (this.gc === null) {
      setFlagsFromString('--expose-gc');
      this.gc = runInNewContext('gc') as Collector;
    }
    this.gc();
    // Another thread frees dead buffers, and the next collection of any kind waits for it.
    this.gc({ type: 'minor' });
    this.trim();
  }
}
