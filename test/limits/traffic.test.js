// Clients, servers and peers go just past each limit of a real sidecar, which refuses and serves on.
import { createHmac } from 'node:crypto';
import { once } from 'node:events';
import net from 'node:net';
import { join } from 'node:path';
import test from 'ava';
import { Writer } from '#sidecar/tables/peers/wire.js';
import { ANSWER, dial, listener, startCappedSidecar, startFront, times } from '#support/capped.js';
import { address, alias, startNameserver } from '#support/dns.js';
import { scratchFolder } from '#support/files.js';
import { FramePeer } from '#support/h2.js';
import { quicBind, SITE } from '#support/h3.js';
import { freePort, listen, send, startOrigin } from '#support/origin.js';
import { greetInTwo } from '#support/quic-hello.js';
import { GET, OK, Peer } from '#support/wire.js';

const KIB = 1024;

/** A head of exactly this many bytes. */
const sized = (start, size) => `${`${start}\r\nx: `.padEnd(size - 4, 'x')}\r\n\r\n`;
/** A head with this many fields beside the one in `start`. */
const fielded = (start, count) => `${start}\r\n${'x: y\r\n'.repeat(count)}\r\n`;

test('heads, chunk lines and frames', async (t) => {
  let response = OK;
  const answer = (socket) => socket.once('data', () => socket.end(response));
  const origin = await listen(t, net.createServer(answer));
  const { status, port } = await startFront(t, origin, {
    http_request: ['wait-for-body time 10s', 'return status 204 if { path /own }'],
  });
  const request = 'GET /own HTTP/1.1\r\nhost: a';
  t.is(await status(sized(request, 64 * KIB)), 204);
  t.is(await status(sized(request, 64 * KIB + 1)), 431);
  t.is(await status(fielded(request, 255)), 204);
  t.is(await status(fielded(request, 256)), 431);

  const chunked = (size) =>
    `POST /own HTTP/1.1\r\nhost: a\r\ntransfer-encoding: chunked\r\n\r\n${'0;'.padEnd(size, 'x')}\r\n\r\n`;
  t.is(await status(chunked(4 * KIB - 2)), 204);
  t.is(await status(chunked(4 * KIB + 1)), 400);

  const start = 'HTTP/1.1 204 None\r\nconnection: close';
  for (const [head, expected] of [
    [sized(start, 256 * KIB), 204],
    [sized(start, 256 * KIB + 1), 502],
    [fielded(start, 1023), 204],
    [fielded(start, 1024), 502],
  ]) {
    response = head;
    t.is(await status(GET), expected);
  }

  const [FRAME_SIZE_ERROR, COMPRESSION_ERROR, ENHANCE_YOUR_CALM] = [6, 9, 11];
  const goAway = (...frame) =>
    FramePeer.connect(t, port)
      .send(...frame)
      .next('GOAWAY');
  t.like(await goAway('HEADERS', 5, 1, Buffer.alloc(16_385)), { code: FRAME_SIZE_ERROR });
  t.like(await goAway('SETTINGS', 0, 0, Buffer.alloc(33 * 6)), { code: ENHANCE_YOUR_CALM });
  const tableOf4097 = Buffer.from('3fe21f', 'hex');
  t.like(await goAway('HEADERS', 5, 1, tableOf4097), { code: COMPRESSION_ERROR });
  const client = FramePeer.connect(t, port).send('HEADERS', 0, 1, Buffer.alloc(1));
  for (let count = 0; count < 9; count++) client.send('CONTINUATION', 0, 1, Buffer.alloc(16 * KIB));
  t.like(await client.next('GOAWAY'), { code: ENHANCE_YOUR_CALM });
  t.is(await status(sized(request, 100)), 204);
});

test('what rules make of a request', async (t) => {
  const { port } = await startFront(t, await startOrigin(t), {
    max_head_bytes: 512 * KIB,
    http_request: [
      'set-var(txn.v) req.fhdr(v)',
      'set-header copy %[req.fhdr(h)]',
      `${ANSWER} "%[var(txn.v),length] %[req.fhdr(r),regsub(a,b,g),length]"`,
    ],
  });
  const ask = (name, size) => send(port, { headers: { [name]: 'a'.repeat(size) } });
  t.regex((await ask('v', 64 * KIB)).body, /^65536/);
  t.notRegex((await ask('v', 64 * KIB + 1)).body, /\d/);
  t.regex((await ask('r', 256)).body, /256$/);
  t.notRegex((await ask('r', 257)).body, /\d/);
  t.is((await ask('h', 256 * KIB)).status, 200);
  t.is((await ask('h', 256 * KIB + 1)).status, 500);
});

test('tokens, and the reply of an authorization service', async (t) => {
  const secret = Buffer.alloc(32, 7);
  const encode = (value) => Buffer.from(JSON.stringify(value)).toString('base64url');
  const token = (padding) => {
    const signed = `${encode({ alg: 'HS256' })}.${encode({ p: 'x'.repeat(padding) })}`;
    return `${signed}.${createHmac('sha256', secret).update(signed).digest('base64url')}`;
  };
  const jwks = JSON.stringify({ keys: [{ kty: 'oct', k: secret.toString('base64url') }] });
  let replySize = 0;
  const origin = await startOrigin(t, (request, response) => {
    const denies = request.url.startsWith('/auth') && replySize > 0;
    response.writeHead(denies ? 418 : 200).end('x'.repeat(replySize));
  });
  const { port } = await startFront(t, origin, {
    filters: [
      { jwt: { providers: [{ name: 'p', jwks, algorithms: ['HS256'] }] } },
      { external_authorization: { cluster: 'app', http: { path_prefix: '/auth' } } },
    ],
  });
  const status = async (...tokens) => {
    const fields = tokens.map((one) => `authorization: Bearer ${one}\r\n`).join('');
    return dial(t, port).write(`GET / HTTP/1.1\r\nhost: a\r\n${fields}\r\n`).status();
  };
  origin.server.maxHeaderSize = 64 * KIB;
  t.deepEqual([token(12_231).length, token(12_232).length], [16_384, 16_385]);
  t.is(await status(token(12_231)), 200);
  t.is(await status(token(12_232)), 401);
  t.is(await status(...times(4, token)), 200);
  t.is(await status(...times(5, token)), 401);
  replySize = 256 * KIB;
  t.is(await status(token(0)), 418);
  replySize++;
  t.is(await status(token(0)), 403);
});

