// Writes the pid file.
import { closeSync, constants, openSync, writeSync } from 'node:fs';
import { messageOf } from '../../base/diagnostics.js';

/** Never through a link, which somebody may have left there for root. */
export function writePid(file: string): void {
  const { O_WRONLY, O_CREAT, O_TRUNC, O_NOFOLLOW } = constants;
  try {
    const fd = openSync(file, O_WRONLY | O_CREAT | O_TRUNC | O_NOFOLLOW, 0o644);
    writeSync(fd, `${process.pid}\n`);
    closeSync(fd);
  } catch (error) {
    throw new Error(`cannot write ${file}: ${messageOf(error)}`, { cause: error });
  }
}
