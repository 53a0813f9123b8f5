// The folders that modules may be loaded from.
import { realpathSync } from 'node:fs';
import { join, resolve, sep } from 'node:path';
import { messageOf } from '../../base/diagnostics.js';

const isUnder = (path: string, folders: readonly string[]): boolean =>
  folders.some((folder) => path.startsWith(join(folder, sep)));

export class Folders {
  readonly real: readonly string[];
  private readonly given: readonly string[];

  constructor(folders: readonly string[]) {
    if (folders.length === 0)
      throw new Error('no folder of modules is allowed; start the sidecar with --module-dir');
    this.given = folders.map((folder) => resolve(folder));
    this.real = this.given.map((folder) => {
      try {
        return realpathSync.native(folder);
      } catch (error) {
        throw new Error(`--module-dir: ${messageOf(error)}`, { cause: error });
      }
    });
  }

  /** The real path, or undefined if nothing is there. Throws if it leads out, whether or not anything is there. */
  admit(path: string, shown: string): string | undefined {
    const refusal = `${shown} is not under a folder that --module-dir allows`;
    if (!isUnder(path, [...this.given, ...this.real])) throw new Error(refusal);
    let real: string;
    try {
      real = realpathSync.native(path);
    } catch (error) {
      if (['ENOENT', 'ENOTDIR'].includes((error as NodeJS.ErrnoException).code ?? ''))
        return undefined;
      throw error;
    }
    if (!isUnder(real, this.real)) throw new Error(refusal);
    return real;
  }
}
