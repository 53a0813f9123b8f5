import net from 'node:net';
import test from 'ava';
import { rowsOf, startWithCli } from '#support/cli.js';
import { freePort, send } from '#support/origin.js';
import { GET, Peer } from '#support/wire.js';

test('a disabled frontend keeps its connections, and takes new ones once enabled', async (t) => {
  const fixed = await freePort();
  const binds = [{ address: '127.0.0.1:0' }, { address: `127.0.0.1:${fixed}` }];
  const { ask, port } = await startWithCli(t, { listener: { binds } });
  const client = new Peer(net.connect(fixed, '127.0.0.1')).write(GET);
  await client.through('\r\n\r\na');
  t.is(await ask('disable frontend in'), '\n');
  t.regex(await ask('disable frontend in'), /already paused/);
  t.like(rowsOf(await ask('show stat'))[0], { svname: 'FRONTEND', status: 'PAUSED' });
  await t.throwsAsync(send(fixed), { code: 'ECONNREFUSED' });
  await t.throwsAsync(send(port), { code: 'ECONNRESET' });
  t.is(await client.write(GET).status(), 200);
  t.is(await ask('enable frontend in'), '\n');
  for (const one of [port, fixed]) t.like(await send(one), { body: 'a' });
  t.is(await ask('shutdown frontend in'), '\n');
  await t.throwsAsync(send(port), { code: 'ECONNREFUSED' });
  t.regex(await ask('enable frontend in'), /No such frontend/);
});
