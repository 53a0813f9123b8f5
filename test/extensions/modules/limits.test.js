// A module just past its limits is refused by a real sidecar.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { startCapped, times } from '#support/capped.js';
import { scratchFile, scratchFolder } from '#support/files.js';

const MIB = 2 ** 20;

test('a module has at most 256 files, of 8 MiB each', async (t) => {
  const folder = scratchFolder(t);
  const write = (name, text) => writeFileSync(join(folder, name), text);
  for (let at = 0; at < 256; at++) write(`${at}.js`, 'export default {};');
  write('many.js', `${times(256, (at) => `import './${at}.js';`).join('\n')}\nexport default {};`);
  write('large.js', ' '.repeat(8 * MIB + 1));
  const modules = ['many', 'large'].map((name) => ({ name, file: join(folder, `${name}.js`) }));
  const file = scratchFile(t, JSON.stringify({ modules }));
  const sidecar = startCapped(t, [
    'run',
    '--admin',
    'off',
    '--module-dir',
    folder,
    '--config',
    file,
  ]);
  t.is(await sidecar.exited, 1);
  t.regex(sidecar.output(), /modules\[many].*at most 256 files/);
  t.regex(sidecar.output(), /modules\[large].*larger than 8388608/);
});
