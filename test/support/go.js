// Builds the Go programs that tests run.
import { execFile } from 'node:child_process';
import { basename, resolve } from 'node:path';
import { promisify } from 'node:util';

const builds = new Map();

/** Resolves to the program's path. Go leaves one that is up to date alone, so test files can share it. */
export function buildGo(folder) {
  const program = resolve('.cache', basename(folder));
  if (!builds.has(folder)) {
    const args = ['build', '-buildvcs=false', '-o', program, '.'];
    builds.set(folder, promisify(execFile)('go', args, { cwd: folder }));
  }
  return builds.get(folder).then(() => program);
}
