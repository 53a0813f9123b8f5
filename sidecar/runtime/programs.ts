// Decides which programs a control plane may name.
import { realpathSync } from 'node:fs';
import { isAbsolute, join, resolve, sep } from 'node:path';

export function admitProgram(program: string, folders: readonly string[]): void {
  const isAllowed = (locate: (path: string) => string): boolean =>
    folders.some((folder) => locate(program).startsWith(join(locate(folder), sep)));
  // Checked before the file is touched, and again where its links lead.
  if (!(isAbsolute(program) && isAllowed(resolve) && isAllowed(realpathSync.native)))
    throw new Error(`${program} is not under a folder that --check-command-dir allows`);
}
