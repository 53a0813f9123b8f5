// Follows docs/start.md as a reader would, on free ports.
import { execFile } from 'node:child_process';
import { readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { promisify } from 'node:util';
import test from 'ava';
import { scratchFolder } from '#support/files.js';
import { freePort, send } from '#support/origin.js';
import { startProgram } from '#support/process.js';
import { until } from '#support/wire.js';

test('each command of the first page prints what the page shows', async (t) => {
  const ports = {};
  for (const port of [8081, 9901, 9902, 15006, 18000]) ports[port] = await freePort();
  const page = readFileSync('docs/start.md', 'utf8').replace(
    /\b\d{4,5}\b/g,
    (port) => ports[port] ?? port,
  );
  const blocks = (language) => page.match(RegExp(`(?<=\`\`\`${language}\\n)[^]*?(?=\`\`\`)`, 'g'));
  const folder = scratchFolder(t);
  writeFileSync(join(folder, 'mesh.yaml'), blocks('yaml')[0]);
  symlinkSync(resolve('bin/pillion.js'), join(folder, 'pillion'));
  const shell = (line) => ['sh', '-c', `cd "$0" && PATH="$0:$PATH" exec ${line}`, folder];

  const steps = blocks('console').join('').split(/^\$ /m).slice(1);
  t.true(steps.length > 10);
  let latest;
  for (const [line, ...shown] of steps.map((step) => step.trimEnd().split('\n'))) {
    if (line.endsWith('&')) {
      latest = startProgram(t, shell(line.slice(0, -1)));
      await until(() => send(ports[8081]).catch(() => false));
      continue;
    }
    const [program, ...args] = shell(line);
    const printed = (await promisify(execFile)(program, args)).stdout.split('\n');
    for (const text of shown) t.true(printed.includes(text), `${line}\n${printed.join('\n')}`);
    if (line.endsWith('/quit')) t.is(await latest.exited, 0);
  }
});
