// The process's limits on its clients' TLS connections: how many are open, and how fast their handshakes begin.
import type { SessionWatcher } from '../http/session.js';
import { Gate, NO_LIMITS } from './gate.js';

export class TlsBudget implements SessionWatcher {
  limits = NO_LIMITS;
  private open = 0;
  private readonly gate = new Gate();

  get isLimited(): boolean {
    return this.limits.maxConnections !== Infinity || this.limits.maxRate !== Infinity;
  }

  /** In how many milliseconds the handshake may begin. Null, and nothing is counted, if that is over `patience`. */
  enter(now: number, patience: number): number | null {
    const delay = this.gate.delay(this.limits, this.open, now);
    if (delay === Infinity || delay > patience) return null;
    this.gate.enter(this.limits, now);
    this.open++;
    return delay;
  }

  onClose(): void {
    this.open--;
  }
}
