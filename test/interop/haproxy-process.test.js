// What needs root: `chroot`, and wildcard binds in a network namespace of the test's own.
import { OtlpReceiver } from '#support/otlp.js';
import { Peer, until } from '#support/wire.js';
import { execFileSync } from 'node:child_process';
import { chmodSync, mkdirSync, readdirSync, readlinkSync, statSync, writeFileSync } from 'node:fs';
import http2 from 'node:http2';
import { once } from 'node:events';
import net from 'node:net';
import { join } from 'node:path';
import test from 'ava';
import { clientOf } from '#support/cli.js';
import { createNetwork } from '#support/namespaces.js';
import { freePort, listen, send, startOrigin } from '#support/origin.js';
import { pillion, startPillion, startProgram } from '#support/process.js';
import { writeFiles } from '#support/tls-files.js';

const PILLION = [process.execPath, 'bin/pillion.js'];
const DEFAULTS = `defaults
  mode http
  timeout client 10s
  timeout server 10s
  timeout connect 10s`;

const fileOf = (t, text) => join(writeFiles(t, { 'haproxy.cfg': `${text}\n` }), 'haproxy.cfg');

function makeJail(t) {
  const jail = writeFiles(t, {});
  mkdirSync(join(jail, 'dev'));
  chmodSync(jail, 0o755);
  return jail;
}

async function startJailed(t, jail, { global = '', front = '', args = [], env } = {}) {
  const origin = await startOrigin(t, 'a');
  const folder = writeFiles(t, {
    'a.lua': 'core.register_fetches("hi", function() return "hi" end)',
  });
  const file = fileOf(
    t,
    `global
  chroot ${jail}
  user nobody
  stats socket ${folder}/cli level admin
  lua-load ${folder}/a.lua
  ${global}
${DEFAULTS}
frontend in
  bind 127.0.0.1:0
  ${front}
  stats uri /stats
  http-request use-service prometheus-exporter if { path /metrics }
  http-response set-header x-said %[lua.hi],%[date(0),ltime(%z)]
  default_backend app
backend app
  server a ${origin.address.replace('127.0.0.1', 'localhost')}`,
  );
  const proxy = startPillion(t, ['-f', file, ...args], env);
  const port = Number((await proxy.printed(/in is listening on \S+:(\d+)/))[1]);
  await proxy.printed(/started as/);
  return { ...proxy, port, ...clientOf(join(folder, 'cli')) };
}

test('a jailed process has no way out, and all that loads lazily still works', async (t) => {
  const jail = makeJail(t);
  const env = { TZ: 'Asia/Tokyo' };
  const { pid, port, ask, output } = await startJailed(t, jail, { env, args: ['-m', '900'] });
  t.is(readlinkSync(`/proc/${pid}/root`), jail);
  t.is(readlinkSync(`/proc/${pid}/cwd`), jail);
  const isFolder = (fd) =>
    statSync(`/proc/${pid}/fd/${fd}`, { throwIfNoEntry: false })?.isDirectory();
  t.deepEqual(readdirSync(`/proc/${pid}/fd`).filter(isFolder), []);

  t.is((await send(port)).headers['x-said'], 'hi,+0900');
  for (const path of ['/stats', '/metrics']) t.is((await send(port, { path })).status, 200);
  const session = http2.connect(`http://127.0.0.1:${port}`);
  t.teardown(() => session.destroy());
  t.is((await once(session.request().end(), 'response'))[0][':status'], 200);
  t.regex(await ask('show info'), /^Version: \d/m);
  t.regex(await ask('add server app/b 127.0.0.1:1 ssl verify none check'), /New server/);
  await ask('set var proc.a str(abc),regsub(b,x),xxh32');
  t.regex(await ask('get var proc.a'), /type=sint/);
  t.notRegex(output(), / error /);
});

test('a jailed process says at its start that it cannot reload, and serves on if asked to', async (t) => {
  const proxy = await startJailed(t, 'auto');
  t.regex(readlinkSync(`/proc/${proxy.pid}/root`), /\(deleted\)$/);
  t.regex(proxy.output(), /warn.*no file can be read again/);
  proxy.signal('SIGUSR2');
  await proxy.printed(/error.*no file can be read again/);
  t.is((await send(proxy.port)).status, 200);
});

test('under -W a master stays outside the jail, and replaces its worker at a reload', async (t) => {
  const [jail, port, cliPort] = [makeJail(t), await freePort(), await freePort()];
  const held = {};
  const origin = await startOrigin(t, (_, response) => (held.response = response));
  const textWith = (word) => `global
  chroot ${jail}
  user nobody
  stats socket 127.0.0.1:${cliPort}
${DEFAULTS}
listen in
  bind 127.0.0.1:${port}
  http-request return content-type text/plain string ${word} unless { path /held }
  server a ${origin.address}\n`;
  const file = fileOf(t, textWith('old'));
  const master = startPillion(t, ['-W', '-S', `${file}.master`, '-f', file]);
  const [, first] = await master.printed(/its worker (\d+)/);
  const { ask } = clientOf(`${file}.master`);
  t.is(readlinkSync(`/proc/${first}/root`), jail);
  const slow = send(port, { path: '/held' });
  await until(() => held.response !== undefined);

  writeFileSync(file, 'nonsense\n');
  t.regex(await ask('reload'), /^Success=0\n--\n\[ALERT].*haproxy.cfg:1/);
  t.is((await send(port)).body, 'old');
  writeFileSync(file, textWith('new'));
  t.regex(await ask('reload'), /^Success=1\n/);
  t.regex(await ask('show proc'), RegExp(`master +2 \\[failed: 0].*# old workers\n${first} `, 's'));
  t.regex(await ask(`@!${first} show info`), /^Stopping: 1$/m);
  t.is((await send(port)).body, 'new');
  held.response.end('late');
  t.is((await slow).body, 'late');
  t.is(await master.stop('SIGUSR1'), 0);
});

