// The files of Unix sockets: their owners, and handing a path over, though closing a socket removes it.
import { lchownSync, lstatSync, renameSync } from 'node:fs';
import { accountId } from '../../base/accounts.js';

/** Differs from one socket file to the next. Null if there is none to be seen. */
export function identityOf(path: string): string | null {
  try {
    const status = lstatSync(path, { bigint: true });
    return status.isSocket() ? `${status.dev}:${status.ino}` : null;
  } catch {
    return null;
  }
}

/** It asks for no change that has been made, as the process may since have lost the right to. */
export function setOwner(path: string, user?: string, group?: string): void {
  if ((user ?? group) === undefined) return;
  const now = lstatSync(path);
  const uid = user === undefined ? now.uid : accountId('user', user);
  const gid = group === undefined ? now.gid : accountId('group', group);
  if (uid !== now.uid || gid !== now.gid) lchownSync(path, uid, gid);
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
