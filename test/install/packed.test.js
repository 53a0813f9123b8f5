// The package that `npm pack` makes, as users would install and run it.
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import test from 'ava';
import { doMainJob, install, publicFolder, run } from './installed.js';

const NOBODY = 65534;
const folder = publicFolder();
const [{ filename }] = JSON.parse(
  await run('.', ['npm', 'pack', '--json', '--pack-destination', folder]),
);
const tarball = join(folder, filename);
// With no script run and no compiler, the addon must be in the package.
const [global, lean] = await Promise.all([
  install(['--global', '--ignore-scripts', tarball], { CC: 'absent' }),
  install(['--omit=optional', tarball]),
]);
const pillion = join(global, 'pillion');

test('it does its job for a user who is not root', async (t) => {
  const drop = ['setpriv', `--reuid=${NOBODY}`, `--regid=${NOBODY}`, '--clear-groups'];
  const asUser = process.getuid() === 0 ? drop : [];
  t.not(await run(folder, [...asUser, 'id', '-u']), '0\n');
  await doMainJob(t, [...asUser, pillion]);
});

test('it does its job without the optional packages', async (t) => {
  const command = [join(lean, 'pillion')];
  await doMainJob(t, command);
});

test('it does its job on Node 24, on both drivers', async (t) => {
  const node = join(await install(['node@24']), 'node');
  t.regex(await run(folder, [node, '--version']), /^v24\./);
  await doMainJob(t, [node, pillion]);
  await doMainJob(t, ['env', 'PILLION_IO=node', node, pillion], 'node');
});

test('it has the schema that it prints', async (t) => {
  const path = createRequire(join(lean, 'pillion')).resolve('pillion/schema.json');
  const printed = await run(folder, [pillion, 'schema']);
  t.is(printed, readFileSync(path, 'utf8'));
  t.truthy(JSON.parse(printed).definitions.Listener);
});
