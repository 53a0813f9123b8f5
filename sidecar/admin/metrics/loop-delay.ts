// Measures how late the event loop runs a timer. Node's own monitor would wake an idle process 100 times a second.
import type { Clock, Timer } from '../../base/clock.js';
import { bucketOf, DURATION_BOUNDS } from '../../base/counters.js';
import type { Durations } from './scrape.js';

const BUSY_INTERVAL = 50;
const IDLE_INTERVAL = 1000;

export class LoopDelay {
  private readonly counts = new Array<number>(DURATION_BOUNDS.length + 1).fill(0);
  private sum = 0;
  private timer: Timer;

  /** `progress` is a number that changes while there is traffic. */
  constructor(
    private readonly clock: Clock,
    private readonly progress: () => number,
  ) {
    this.timer = this.probe(BUSY_INTERVAL);
  }

  read(): Durations {
    return { counts: [...this.counts], sum: this.sum, exemplars: null };
  }

  close(): void {
    this.timer.cancel();
  }

  private probe(interval: number): Timer {
    const before = this.progress();
    const due = this.clock.tick() + interval;
    return this.clock.after(interval, () => {
      const delay = Math.max(0, this.clock.tick() - due);
      this.counts[bucketOf(delay)]++;
      this.sum += delay;
      this.timer = this.probe(this.progress() === before ? IDLE_INTERVAL : BUSY_INTERVAL);
    });
  }
}
