// The package that `npm pack` makes, installed without Lua's engine. It runs with the tests in test/install.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { install, publicFolder, run } from '../../install/installed.js';

test('without the optional packages, it names the one that a script needs', async (t) => {
  const folder = publicFolder();
  const packed = await run('.', ['npm', 'pack', '--json', '--pack-destination', folder]);
  const [{ filename }] = JSON.parse(packed);
  const lean = await install(['--omit=optional', join(folder, filename)]);
  const command = [join(lean, 'pillion')];
  writeFileSync(join(folder, 'lua.yaml'), 'lua_scripts: [{ name: a, source: "x = 1" }]');
  const { stderr } = await t.throwsAsync(run(folder, [...command, 'check', 'lua.yaml']));
  t.regex(stderr, /needs the optional package "wasmoon"/);
});
