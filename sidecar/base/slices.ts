// Long work in slices, between which the event loop turns and requests run.
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Clock } from './clock.js';

/** Work that yields wherever it may be interrupted. */
export type Steps<T = void> = Generator<void, T, void>;

/** In milliseconds. */
const SLICE = 2;

export function atOnce<T>(steps: Steps<T>): T {
  for (;;) {
    const step = steps.next();
    if (step.done) return step.value;
  }
}

/** The time of one piece of work. Its first slice starts as it is made. */
export class Slices {
  private end: number;

  constructor(private readonly clock: Clock) {
    this.end = clock.tick() + SLICE;
  }

  get spent(): boolean {
    return this.clock.tick() > this.end;
  }

  async rest(): Promise<void> {
    await nextTurn();
    this.end = this.clock.tick() + SLICE;
  }

  async run<T>(steps: Steps<T>): Promise<T> {
    for (;;) {
      const step = steps.next();
      if (step.done) return step.value;
      if (this.spent) await this.rest();
    }
  }
}
