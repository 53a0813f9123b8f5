// Keeps the process alive through errors of modules that no stream waits for, as in a timer or a forgotten promise.
import type { Diagnostics } from '../../base/diagnostics.js';
import { placeOf, reasonOf } from './blame.js';
import { Folders } from './folders.js';

export function catchStrays(given: readonly string[], diagnostics: Diagnostics): void {
  new Folders(given);
  const placeIn = (error: unknown): string | undefined => {
    try {
      // A folder may be a link that has been turned since the start.
      return placeOf(error, new Folders(given).real);
    } catch {
      return undefined;
    }
  };
  const report = (what: string, error: unknown, place?: string): void =>
    diagnostics.error('filter', `${what}: ${place ? `${place}: ` : ''}${reasonOf(error)}`);

  process.on('unhandledRejection', (error) => report('unhandled rejection', error, placeIn(error)));
  process.on('uncaughtException', (error) => {
    const place = placeIn(error);
    if (place !== undefined) return report('uncaught exception', error, place);
    // It may be the sidecar's own, after which nothing is known to be sound.
    console.error(error);
    process.exit(1);
  });
}
