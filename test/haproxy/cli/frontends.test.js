import net from 'node:net';
import { join } from 'node:path';
import test from 'ava';
import { clientOf, rowsOf, startWithCli } from '#support/cli.js';
import { DRIVERS } from '#support/engine.js';
import { scratchFile, scratchFolder } from '#support/files.js';
import { freePort, send, startOrigin } from '#support/origin.js';
import { startSidecar } from '#support/process.js';
import { GET, Peer, until } from '#support/wire.js';
import { meshOf, startWorkers } from '#support/workers.js';

test('a disabled frontend keeps its connections, and takes new ones once enabled', async (t) => {
  const fixed = await freePort();
  const binds = [{ address: '127.0.0.1:0' }, { address: `127.0.0.1:${fixed}` }];
  const { ask, port } = await startWithCli(t, { listener: { binds } });
  const client = new Peer(net.connect(fixed, '127.0.0.1')).write(GET);
  await client.through('\r\n\r\na');
  t.is(await ask('disable frontend in'), '\n');
  t.regex(await ask('disable frontend in'), /already disabled/);
  t.like(rowsOf(await ask('show stat'))[0], { svname: 'FRONTEND', status: 'PAUSED' });
  await t.throwsAsync(send(fixed), { code: 'ECONNREFUSED' });
  await t.throwsAsync(send(port), { code: 'ECONNRESET' });
  t.is(await client.write(GET).status(), 200);
  t.is(await ask('enable frontend in'), '\n');
  for (const one of [port, fixed]) t.like(await send(one), { body: 'a' });
  t.is(await ask('shutdown frontend in'), '\n');
  await t.throwsAsync(send(port), { code: 'ECONNREFUSED' });
  t.regex(await ask('enable frontend in'), /previously shut down/);
});

(DRIVERS.includes('native') ? test : test.skip)(
  'workers let go of its address, and all come back',
  async (t) => {
    const binds = [{ address: `127.0.0.1:${await freePort()}` }];
    const origin = await startOrigin(t);
    const { ask, port, each } = await startWorkers(
      t,
      meshOf([origin.address], { listener: { binds } }),
    );
    await ask('disable frontend in');
    await until(() =>
      send(port).then(
        () => false,
        ({ code }) => code === 'ECONNREFUSED',
      ),
    );
    await ask('enable frontend in');
    t.is((await each()).length, 2);
  },
);

test('a stats socket can start with a form of severity', async (t) => {
  const path = join(scratchFolder(t), 'cli');
  const text = `global\n stats socket ${path} level admin severity-output string\nbackend b\n`;
  await startSidecar(t, ['--config', scratchFile(t, text, 'haproxy.cfg')]);
  t.regex(await clientOf(path).ask('disable frontend none'), /^\[err]: No such frontend/);
});
