// One limit of bandwidth, divided equally among the bodies that wait for it.
import { Timer, type Clock, type TimerOwner } from '../../base/clock.js';
import type { HeldBody } from './held-body.js';
import type { Meter } from './meter.js';

const STEPS_PER_PERIOD = 50;
const SHORTEST_STEP = 2;
const LONGEST_STEP = 1000;

export class Allowance implements TimerOwner {
  /** How many bodies draw on it. */
  users = 0;
  /** In the order of their turns. */
  private readonly waiting = new Set<HeldBody>();
  private readonly timer: Timer;

  constructor(
    clock: Clock,
    private readonly meter: Meter,
    private readonly limit: number,
    private readonly minBytes: number,
  ) {
    this.timer = new Timer(clock, this);
  }

  /** How many of these bytes may go at once. None may overtake those that wait. */
  take(wanted: number): number {
    return this.waiting.size === 0 ? this.grant(wanted, 1) : 0;
  }

  join(body: HeldBody): void {
    this.waiting.add(body);
    this.schedule();
  }

  leave(body: HeldBody): void {
    this.waiting.delete(body);
    if (this.waiting.size === 0) this.timer.cancel();
  }

  onTimer(): void {
    let sharers = this.waiting.size;
    for (const body of this.waiting) {
      const count = sharers === 0 ? 0 : this.grant(body.length, sharers--);
      if (count === 0) break;
      this.waiting.delete(body);
      if (count < body.length) this.waiting.add(body);
      body.pass(count);
    }
    this.schedule();
  }

  private grant(wanted: number, sharers: number): number {
    const room = Math.floor(this.limit - this.meter.read());
    const least = Math.max(1, Math.min(this.minBytes, this.limit));
    const count = Math.min(wanted, Math.max(least, Math.floor(room / sharers)));
    if (count > room) return 0;
    this.meter.add(count);
    return count;
  }

  /** It looks again in steps, because peers change a shared rate at times that cannot be foreseen. */
  private schedule(): void {
    if (this.waiting.size === 0 || this.timer.deadline !== Infinity) return;
    const step = this.meter.period / STEPS_PER_PERIOD;
    this.timer.start(Math.min(LONGEST_STEP, Math.max(SHORTEST_STEP, step)));
  }
}
