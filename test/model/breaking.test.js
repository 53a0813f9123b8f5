// The check against the released protos lets additions through, and nothing that breaks a user.
import { execFile } from 'node:child_process';
import { cpSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import test from 'ava';
import { scratchFolder } from '#support/files.js';

const FIELD = 'repeated string node_ids = 1;';

/** Runs the check on a copy of the protos in which FIELD is replaced. */
function checkWith(t, replacement) {
  const cwd = scratchFolder(t);
  for (const name of ['proto', 'buf.yaml', 'package.json', '.ci'])
    cpSync(name, join(cwd, name), { recursive: true });
  symlinkSync(resolve('node_modules'), join(cwd, 'node_modules'));
  const file = join(cwd, 'proto/pillion/v1/control.proto');
  const text = readFileSync(file, 'utf8');
  t.true(text.includes(FIELD));
  writeFileSync(file, text.replace(FIELD, replacement));
  return new Promise((done) => {
    execFile('npm', ['run', '--silent', 'check:breaking'], { cwd }, (error, stdout, stderr) =>
      done({ passed: error === null, output: stdout + stderr }),
    );
  });
}

test('a new field passes', async (t) => {
  t.deepEqual(await checkWith(t, `${FIELD} string added = 999;`), { passed: true, output: '' });
});

for (const [change, replacement, message] of [
  ['deleted', '', /"node_ids" on message "Selector" was deleted/],
  ['renamed', 'repeated string nodes = 1;', /changed name from "node_ids" to "nodes"/],
  ['retyped', 'repeated uint32 node_ids = 1;', /changed type from "string" to "uint32"/],
]) {
  test(`a ${change} field fails`, async (t) => {
    const { passed, output } = await checkWith(t, replacement);
    t.false(passed);
    t.regex(output, message);
  });
}
