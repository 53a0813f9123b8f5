// A real `pillion check` accepts a secret at ACME's limit, and refuses one just past it.
import test from 'ava';
import { startCapped, times } from '#support/capped.js';
import { scratchFile } from '#support/files.js';

async function check(t, count) {
  const acme = { directory: 'https://127.0.0.1:1/', domains: times(count, (at) => `d${at}.test`) };
  const config = JSON.stringify({ secrets: [{ name: 'domains', acme }] });
  const command = startCapped(t, ['check', '--partial', scratchFile(t, config, 'mesh.json')]);
  return { code: await command.exited, output: command.output() };
}

test('a certificate may have 100 names', async (t) => {
  const { code, output } = await check(t, 100);
  t.is(code, 0, output);
});

test('one name more is refused, with its place and the limit', async (t) => {
  const { code, output } = await check(t, 101);
  t.is(code, 1);
  t.regex(output, /json:1:\d+ +\w+\[domains].*\b100\b/);
});
