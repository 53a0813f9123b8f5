// Lets two processes hand over the path of a Unix socket, though closing a socket removes its path.
import { lstatSync, renameSync } from 'node:fs';

/** Differs from one socket file to the next. Null if there is none to be seen. */
export function identityOf(path: string): string | null {
  try {
    const status = lstatSync(path, { bigint: true });
    return status.isSocket() ? `${status.dev}:${status.ino}` : null;
  } catch {
    return null;
  }
}

export interface SetAside {
  readonly path: string;
  restore(): void;
}

/** Moves a socket file out of the way. Null if there is none, or it is not ours to move. */
export function setAside(original: string): SetAside | null {
  if (identityOf(original) === null) return null;
  const path = `${original}.${process.pid}.aside`;
  try {
    renameSync(original, path);
  } catch {
    return null;
  }
  return { path, restore: () => renameSync(path, original) };
}

/** Call it before closing the socket that made the file `ours`, and call its result afterwards. */
export function spareIfReplaced(path: string, ours: string | null): () => void {
  const aside = identityOf(path) === ours ? null : setAside(path);
  return () => aside?.restore();
}
