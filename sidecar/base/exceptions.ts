// Counts and logs the exceptions that nothing has expected, wherever they are caught.
import { inspect } from 'node:util';
import type { Clock } from './clock.js';
import type { Diagnostics } from './diagnostics.js';
import { Throttle } from './throttle.js';

const MAX_TEXT = 4000;

export type StrayKind = 'uncaught exception' | 'unhandled rejection';
/** Words a stray error that a user's code has caused. It gives undefined for any other. */
export type StrayBlamer = (kind: StrayKind, error: unknown) => string | undefined;

/** An error's other fields are left out, as they may hold a request or a key. */
function describe(error: unknown): string {
  try {
    const text = error instanceof Error ? (error.stack ?? error.message) : inspect(error);
    // `Error.prepareStackTrace` lets a library make a stack anything.
    return String(text).slice(0, MAX_TEXT);
  } catch {
    return 'a value that cannot be read';
  }
}

export class Exceptions {
  count = 0;
  private readonly log: Throttle;

  constructor(
    private readonly clock: Clock,
    diagnostics: Diagnostics,
  ) {
    this.log = new Throttle(clock, diagnostics, 'error');
  }

  /** `part` is one of PARTS. */
  report(part: string, error: unknown): void {
    this.record(part, `internal error: ${describe(error)}`);
  }

  /** Runs `work`, and only reports what it throws. */
  attempt(part: string, work: () => void): void {
    try {
      work();
    } catch (error) {
      this.report(part, error);
    }
  }

  /**
   * Keeps the process alive through what no nearer guard has caught. A connection whose callback
   * has failed so is ended by its timeout.
   */
  catchStrays(blamers: readonly StrayBlamer[]): void {
    const handlerOf = (kind: StrayKind) => (error: unknown) => {
      let blamed: string | undefined;
      try {
        for (const blame of blamers) blamed ??= blame(kind, error);
      } catch {
        // Node ends the process if this handler throws. The error is reported below, without blame.
      }
      if (blamed === undefined) this.report('sidecar', error);
      else this.record('filter', blamed);
    };
    process.on('uncaughtException', handlerOf('uncaught exception'));
    process.on('unhandledRejection', handlerOf('unhandled rejection'));
  }

  private record(part: string, message: string): void {
    this.count++;
    this.clock.tick();
    this.log.warn(part, message);
  }
}
