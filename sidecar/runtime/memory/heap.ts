// Makes V8's heap fit a memory limit that V8 does not know of.
import { getHeapStatistics, setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';

export interface Heap {
  /** The share of V8's own limit that is in use. At 1 the process aborts. */
  fullness(): number;
  /** Sets how far the heap may grow before it is next collected, given the bytes that are free. */
  fit(free: number): void;
  collect(): void;
}

/** In percent. V8's own choice goes up to the most. */
const LEAST_GROWTH = 10;
const MOST_GROWTH = 300;
const LARGE_GROWTH = 20;

/**
 * A running V8 ignores --max-old-space-size, but reads its growth afresh at each full collection.
 * That sets the size at which it collects next, and so is the limit that can still be moved.
 */
export class V8Heap implements Heap {
  private growth = 0;
  private most = MOST_GROWTH;
  private gc: (() => void) | null = null;

  fullness(): number {
    const heap = getHeapStatistics();
    return heap.used_heap_size / heap.heap_size_limit;
  }

  fit(free: number): void {
    // Half of what is free is left for buffers and sockets.
    const percent = (50 * free) / getHeapStatistics().used_heap_size;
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

  collect(): void {
    if (this.gc === null) {
      setFlagsFromString('--expose-gc');
      this.gc = runInNewContext('gc') as () => void;
    }
    this.gc();
  }
}
