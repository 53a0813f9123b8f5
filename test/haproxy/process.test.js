import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import net from 'node:net';
import { dirname, join } from 'node:path';
import { text } from 'node:stream/consumers';
import test from 'ava';
import { testOnEachDriver } from '#support/engine.js';
import { scratchFile, scratchFolder } from '#support/files.js';
import { freePort, listen, send, startOrigin } from '#support/origin.js';
import { pillion, startPillion } from '#support/process.js';

const testAsRoot = process.getuid() === 0 ? test : test.skip;

function config(t, { global = '', bind = '127.0.0.1:0', says = 'ok', rest = '' }) {
  const reply = `http-request return content-type text/plain lf-string "${says}"`;
  return scratchFile(
    t,
    `global\n${global}\nlisten in\n mode http\n timeout client 1m\n bind ${bind}\n${rest || reply}\n`,
    'a.cfg',
  );
}

async function start(t, args, env) {
  const proxy = startPillion(t, args, env);
  await proxy.printed(/sidecar: started/);
  return { ...proxy, port: Number(/listening on \S+:(\d+)\n/.exec(proxy.output())?.[1]) };
}

/** A process with a pid file, whose id is read before anything can overwrite it. */
async function startOld(t, file, env) {
  const pidFile = join(dirname(file), 'pid');
  const proxy = await start(t, ['-f', file, '-p', pidFile], env);
  return { ...proxy, pid: readFileSync(pidFile, 'utf8') };
}

function endDaemonAfter(t, pidFile) {
  const pid = Number(readFileSync(pidFile, 'utf8'));
  t.teardown(() => process.kill(pid, 'SIGKILL'));
  return pid;
}

const bodyAt = async (port, options) => (await send(port, options)).body;

test('-C and -- find files, and -dW minds warnings but not notes', async (t) => {
  const folder = dirname(config(t, { global: 'nbthread 2\n.notice hello\n.diag look' }));
  const checked = await pillion('-c', '-V', '-dW', '-dD', '-C', folder, '--', 'a.cfg');
  t.like(checked, { code: 0, stdout: 'Configuration file is valid\n' });
  t.regex(checked.stderr, /hello.*look.*nbthread/s);
  t.like(await pillion('-q', '-c', '-f', folder), { code: 0, stderr: '' });
  const strict = await pillion('-c', '-f', config(t, { global: 'zero-warning\n.warning mind' }));
  t.is(strict.code, 1);
  t.regex(strict.stderr, /a.cfg:3 {2}mind/);
});

test('flags that cannot be honoured are refused', async (t) => {
  t.regex((await pillion('-f', 'a.cfg', '-sf', '0')).stderr, /"0" is not a process id/);
  t.regex((await pillion('-z', 'socket')).stderr, /-z is not supported/);
  t.regex(
    (await pillion('-c', '-f', config(t, { global: 'user no-such-one' }))).stderr,
    /a.cfg:2 .* no user/,
  );
});

test('-cc expands variables, and -vv lists what it finds', async (t) => {
  t.is(
    (await pillion('-L', 'east', '-W', '-cc', 'streq("$HAPROXY_LOCALPEER$HAPROXY_MWORKER",east1)'))
      .code,
    0,
  );
  t.regex((await pillion('-vv')).stdout, /\+PCRE2/);
});

test('every reading starts from the environment that the process was given', async (t) => {
  const file = config(t, { global: 'setenv WORD "${WORD}b"', says: '$WORD' });
  const proxy = await start(t, ['-f', file], { WORD: 'a' });
  t.is(await bodyAt(proxy.port), 'ab');
  writeFileSync(file, readFileSync(file, 'utf8').replace('}b', '}c'));
  proxy.signal('SIGHUP');
  await proxy.printed(/are applied/);
  t.is(await bodyAt(proxy.port), 'ac');
});

test('-D ends once the daemon serves, or with its errors', async (t) => {
  const pidFile = join(scratchFolder(t), 'pid');
  const port = await freePort();
  const file = config(t, { global: `pidfile ${pidFile}`, bind: `127.0.0.1:${port}` });
  t.like(await pillion('-D', '-f', file), { code: 0, stderr: '' });
  const pid = endDaemonAfter(t, pidFile);
  t.is(await bodyAt(port), 'ok');
  const second = await pillion('-D', '-dR', '-f', file);
  t.is(second.code, 1);
  t.regex(second.stderr, /a.cfg:6 .*in use/);
  t.is(Number(readFileSync(pidFile, 'utf8')), pid);
});

