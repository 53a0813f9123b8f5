// Keeps a message that traffic can cause from flooding the sidecar's own log.
import type { Clock } from './clock.js';
import type { Diagnostics } from './diagnostics.js';

const PER_SECOND = 10;

export class Throttle {
  private second = -1;
  private count = 0;
  private missed = 0;

  constructor(
    private readonly clock: Clock,
    private readonly diagnostics: Diagnostics,
    private readonly level: 'warn' | 'error' = 'warn',
  ) {}

  warn(part: string, message: string): void {
    const second = Math.floor(this.clock.now / 1000);
    if (second !== this.second) [this.second, this.count] = [second, 0];
    if (++this.count > PER_SECOND) return void this.missed++;
    this.diagnostics[this.level](
      part,
      this.missed === 0 ? message : `${message} (and ${this.missed} messages were left out)`,
    );
    this.missed = 0;
  }
}
