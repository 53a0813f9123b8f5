import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { statSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import test from 'ava';
import { parseLevels } from '#sidecar/base/diagnostics.js';
import { startCli } from '#sidecar/haproxy/cli/socket.js';
import { startWithCli } from '#support/cli.js';
import { ManualClock } from '#support/manual-clock.js';
import { pillion } from '#support/process.js';
import { until } from '#support/wire.js';

test('joined commands all run however the bytes arrive, and the prompt keeps the connection', async (t) => {
  const client = (await startWithCli(t)).connect();
  for (const byte of 'show backend;echo a\\;b\\ \\ c;prompt\r\n')
    await new Promise((resolve) => client.socket.write(byte, resolve));
  t.is(await client.through('> '), '# name\napp\n\na;b  c\n\n\n> ');
  t.regex(
    await client.write('shw backend\nquit; echo late\n').rest(),
    /^Unknown command: 'shw', .*\n {2}show backend .*\n {2}help .*\n.*\n.*\n\n> $/,
  );
});

test('the prompt has a silent mode, a timed one, and one for payloads', async (t) => {
  const { ask } = await startWithCli(t);
  t.is(await ask('prompt i\necho a\nprompt n\necho b'), '\na\n\n\n');
  t.regex(await ask('prompt timed\nquit'), /^\n\[0:00:\d\d:\d\d]> $/);
  t.is(await ask('prompt\necho <<\nx\n\nquit'), '\n> + + \n\n> ');
});

test('an oversized line or payload, and a payload cut short, run nothing', async (t) => {
  const { ask, connect, engine } = await startWithCli(t);
  t.regex(await ask('x'.repeat(20_000)), /^The line is longer than/);
  const line = 'disable server app/s0; add map m <<\n';
  t.regex(await ask(line + `${'x'.repeat(999)}\n`.repeat(1100)), /^The payload is longer than/);
  const client = connect();
  client.socket.end(`${line}a b\n`);
  t.regex(await client.rest(), /^The payload has no end/);
  t.true(engine.clusters.live('app').servers.get('s0').up);
});

test('a level can only fall, takes the modes with it, and limits help', async (t) => {
  const { ask } = await startWithCli(t);
  t.is(await ask('expert-mode on; expert-mode'), '\nexpert-mode is ON\n\n');
  t.is(await ask('user; operator; show cli level'), '\nPermission denied\n\nuser\n\n');
  for (const command of [
    'disable server app/s0',
    'clear counters all',
    'wait 1 srv-removable app/s0',
    'add backend b',
  ])
    t.is(await ask(`operator; ${command}`), '\nPermission denied\n\n');
  for (const command of ['show env', 'show sess', 'show errors', 'clear map m', 'get var proc.a'])
    t.is(await ask(`user; ${command}`), '\nPermission denied\n\n');
  t.regex(await ask('help del se'), /:\n {2}del server .*\n\n$/);
  t.notRegex(await ask('operator; help'), /del server/);
});

test('messages can carry their severity, and data never does', async (t) => {
  const { ask } = await startWithCli(t);
  t.is(
    await ask(
      'set severity-output number; show cli level; show backend; set severity-output string; get weight app/x',
    ),
    '\n[6]: admin\n\n# name\napp\n\n\n[err]: No such server.\n\n',
  );
});

test('a silent client is dropped after its own timeout, without its half-sent line', async (t) => {
  const clock = new ManualClock();
  const { connect, engine } = await startWithCli(t, { clock });
  const client = connect().write('prompt; set timeout cli 60\ndisable server app/s0');
  await client.through('> ');
  await until(() => {
    clock.advance(1000);
    return client.ending !== null;
  });
  t.true(clock.now >= 60_000);
  t.true(engine.clusters.live('app').servers.get('s0').up);
});

test('a wait ends when its client leaves, and what follows it does not run', async (t) => {
  const { connect, ask } = await startWithCli(t);
  // As many as the socket takes, so that no other is served until one has ended.
  for (let count = 0; count < 10; count++) {
    const client = connect().write('echo in; wait 1h; disable server app/s0\n');
    await client.through('in\n\n');
    await once(client.socket.destroy(), 'close');
  }
  await until(async () => (await ask('wait 30')) === 'Done.\n\n');
  t.regex(await ask('show stat'), /no check/);
});

test('variables of the process are set from expressions and formats', async (t) => {
  const { ask } = await startWithCli(t);
  await ask('set var proc.n int(2),add(3); set var proc.s fmt n\\ is\\ %[var(proc.n)]');
  t.is(
    await ask('get var proc.n; get var proc.s'),
    'proc.n: type=sint value=<5>\n\nproc.s: type=str value=<n is 5>\n\n',
  );
  t.regex(await ask('set var proc.p path'), /needs a stream/);
  t.regex(await ask('set var txn.a int(1)'), /not a variable of the process/);
  t.is(await ask('get var proc.p'), 'Variable not found.\n\n');
});

test('diagnostics have a level for each part', async (t) => {
  const { ask, engine, messages } = await startWithCli(t);
  const heard = () => {
    messages.length = 0;
    for (const part of ['xds', 'net']) engine.diagnostics.debug(part, 'x');
    return messages.join();
  };
  await ask('set log-level xds debug');
  t.is(heard(), 'debug xds: x');
  t.regex(
    await ask('set log-level warn; show log-level'),
    /^\* warn$[^]*^net warn$[^]*^xds debug$/m,
  );
  await ask('set log-level xds default');
  t.is(heard(), '');
  t.regex(await ask('set log-level xsd debug'), /"xsd" is not supported/);
  t.deepEqual(parseLevels('warn,xds=debug'), { level: 'warn', parts: new Map([['xds', 'debug']]) });
  t.throws(() => parseLevels('xsd=debug'), { message: /not a part/ });
});

test('pillion ctl reaches a private file or a TCP socket, and says why it cannot', async (t) => {
  const { path, engine } = await startWithCli(t);
  t.is(statSync(path).mode & 0o777, 0o600);
  t.is(
    (await pillion('ctl', '--cli-socket', path, 'wait 600; show cli level')).stdout,
    'Done.\n\nadmin\n\n',
  );
  const tcp = await startCli(engine, { address: '127.0.0.1:0', level: 'user' });
  t.teardown(() => tcp.close());
  t.is(
    (await pillion('ctl', '--cli-socket', tcp.address, 'show', 'cli', 'sockets')).stdout,
    `# socket lvl processes\nipv4@${tcp.address} user all\n\n`,
  );
  const { code, stderr } = await pillion('ctl', '--cli-socket', `${path}x`, 'help');
  t.is(code, 1);
  t.regex(stderr, /cannot connect to .*clix: there is no such socket/);
});

test('pillion ctl sends standard input as the payload, blank lines and all', async (t) => {
  const { path, push, ask } = await startWithCli(t);
  await push({ patternSets: [{ name: 'list' }] });
  const program = fileURLToPath(new URL('../../../bin/pillion.js', import.meta.url));
  const running = promisify(execFile)(process.execPath, [
    program,
    'ctl',
    '--cli-socket',
    path,
    'add acl list <<',
  ]);
  running.child.stdin.end('a\n\nb');
  await running;
  t.is(await ask('show acl list'), '0x1 a\n0x2 b\n\n');
});