test('a PROXY line, and connections to the admin port', async (t) => {
  const binds = [{ address: '127.0.0.1:0', accept_proxy: true }];
  const { port, status, printed } = await startFront(t, await startOrigin(t), { binds });
  const line = (size) => `${'PROXY UNKNOWN '.padEnd(size - 2, 'x')}\r\n`;
  t.is(
    await dial(t, port)
      .write(line(108) + GET)
      .rest(),
    '',
  );
  t.is(await status(line(107) + GET), 200);

  const adminPort = Number((await printed(/admin: listening on \S+:(\d+)/))[1]);
  const live = () => dial(t, adminPort).write('GET /live HTTP/1.1\r\nhost: localhost\r\n\r\n');
  const statuses = await Promise.all(times(128, () => live().status()));
  t.deepEqual(new Set(statuses), new Set([200]));
  t.is(await live().rest(), '');
});

test('peers that never greet, or define too much', async (t) => {
  const port = await freePort();
  const peers = [{ name: 'x', address: `127.0.0.1:${await freePort()}` }];
  await startCappedSidecar(t, {
    peer_groups: [{ name: 'g', local_name: 'a', bind: `127.0.0.1:${port}`, peers }],
  });
  const callers = [];
  for (let count = 0; count < 257; count++) {
    callers.push(dial(t, port));
    await once(callers[count].socket, 'connect');
  }
  t.is(await callers[0].rest(), '');
  t.is(await callers[1].write('HAProxyS 3.0\n').rest(), '502\n');

  const number = (value) => {
    const writer = new Writer();
    writer.number(value);
    return writer.bytes.toString('latin1', 0, writer.length);
  };
  const definition = (id, name) => {
    const body = `${number(id)}${number(name.length)}${name}\x06\x21\x04\x00`;
    return `\x0a\x82${number(body.length)}${body}`;
  };
  const [PROTOCOL_ERROR, SIZE_ERROR] = ['\x01\x00', '\x01\x01'];
  for (const [messages, error] of [
    [times(4097, (at) => definition(at + 1, `t${at}`)).join(''), PROTOCOL_ERROR],
    [definition(1, 't'.repeat(1025)), PROTOCOL_ERROR],
    [`\x0a\x80${number(65_537)}`, SIZE_ERROR],
  ]) {
    const said = await dial(t, port).write(`HAProxyS 2.1\na\nx 1 1\n${messages}`).rest();
    t.is(said.slice(-2), error);
  }
});

test("the CLI's clients and variables", async (t) => {
  const path = join(scratchFolder(t), 'cli');
  await startCappedSidecar(t, { clusters: [{ name: 'app' }] }, ['--cli-socket', path]);
  const connect = () => {
    const socket = net.connect(path);
    t.teardown(() => socket.destroy());
    return new Peer(socket);
  };
  const clients = times(10, () => connect().write('prompt\n'));
  await Promise.all(clients.map((client) => client.through('> ')));
  t.is(await connect().rest(), '');

  const commands = times(4097, (at) => `set var proc.v${at} int(1)\n`).join('');
  const replies = await clients[0].write(`${commands}quit\n`).rest();
  t.regex(replies, /^(\s*> ){4096}[^>]*\b4096\b/);
});

test('a chain of CNAMEs', async (t) => {
  const chain = (name, length) => [
    ...times(length, (at) => alias(`${name}${at}.test`, `${name}${at + 1}.test`)),
    address(`${name}${length}.test`, '10.0.0.1'),
  ];
  const dns = await startNameserver(t, [...chain('short', 8), ...chain('long', 9)]);
  const { port } = await startFront(
    t,
    await startOrigin(t),
    { http_request: ['do-resolve(txn.ip,r,ipv4) req.hdr(name)', `${ANSWER} "<%[var(txn.ip)]>"`] },
    { resolvers: [{ name: 'r', nameservers: [{ address: dns.address }] }] },
  );
  t.is((await send(port, { headers: { name: 'short0.test' } })).body, '<10.0.0.1>');
  t.is((await send(port, { headers: { name: 'long0.test' } })).body, '<>');
});

test('the datagrams and bytes of a QUIC hello', async (t) => {
  const front = listener('in', { binds: [quicBind()], http_request: ['return status 204'] });
  const { printed } = await startCappedSidecar(t, { secrets: [SITE], listeners: [front] });
  const port = Number((await printed(/in is listening on \S+:(\d+)/))[1]);
  const repeated = (count) => (first, last) => [...times(count - 1, () => first), last];
  const padded = (size) => (first, last) => [Buffer.concat([first], size - last.length), last];
  t.true(await greetInTwo(t, port, repeated(16)));
  t.false(await greetInTwo(t, port, repeated(17)));
  await printed(/the hello is too large/);
  t.false(await greetInTwo(t, port, padded(32 * KIB + 1)));
  t.true(await greetInTwo(t, port, padded(32 * KIB)));
});
