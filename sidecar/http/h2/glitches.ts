// Bounds the work that a peer can cause with frames that serve no request.
import type { Clock } from '../../base/clock.js';
import { ConnectionError, ErrorCode } from './frames.js';

/** A peer is forgiven one for each stream that it completes, and one in this many milliseconds. */
const FORGIVE_EVERY = 100;

export class Glitches {
  private debt = 0;
  private checkedAt: number;

  constructor(
    private readonly clock: Clock,
    private readonly limit: number,
  ) {
    this.checkedAt = clock.now;
  }

  /** Throws once there are too many. */
  charge(): void {
    const { now } = this.clock;
    this.debt = Math.max(0, this.debt - (now - this.checkedAt) / FORGIVE_EVERY) + 1;
    this.checkedAt = now;
    if (this.debt > this.limit)
      throw new ConnectionError(ErrorCode.ENHANCE_YOUR_CALM, 'too many glitches');
  }

  forgive(): void {
    if (this.debt > 0) this.debt--;
  }
}
