import { statSync } from 'node:fs';
import net from 'node:net';
import { join } from 'node:path';
import test from 'ava';
import { loadChecked } from '#sidecar/config/file-source.js';
import { DRIVERS, startEngine, startProxy, testOnEachDriver } from '#support/engine.js';
import { scratchFile, scratchFolder } from '#support/files.js';
import { ManualClock } from '#support/manual-clock.js';
import { freePort, listen, send, startOrigin } from '#support/origin.js';
import { GET, Peer } from '#support/wire.js';

const hasIpv6 = await new Promise((resolve) => {
  const probe = net.createServer().on('error', () => resolve(false));
  probe.listen(0, '::1', () => probe.close(() => resolve(true)));
});

const load = (t, text) => loadChecked([scratchFile(t, `${text}\n`, 'haproxy.cfg')], 'whole');
const connect = (port, host = '127.0.0.1') => new Peer(net.connect(port, host));

/** Pushes a `listen` with these lines, in front of an origin that has this handler. */
async function serve(t, lines, { handler = 'ok', server = '', ...options } = {}) {
  const origin = await startOrigin(t, handler);
  const { resources, problems } = await load(
    t,
    `listen in\n mode http\n bind 127.0.0.1:0\n ${lines}\n server a ${origin.address} ${server}`,
  );
  t.deepEqual(problems, []);
  const proxy = await startEngine(t, options);
  const put = resources.map(({ kind, name, spec }) => ({ kind, name, spec }));
  t.deepEqual(await proxy.engine.apply({ source: 'control', put }), []);
  return { ...proxy, port: proxy.portOf('in') };
}

const echoHeaders = (request, response) => response.end(JSON.stringify(request.headers));

test('odd field names are deleted or refused, even after an allow', async (t) => {
  const under = async (policy, headers) => {
    const lines = `option http-restrict-req-hdr-names ${policy}\n http-request allow`;
    return send((await serve(t, lines, { handler: echoHeaders })).port, { headers });
  };
  const headers = { x_user: 'root', 'x-user': 'guest' };
  t.like(JSON.parse((await under('preserve', headers)).body), headers);
  t.like(JSON.parse((await under('delete', headers)).body), { ...headers, x_user: undefined });
  t.like(await under('reject', headers), { status: 403 });
  t.like(await under('reject', { 'x-user': 'a_b' }), { status: 200 });
});

test('http-pretend-keepalive closes a connection without saying so', async (t) => {
  const told = async (lines) => {
    const { port } = await serve(t, `option http-server-close\n ${lines}`, {
      handler: echoHeaders,
    });
    return JSON.parse((await send(port)).body).connection;
  };
  t.deepEqual([await told(''), await told('option http-pretend-keepalive')], ['close', undefined]);
});

test('checkcache refuses only a cookie that a shared cache could store', async (t) => {
  const handler = ({ headers }, response) =>
    response.writeHead(Number(headers.status), JSON.parse(headers.answer)).end();
  const { port } = await serve(t, 'option checkcache\n cookie S insert', {
    handler,
    server: 'cookie a',
  });
  const cookie = { 'set-cookie': 'id=1' };
  for (const [method, status, answer, expected] of [
    ['GET', 200, {}, 200],
    ['GET', 200, cookie, 502],
    ['GET', 302, cookie, 302],
    ['POST', 200, cookie, 200],
    ['POST', 200, { ...cookie, 'cache-control': 'public' }, 502],
    ['GET', 200, { ...cookie, 'cache-control': 'max-age=5, private' }, 200],
    ['GET', 200, { ...cookie, 'cache-control': 'max-age=05' }, 502],
    ['GET', 200, { ...cookie, 'cache-control': 'no-cache="set-cookie"' }, 200],
    ['GET', 200, { ...cookie, pragma: 'no-cache' }, 200],
  ]) {
    const headers = { status, answer: JSON.stringify(answer) };
    t.like(await send(port, { method, headers }), { status: expected }, headers.answer);
  }
});

