// A deleted module stays for the streams that began before it.
import test from 'ava';
import { scratchFile } from '#support/files.js';
import { startPaused } from '#support/paused.js';

test('a paused request still meets the deleted module of its route', async (t) => {
  const source = `export default { filter: { onResponse(s) { s.response.headers.set('x-m', '1'); } } };`;
  const file = scratchFile(t, source, 'm.js');
  const listener = { routes: [{ cluster: 'blue', filters: [{ module: { name: 'm' } }] }] };
  const more = { modules: [{ name: 'm', file }] };
  const options = { moduleFolders: [file.replace(/\/m\.js$/, '')] };
  const { become, finish } = await startPaused(t, listener, more, options);
  await become('green');
  t.like(await finish(), { status: 200, headers: { 'x-m': '1' } });
});