test('a daemon keeps the sockets that it inherits', async (t) => {
  const server = net.createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  const file = config(t, { global: 'daemon', bind: 'fd@3' });
  const pidFile = join(dirname(file), 'pid');
  const stdio = ['ignore', 'ignore', 'inherit', server._handle.fd];
  const command = spawn(process.execPath, ['bin/pillion.js', '-f', file, '-p', pidFile], { stdio });
  server.close();
  t.deepEqual(await once(command, 'exit'), [0, null]);
  endDaemonAfter(t, pidFile);
  t.is(await bodyAt(port), 'ok');
});

testOnEachDriver(
  '-sf takes ports and socket files over, while old streams finish',
  async (t, io) => {
    let arrived;
    const held = new Promise((resolve) => (arrived = resolve));
    const origin = await startOrigin(t, (_, response) => arrived(response));
    const folder = scratchFolder(t);
    const port = await freePort();
    const shared = { global: `stats socket ${folder}/cli`, bind: `127.0.0.1:${port},${folder}/in` };
    const env = { PILLION_IO: io };
    const old = await startOld(
      t,
      config(t, { ...shared, rest: `server a ${origin.address}` }),
      env,
    );
    const slow = bodyAt(port);
    const response = await held;
    await start(t, ['-f', config(t, { ...shared, says: 'new' }), '-sf', old.pid], env);
    await old.printed(/stopping softly/);
    response.end('old');
    t.is(await slow, 'old');
    t.is(await old.exited, 0);
    t.notRegex(old.output(), /paused/);
    t.is(await bodyAt(port), 'new');
    t.deepEqual(readdirSync(folder), ['cli', 'in']);
    t.is(await bodyAt(0, { socketPath: `${folder}/in` }), 'new');
    t.regex(await text(net.connect(`${folder}/cli`).end('show info\n')), /Pid/);
  },
);

testOnEachDriver('a takeover that fails gives everything back', async (t, io) => {
  const taken = net.createServer();
  await listen(t, taken);
  const socketPath = join(scratchFolder(t), 'in');
  const port = await freePort();
  const bind = `127.0.0.1:${port},${socketPath}`;
  const old = await startOld(t, config(t, { bind, says: 'old' }), { PILLION_IO: io });
  const file = config(t, { bind: `${bind},127.0.0.1:${taken.address().port}` });
  t.is((await pillion('-f', file, '-st', old.pid)).code, 1);
  await old.printed(/paused listening.*resumed listening/s);
  t.is(await bodyAt(port), 'old');
  t.is(await bodyAt(0, { socketPath }), 'old');
  await start(t, ['-f', config(t, { bind }), '-st', old.pid]);
  t.is(await old.exited, 0);
});

test('grace keeps accepting after SIGUSR1, until SIGTERM', async (t) => {
  const proxy = await start(t, ['-f', config(t, { global: 'grace 1h' })]);
  proxy.signal('SIGUSR1');
  await proxy.printed(/stopping softly/);
  t.is(await bodyAt(proxy.port), 'ok');
  t.is(await proxy.stop(), 0);
});

test('hard-stop-after ends the streams that are left', async (t) => {
  const origin = await startOrigin(t, () => proxy.signal('SIGUSR1'));
  const file = config(t, { global: 'hard-stop-after 1ms', rest: `server a ${origin.address}` });
  const proxy = await start(t, ['-f', file]);
  await t.throwsAsync(send(proxy.port), { code: 'ECONNRESET' });
  t.is(await proxy.exited, 0);
});

testAsRoot('privileges go after binding, and socket files get their owners', async (t) => {
  const folder = scratchFolder(t);
  const global = `uid 4001\ngid 4002\nunix-bind uid 4003\nstats socket ${folder}/cli group root uid 4004`;
  const proxy = await startOld(t, config(t, { global, bind: `127.0.0.1:0,${folder}/in` }));
  const status = readFileSync(`/proc/${Number(proxy.pid)}/status`, 'utf8');
  t.regex(status, /Uid:(\t4001){4}\nGid:(\t4002){4}\n.*Groups:\s*\n/s);
  t.deepEqual(
    ['in', 'cli'].map((name) => statSync(join(folder, name)).uid),
    [4003, 4004],
  );
  t.is(await bodyAt(proxy.port), 'ok');
  t.is(await proxy.stop('SIGUSR1'), 0);
});
