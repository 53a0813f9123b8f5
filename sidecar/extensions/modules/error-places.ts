// Finds the line of a user's file that an error has come from.
import { join, sep } from 'node:path';
import { inspect, types } from 'node:util';

const MAX_MESSAGE = 1000;
/** A frame of a stack, or the line that Node puts before that of a syntax error. */
const PLACE = /^(?:\s+at (?:.*? \(|async )?)?(\/.*?):(\d+)(?::\d+\)?)?$/gm;

/** "file:line", in the user's own code rather than in a package of theirs. `folders` are real paths. */
export function placeOf(error: unknown, folders: readonly string[]): string | undefined {
  const { stack } = (error ?? {}) as { stack?: unknown };
  if (typeof stack !== 'string') return undefined;
  const places = [...stack.matchAll(PLACE)]
    .map(([, file, line]) => `${file}:${line}`)
    .filter((place) => folders.some((folder) => place.startsWith(join(folder, sep))));
  return places.find((place) => !place.includes(`${sep}node_modules${sep}`)) ?? places[0];
}

/** Anything can be thrown, even what has no `toString`. */
export function reasonOf(error: unknown): string {
  if (typeof error === 'string') return error.slice(0, MAX_MESSAGE);
  const isError = error instanceof Error || types.isNativeError(error);
  if (!isError) return inspect(error, { breakLength: Infinity }).slice(0, MAX_MESSAGE);
  const cause = error.cause instanceof Error ? ` (${error.cause.message})` : '';
  return `${error.message}${cause}`.slice(0, MAX_MESSAGE);
}

/** `file` stands in where the error has no place. */
export function describeError(error: unknown, folders: readonly string[], file: string): string {
  return `${placeOf(error, folders) ?? file}: ${reasonOf(error)}`;
}
