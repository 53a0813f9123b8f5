// Holds an xDS client's requests to a rate.
import type { Clock } from '../base/clock.js';
import { pause } from '../base/pause.js';

export interface Rate {
  readonly burst: number;
  readonly perSecond: number;
}

/** A token bucket, which starts full. It is for one caller at a time. */
export class Pace {
  private tokens: number;
  private filledAt: number;

  constructor(
    private readonly rate: Rate,
    private readonly clock: Clock,
  ) {
    this.tokens = rate.burst;
    this.filledAt = clock.tick();
  }

  async take(): Promise<void> {
    const { burst, perSecond } = this.rate;
    const now = this.clock.tick();
    const gained = ((now - this.filledAt) * perSecond) / 1000;
    this.tokens = Math.min(burst, this.tokens + gained) - 1;
    this.filledAt = now;
    if (this.tokens < 0) await pause(this.clock, (-this.tokens * 1000) / perSecond);
  }
}
