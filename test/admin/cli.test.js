import { once } from 'node:events';
import { statSync } from 'node:fs';
import net from 'node:net';
import { join } from 'node:path';
import test from 'ava';
import { startCli } from '#sidecar/admin/cli/socket.js';
import { startProxy } from '#support/engine.js';
import { scratchFolder } from '#support/files.js';
import { send, startOrigin } from '#support/origin.js';
import { pillion } from '#support/process.js';
import { Peer } from '#support/wire.js';

async function start(t, handler = 'a', level = 'admin') {
  const origin = await startOrigin(t, handler);
  const proxy = await startProxy(t, [origin.address]);
  const path = join(scratchFolder(t), 'cli');
  const cli = await startCli(proxy.engine, { address: `unix:${path}`, level });
  t.teardown(() => cli.close());
  const connect = () => new Peer(net.connect(path));
  return { ...proxy, origin, path, connect, ask: (line) => connect().write(`${line}\n`).rest() };
}

test('an added server starts in maintenance', async (t) => {
  const { ask, port } = await start(t);
  t.is(
    await ask(`add server app/b ${(await startOrigin(t, 'b')).address}; disable server app/s0`),
    'New server registered.\n\n\n',
  );
  t.is((await send(port)).status, 503);
  await ask('set server app/b state ready');
  t.is((await send(port)).body, 'b');
});

test('del server refuses a busy server, and wait ends on its deadline or on the drain', async (t) => {
  const { ask, port, origin } = await start(t, () => {});
  const answer = send(port);
  const [, response] = await once(origin.server, 'request');
  t.regex(await ask('del server app/s0'), /^Only servers in maintenance/);
  t.regex(
    await ask('disable server app/s0; del server app/s0; wait 1 srv-removable app/s0'),
    /still has connections.*\n\nWait delay expired/,
  );
  const removal = ask('wait 60s srv-removable app/s0; del server app/s0');
  response.end('done');
  t.is((await answer).body, 'done');
  t.is(await removal, 'Done.\n\nServer deleted.\n\n');
});

test('joined commands all run however the bytes arrive, and the prompt keeps the connection', async (t) => {
  const client = (await start(t)).connect();
  for (const byte of 'show backend;show backend;prompt\n')
    await new Promise((resolve) => client.socket.write(byte, resolve));
  t.is(await client.through('> '), '# name\napp\n\n# name\napp\n\n\n> ');
  t.regex(
    await client.write('shw backend\nquit\n').rest(),
    /^unknown or unsupported keyword "shw".*\n\n> \n$/,
  );
});

test('an oversized line and a level too low get errors', async (t) => {
  const { ask } = await start(t, 'a', 'operator');
  t.regex(await ask('x'.repeat(20_000)), /^The line is longer than/);
  t.is(await ask('disable server app/s0'), 'Permission denied\n\n');
});

test('pillion ctl shows the counters, over a private socket', async (t) => {
  const { path, port } = await start(t);
  await send(port);
  const [titles, ...rows] = (await pillion('ctl', '--cli-socket', path, 'show stat')).stdout
    .trim()
    .split('\n')
    .map((line) => line.split(','));
  const columns = ['svname', 'stot', 'status', 'hrsp_2xx'].map((title) => titles.indexOf(title));
  t.deepEqual(
    rows.map((row) => columns.map((column) => row[column]).join()),
    ['FRONTEND,1,OPEN,1', 's0,1,no check,1', 'BACKEND,1,UP,1'],
  );
  t.is(statSync(path).mode & 0o777, 0o600);
});
