// Decides whether a change of configuration fits into memory, before anything of it is built.
import type { Cost, Room } from '../../model/resource.js';
import type { Engine } from '../engine.js';
import type { Heap } from './heap.js';
import type { MemorySource } from './source.js';

/** Shares of the limit. The guard refuses no request below the ceiling. */
const CEILING = 0.85;
/** New certificates and servers must get through while traffic fills the memory. */
const ALLOWANCE = 0.02;
/** With nothing served there is nothing to lose, and what ran before a restart must start again. */
const SHARE_AT_START = 0.5;

const mib = (bytes: number): number => Math.round(Math.max(bytes, 0) / 2 ** 20);

export class MemoryRoom implements Room {
  /** The growth that was let through since a change last fitted below the ceiling. */
  private overdraft = 0;

  constructor(
    private readonly engine: Engine,
    private readonly source: MemorySource,
    private readonly heap: Heap,
  ) {}

  refusal({ peak, growth }: Cost): string | null {
    const { follows, listeners } = this.engine;
    // A worker must hold what the main process has accepted.
    if (follows) return null;
    const needed = listeners.serving.size === 0 ? peak * SHARE_AT_START : peak;
    if (needed > this.free()) {
      const allowance = ALLOWANCE * Math.min(this.source.limit() / this.copies, this.heap.limit);
      if (needed <= allowance && this.overdraft + growth <= allowance) {
        this.overdraft = Math.max(this.overdraft + growth, 0);
        return null;
      }
      this.heap.collect();
      const free = this.free();
      if (needed > free)
        return `it needs about ${mib(peak)} MiB of memory, and ${mib(free)} MiB are free; make it smaller, or raise the memory limit`;
    }
    this.overdraft = 0;
    return null;
  }

  /** Each worker builds the change too. */
  private get copies(): number {
    return this.source.coversWorkers ? 1 + (this.engine.workers?.serving ?? 0) : 1;
  }

  /** For one process. What malloc keeps spare is of no use to V8's heap, and so is not free. */
  private free(): number {
    const { source, heap } = this;
    const resident = CEILING * source.limit() - (source.used() || 0);
    return Math.min(resident / this.copies, CEILING * heap.limit - heap.used());
  }
}
