// Notices when configuration files change.
//
// It compares what stat() says through any symlinks, so a rename over a file, a swapped link (as
// with a Kubernetes ConfigMap) and a replaced folder all count, on any file system.
import { stat } from 'node:fs/promises';
import { filesAt } from './files.js';

const POLL_INTERVAL = 500;
/** A change must have stood this long, so that a file is not read while it is being written. */
const QUIET_TIME = 100;

async function fingerprint(paths: readonly string[]): Promise<string> {
  const files = await Promise.all(paths.map((path) => filesAt(path).catch(() => [path])));
  const marks = files.flat().map(async (file) => {
    const status = await stat(file).catch(() => null);
    return status?.isFile()
      ? [file, status.ino, status.size, status.mtimeMs, status.ctimeMs]
      : [file];
  });
  return JSON.stringify(await Promise.all(marks));
}

export interface Watcher {
  close(): void;
}

/** Start it before the first read of the files, so that no change falls between the two. */
export async function watchFiles(
  paths: readonly string[],
  onChange: () => Promise<unknown>,
): Promise<Watcher> {
  let reported = await fingerprint(paths);
  let seen = reported;
  let closed = false;
  const poll = async (): Promise<void> => {
    const before = seen;
    seen = await fingerprint(paths);
    if (seen === before && seen !== reported && !closed) {
      reported = seen;
      await onChange();
    }
    if (!closed) timer = setTimeout(poll, seen === reported ? POLL_INTERVAL : QUIET_TIME).unref();
  };
  let timer = setTimeout(poll, POLL_INTERVAL).unref();
  return {
    close() {
      closed = true;
      clearTimeout(timer);
    },
  };
}