test('idle-close-on-response keeps an idle connection through a drain', async (t) => {
  const clock = new ManualClock();
  const { port, push } = await serve(t, 'option idle-close-on-response', { clock });
  const client = connect(port).write(GET);
  await client.through('\r\n\r\nok');
  await push({}, [{ kind: 'listener', name: 'in' }]);
  clock.advance(2000);
  t.regex(await client.write(GET).rest(), /^HTTP\/1.1 200.*connection: close/s);
});

(DRIVERS.includes('native') ? test : test.skip)('nolinger closes with a reset', async (t) => {
  const clock = new ManualClock();
  const { port } = await serve(t, 'option nolinger\n timeout http-keep-alive 1s', { clock });
  const client = connect(port).write(GET);
  await client.through('\r\n\r\nok');
  clock.advance(2000);
  await client.rest();
  t.is(client.ending, 'ECONNRESET');
});

test('a server with redir is given only what is not a GET or HEAD', async (t) => {
  const { port } = await serve(t, '', { server: 'redir https://cdn.example' });
  for (const path of ['/a?b', 'http://x/a?b'])
    t.like(await send(port, { path, headers: { host: 'x' } }), {
      status: 302,
      headers: { location: 'https://cdn.example/a?b' },
    });
  t.like(await send(port, { method: 'POST' }), { body: 'ok' });
});

test('persist rdp-cookie goes back to the server that the cookie names', async (t) => {
  const greeter = (name) =>
    listen(
      t,
      net.createServer((socket) => socket.resume().end(name)),
    );
  const [b, c] = [await greeter('b'), await greeter('c')];
  const { port } = await serve(
    t,
    `mode tcp\n persist rdp-cookie\n balance first\n tcp-request inspect-delay 30s
     tcp-request content accept if RDP_COOKIE\n server b ${b.address}\n server c ${c.address}`,
  );
  const ask = (number) => {
    const swapped = Buffer.of(number >> 8, number).readUInt16LE();
    return connect(port)
      .write(`${'\0'.repeat(11)}Cookie: msts=16777343.${swapped}.0000\r\n`)
      .rest();
  };
  t.deepEqual([await ask(c.port), await ask(1)], ['c', 'b']);
});

test('strict-mode off skips a rewrite that is too large, until its set ends', async (t) => {
  const huge = `set-header x ${'%[var(txn.a)]'.repeat(40)}`;
  const { port } = await serve(
    t,
    `http-request wait-for-handshake\n http-request set-nice 5\n http-request set-var(txn.a) hdr(a)
     http-request strict-mode off unless { path /strict }\n http-request ${huge}
     http-response strict-mode off if FALSE\n http-response ${huge} if { capture.req.uri /late }`,
  );
  const statusOf = async (path) =>
    (await send(port, { path, headers: { a: 'a'.repeat(8000) } })).status;
  t.deepEqual(await Promise.all(['/', '/strict', '/late'].map(statusOf)), [200, 500, 500]);
});

test('acl() combines named ACLs, and refuses circles and floods', async (t) => {
  const { port } = await serve(
    t,
    `acl a path_beg /a\n acl b path_end b\n acl both acl(a,!b)
     http-request return status 200 hdr x %[acl(both,METH_GET)]`,
  );
  const valueOf = async (path) => (await send(port, { path })).headers.x;
  t.deepEqual(await Promise.all(['/a', '/ab', '/c'].map(valueOf)), ['1', '0', '0']);
  const faultOf = async (lines) =>
    (await load(t, `backend b\n acl n0 path /\n ${lines}`)).problems.join();
  t.regex(await faultOf('acl m acl(n0)\n acl n0 acl(m)'), /"n0" depends on itself/);
  const doubling = Array.from({ length: 9 }, (_, n) => `acl n${n + 1} acl(n${n},n${n})`);
  t.regex(await faultOf(doubling.join('\n')), /at most 256 others/);
});

