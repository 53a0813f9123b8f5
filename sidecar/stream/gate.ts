// A limit on clients' connections, and on how fast they come: of the process, or of one listener.

export interface GateLimits {
  /** Each is Infinity where there is no limit. */
  readonly maxConnections: number;
  readonly maxRate: number;
}

export const NO_LIMITS: GateLimits = { maxConnections: Infinity, maxRate: Infinity };

export class Gate {
  /** On the process's gate: the ports that have stopped accepting, for whichever limit. */
  readonly waiting = new Set<{ reopen(): void }>();
  /** None may come in, as memory is short. */
  shut = false;
  /** On the process's gate: none may come in, as the start is not complete. */
  starting = false;
  /** A limit from the command line, beside that of the settings. */
  ceiling = Infinity;
  /** On the process's gate: the listeners, by name, that neither it nor the guard of memory holds back. */
  exempt: ReadonlySet<string> = new Set();
  /** When all that have come in would have, at exactly the allowed rate. */
  private paidAt = -Infinity;

  /** In how many milliseconds one more may come in; Infinity if one must close first. */
  delay({ maxConnections, maxRate }: GateLimits, open: number, now: number): number {
    if (open >= maxConnections || open >= this.ceiling || this.shut) return Infinity;
    // A second's worth may come at once.
    return maxRate === Infinity ? 0 : Math.max(0, this.paidAt + 1000 / maxRate - 1000 - now - 1e-6);
  }

  enter({ maxRate }: GateLimits, now: number): void {
    if (maxRate !== Infinity) this.paidAt = Math.max(this.paidAt, now) + 1000 / maxRate;
  }

  /** There may be room now. A port that is held up again goes to the back. */
  wake(): void {
    if (this.waiting.size === 0) return;
    for (const port of [...this.waiting]) if (this.waiting.delete(port)) port.reopen();
  }
}
