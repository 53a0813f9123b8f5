import { once } from 'node:events';
import { symlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import tls from 'node:tls';
import test from 'ava';
import { startChecked, startRaw } from '#support/checks.js';
import { startEngine, testOnEachDriver } from '#support/engine.js';
import { scratchFolder } from '#support/files.js';
import { freePort, listen, startOrigin } from '#support/origin.js';
import { until } from '#support/wire.js';

async function verdictOf(t, address, check, options) {
  return (await startChecked(t, address, { check }, options)).next();
}

testOnEachDriver('a plain check passes on a connection, and fails without', async (t, io) => {
  const { address } = await startRaw(t, () => {});
  t.is((await verdictOf(t, address, {}, { io })).status, 'L4OK');
  t.is((await verdictOf(t, `127.0.0.1:${await freePort()}`, {}, { io })).status, 'L4CON');
});

testOnEachDriver('an HTTP check judges status and body', async (t, io) => {
  const { address } = await startOrigin(t, ({ url, headers }, response) =>
    response.writeHead(url === '/ready' ? 200 : 503).end(`${headers.host} ${headers['x-from']}`),
  );
  const of = (http) => verdictOf(t, address, { http }, { io });
  const asked = { path: '/ready', host: 'app', headers: ['X-From: us'] };
  t.like(await of({ ...asked, bodyContains: 'app us' }), { status: 'L7OK', code: 200 });
  t.like(await of({ ...asked, bodyContains: 'them' }), { status: 'L7RSP' });
  t.like(await of({}), { status: 'L7STS', code: 503, description: 'Service Unavailable' });
});

test('a script without connect gets one, and carries variables from reply to request', async (t) => {
  const { address } = await startRaw(t, (socket) => {
    socket.write('id=42');
    socket.on('data', (data) => socket.write(`got ${data}`));
  });
  const rules = [
    'expect rstring ^id=',
    'set-var-fmt(check.id) %[res.payload(3,2)]',
    'send-lf <%[var(check.id)]>',
    'expect string "got <42>" on-success %[srv_name] status-code var(check.id)',
  ];
  t.like(await verdictOf(t, address, { tcp: { rules } }), {
    status: 'L7OK',
    description: 's0',
    code: 42,
  });
});

test('a negated expect waits for min-recv', async (t) => {
  const { address, server } = await startRaw(t, (socket) => socket.write('bro'));
  const rules = ['expect min-recv 6 ! string broken comment sound'];
  const checked = await startChecked(t, address, { check: { tcp: { rules } } });
  checked.begin();
  const [socket] = await once(server, 'connection');
  await until(() => checked.server.health.check.run?.connection.bytes.length !== 0);
  t.true(checked.server.health.check.running);
  socket.write('ken');
  t.like(await checked.next(), {
    status: 'L7RSP',
    description: "TCPCHK matched unwanted content 'broken' at step 1 comment: sound",
  });
});

for (const [name, probe, status] of [
  ['http', {}, 'L7RSP'],
  ['redis', {}, 'L7STS'],
  ['smtp', {}, 'L7RSP'],
  ['mysql', {}, 'L7RSP'],
  ['postgres', { user: 'u' }, 'L7STS'],
  ['ldap', {}, 'L7RSP'],
  ['tlsHello', {}, 'L6RSP'],
]) {
  test(`a malformed reply to ${name} fails at once, not by timeout`, async (t) => {
    const { address } = await startRaw(t, (socket) => socket.write('what do you want?\r\n\r\n'));
    t.is((await verdictOf(t, address, { [name]: probe })).status, status);
  });
}

test('an SMTP check reads replies of several lines', async (t) => {
  const { address } = await startRaw(t, (socket) => {
    socket.write('220-one\r\n220 two\r\n');
    socket.once('data', (data) => socket.write(`250-hello\r\n250 ${data}`));
  });
  const verdict = await verdictOf(t, address, { smtp: { hello: 'EHLO a' } });
  t.like(verdict, { status: 'L7OK', code: 250, description: 'EHLO a' });
});

test('a TLS server answers the hello, and a failed handshake is a fault of layer 6', async (t) => {
  const { address } = await listen(t, tls.createServer());
  t.is((await verdictOf(t, address, { tlsHello: {} })).status, 'L6OK');
  t.is((await verdictOf(t, address, { transport: { tls: { verify: 'none' } } })).status, 'L6RSP');
});

test('a silent server times out', async (t) => {
  const { address, server } = await startRaw(t, () => {});
  const checked = await startChecked(t, address, { check: { redis: {}, timeout: 300 } });
  checked.begin();
  await once((await once(server, 'connection'))[0], 'data');
  checked.clock.advance(300);
  t.is(checked.server.health.check.status, 'L7TOUT');
});

test('a command is told of its server, and its exit code is the verdict', async (t) => {
  const args = ['-e', 'process.exit(process.env.HAPROXY_SERVER_PORT - 9)'];
  const check = { command: { program: process.execPath, args } };
  const options = { commandFolders: [dirname(process.execPath)] };
  t.is((await verdictOf(t, '127.0.0.1:9', check, options)).status, 'PROCOK');
  t.like(await verdictOf(t, '127.0.0.1:12', check, options), { status: 'PROCERR', code: 3 });
});

test('a pushed command must be under an allowed folder, links and all', async (t) => {
  const folder = scratchFolder(t);
  symlinkSync(process.execPath, join(folder, 'link'));
  const { push } = await startEngine(t, { commandFolders: [folder] });
  for (const program of [process.execPath, join(folder, 'link'), `${folder}/../x`, 'node']) {
    await t.throwsAsync(push({ clusters: [{ name: 'a', check: { command: { program } } }] }), {
      message: /check\.command\.program: .* --check-command-dir/,
    });
  }
});

test('a bad check is refused with its field', async (t) => {
  const { push } = await startEngine(t);
  for (const [check, message] of [
    [{ tcp: { rules: ['connect', 'expect strng a'] } }, /check\.tcp\.rules\[1]: .*"string"/],
    [{ http: { statuses: '2xx' } }, /check\.http\.statuses: "2xx"/],
    [{ interval: 0 }, /check\.interval: must be more than 0/],
  ])
    await t.throwsAsync(push({ clusters: [{ name: 'a', check }] }), { message });
});