test('dst_conn counts the connection that asks, in any phase', async (t) => {
  const { port } = await serve(
    t,
    `tcp-request connection set-var(sess.n) dst_conn\n timeout queue 3s
     http-after-response set-header x %[var(sess.n)],%[dst_conn],%[be_queue_timeout],%[cur_queue_timeout],%[bc_be_queue]`,
  );
  t.regex(await connect(port).write(GET).head(), /x: 1,1,3000,3000,0/);
  t.regex(await connect(port).write(GET).head(), /x: 2,2,/);
});

test('bc_err says why a server was not reached', async (t) => {
  const lines =
    'retries 0\n http-after-response set-header x %[bc_err],%[bc_err_name],%[fc_err_str]';
  const errorOf = async (server) =>
    (await send((await serve(t, lines, { server })).port)).headers.x;
  t.is(await errorOf(''), '0,-,Success');
  t.is(await errorOf('ssl verify none'), '34,SSL_HANDSHAKE,Success');
});

test('http-ignore-probes leaves empty connections out of the log', async (t) => {
  const { resources } = await load(
    t,
    'listen in\n bind :0\n log stdout local0\n option http-ignore-probes',
  );
  t.true(resources.find(({ kind }) => kind === 'listener').spec.log.skipEmpty);
});

if (hasIpv6) {
  testOnEachDriver('v6only leaves the port of IPv4 to another bind', async (t, io) => {
    const port = await freePort();
    await serve(t, `bind :::${port} v6only\n bind 0.0.0.0:${port}`, { io });
    for (const host of ['::1', '127.0.0.1']) t.like(await send(port, { host }), { body: 'ok' });
  });
}

test("a bind gives its socket's file an owner, or says why it cannot", async (t) => {
  const path = join(scratchFolder(t), 'socket');
  const [uid, gid] = process.getuid() === 0 ? [4321, 8765] : [process.getuid(), process.getgid()];
  await serve(t, `bind ${path} uid ${uid} gid ${gid}`);
  t.like(statSync(path), { uid, gid });
  const binds = [{ address: `unix:${path}2`, fileUser: 'no-such-user' }];
  await t.throwsAsync(startProxy(t, [], { listener: { binds } }), {
    message: /has no user "no-such-user"/,
  });
  t.is(statSync(`${path}2`, { throwIfNoEntry: false }), undefined);
});

test("a socket's owner that cannot be had rejects an update, and the old version serves", async (t) => {
  const socketPath = join(scratchFolder(t), 'socket');
  const bind = { address: `unix:${socketPath}`, fileMode: '600' };
  const { push } = await serve(t, `bind ${socketPath} mode 600`);
  const binds = [{ ...bind, fileMode: '666', fileGroup: 'no-such-group' }];
  await t.throwsAsync(push({ listeners: [{ name: 'in', binds }] }), { message: /has no group/ });
  t.is(statSync(socketPath).mode & 0o777, 0o600);
  t.like(await send(0, { socketPath }), { body: 'ok' });
});

test('trailers are dropped in the direction that an option names', async (t) => {
  const handler = (request, response) =>
    request.resume().on('end', () => {
      response.write(`heard=${request.trailers.up}`);
      response.addTrailers({ down: '1' });
      response.end();
    });
  const passing = async (line) => {
    const { port } = await serve(t, line, { handler });
    const text = await connect(port)
      .write(
        'POST / HTTP/1.1\r\nhost: a\r\nconnection: close\r\ntransfer-encoding: chunked\r\n\r\n',
      )
      .write('1\r\nx\r\n0\r\nup: 1\r\n\r\n')
      .rest();
    t.regex(text, /heard=/);
    return [text.includes('heard=1'), text.includes('down: 1')];
  };
  t.deepEqual(await passing(''), [true, true]);
  t.deepEqual(await passing('option http-drop-request-trailers'), [false, true]);
  t.deepEqual(await passing('option http-drop-response-trailers'), [true, false]);
});
