// A clock that moves only when a test says so.
import { Clock } from '#sidecar/base/clock.js';

export class ManualClock extends Clock {
  get epoch() {
    return Date.UTC(2030, 0, 1);
  }

  tick() {
    return this.now;
  }

  wake() {}

  /** Moves time on, firing each timer at its own moment. */
  advance(milliseconds) {
    const target = this.now + milliseconds;
    while (this.nextTime <= target) {
      this.now = Math.max(this.now, this.nextTime);
      this.expire();
    }
    this.now = target;
  }
}
