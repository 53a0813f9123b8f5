// Builds the Go programs that tests run.
import { execFile } from 'node:child_process';
import { basename, resolve } from 'node:path';
import { promisify } from 'node:util';
import test from 'ava';

const builds = new Map();

/** Resolves to the program's path. Test files run at once, so each has its own copy. */
export function buildGo(folder) {
  const program = resolve('.cache/go', basename(test.meta.file, '.test.js'), basename(folder));
  if (!builds.has(folder)) {
    const args = ['build', '-buildvcs=false', '-o', program, '.'];
    builds.set(folder, promisify(execFile)('go', args, { cwd: folder }));
  }
  return builds.get(folder).then(() => program);
}