for (const protocol of ['grpc', 'http/protobuf'])
  test(`spans leave the jail by ${protocol}`, async (t) => {
    const receiver = new OtlpReceiver();
    const server = protocol === 'grpc' ? receiver.grpcServer() : receiver.httpServer();
    await listen(t, server);
    const env = {
      OTEL_EXPORTER_OTLP_ENDPOINT: `http://localhost:${server.address().port}`,
      OTEL_EXPORTER_OTLP_PROTOCOL: protocol,
      OTEL_TRACES_SAMPLER: 'always_on',
      OTEL_BSP_SCHEDULE_DELAY: '2000',
    };
    const { port } = await startJailed(t, 'auto', { env });
    await send(port);
    t.truthy(await receiver.first('spans', ({ kind }) => kind === 'server'));
  });

test('with an infinite close-spread-time, a soft stop leaves it to clients to close', async (t) => {
  const proxy = await startJailed(t, 'auto', { global: 'close-spread-time infinite' });
  const client = new Peer(net.connect(proxy.port));
  const request = 'GET / HTTP/1.1\r\nhost: a\r\n';
  client.write(`${request}\r\n`);
  await until(async () => /^CumReq: 1$/m.test(await proxy.ask('show info')));
  proxy.signal('SIGUSR1');
  await proxy.printed(/stopping softly/);
  const responses = await client.write(`${request}\r\n${request}connection: close\r\n\r\n`).rest();
  t.is(responses.match(/HTTP\/1.1 200/g).length, 3);
  t.is(await proxy.exited, 0);
});

test('a log socket is named inside the jail', async (t) => {
  const jail = makeJail(t);
  const script = `import os, socket, sys
s = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
s.bind(sys.argv[1])
os.chmod(sys.argv[1], 0o666)
print('bound', flush=True)
while True: print(s.recv(9999).decode(), flush=True)`;
  const syslog = startProgram(t, ['python3', '-c', script, join(jail, 'dev/test-log')]);
  await syslog.printed(/bound/);
  const front = 'log /dev/test-log local0\n option httplog';
  const { port } = await startJailed(t, jail, { front });
  await send(port, { path: '/logged' });
  t.truthy(await syslog.printed(/GET \/logged/));
});

test('a jail that cannot be had passes the check, and fails the start', async (t) => {
  const fileWith = (jail) =>
    fileOf(t, `global\n chroot ${jail}\n${DEFAULTS}\nlisten in\n bind 127.0.0.1:0`);
  const missing = fileWith(join(makeJail(t), 'none'));
  t.is((await pillion('-c', '-f', missing)).code, 0);
  t.regex((await pillion('-f', missing)).stderr, /cannot chroot to .*no such folder/);
  const limited = ['setpriv', '--bounding-set=-sys_chroot', ...PILLION];
  const unprivileged = startProgram(t, [...limited, '-f', fileWith('auto')]);
  t.is(await unprivileged.exited, 1);
  t.regex(unprivileged.output(), /needs root, or CAP_SYS_CHROOT/);
});

for (const io of ['native', 'node'])
  test(`of overlapping binds, the most specific gets a client (${io})`, async (t) => {
    const [host] = createNetwork(t, 1);
    const binds = { six: ':::8080', four: ':8080', one: '127.0.0.1:8080', twice: ':81,:81' };
    const frontends = Object.entries(binds).map(
      ([name, address]) =>
        `frontend ${name}\n bind ${address}\n http-request return content-type text/plain string ${name}`,
    );
    const text = [DEFAULTS, ...frontends].join('\n');
    const proxy = startProgram(t, host.command(...PILLION, '-f', fileOf(t, text)), {
      PILLION_IO: io,
    });
    await proxy.printed(/started as/);
    const get = (address) => {
      const [program, ...args] = host.command('curl', '-s', '--noproxy', '*', address);
      return execFileSync(program, args, { encoding: 'utf8' });
    };
    const addresses = ['[::1]:8080', '127.0.0.2:8080', '127.0.0.1:8080', '127.0.0.1:81'];
    t.deepEqual(addresses.map(get), Object.keys(binds));
    const unshared = await pillion('-c', '-f', fileOf(t, `global\n noreuseport\n${text}`));
    t.regex(unshared.stderr, /"six" has \[::]:8080, which overlaps it/);
  });
