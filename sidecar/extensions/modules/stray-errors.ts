// Names the module behind an error that no stream waits for, as in a timer or a forgotten promise.
import type { StrayBlamer } from '../../base/exceptions.js';
import { placeOf, reasonOf } from './error-places.js';
import { Folders } from './folders.js';

/** Throws if a folder cannot be used. */
export function blameModules(given: readonly string[]): StrayBlamer {
  new Folders(given);
  const placeIn = (error: unknown): string | undefined => {
    try {
      // A folder may be a link that has been turned since the start.
      return placeOf(error, new Folders(given).real);
    } catch {
      return undefined;
    }
  };
  return (kind, error) => {
    const place = placeIn(error);
    if (place !== undefined) return `${kind}: ${place}: ${reasonOf(error)}`;
    // The sidecar itself throws only errors.
    return error instanceof Error ? undefined : `${kind}: ${reasonOf(error)}`;
  };
}
