import { createHash, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { constants as codes } from 'node:http2';
import net from 'node:net';
import { text } from 'node:stream/consumers';
import test from 'ava';
import { startProxy, testOnEachDriver } from '#support/engine.js';
import {
  askH2,
  block,
  connectH2,
  frame,
  FramePeer,
  GET_FIELDS,
  H2C,
  startFramed,
  startH2Origin,
  uint32s,
} from '#support/h2.js';
import { send, startOrigin } from '#support/origin.js';
import { OK, Peer, startScripted, until } from '#support/wire.js';

const POST_FIELDS = GET_FIELDS.with(1, 'POST');
const digest = (bytes) => createHash('sha1').update(bytes, 'latin1').digest('hex');

const ECHOES = {
  http1: (t) =>
    startOrigin(t, (request, response) => request.pipe(response.setHeader('x-path', request.url))),
  http2: (t) =>
    startH2Origin(t, (stream, headers) => {
      stream.respond({ 'x-path': headers[':path'] });
      stream.pipe(stream);
    }),
};

for (const [protocol, startEcho] of Object.entries(ECHOES)) {
  testOnEachDriver(
    `large bodies pass both ways, many at once, to an ${protocol} server`,
    async (t, io) => {
      const origin = await startEcho(t);
      const { port } = await startProxy(t, [origin.address], {
        io,
        cluster: { transport: { protocol } },
      });
      const session = connectH2(t, port);
      const bodies = [0, 1, 16_384, 70_000, 1_500_000, 900_000].map((size) => randomBytes(size));
      const answers = await Promise.all(
        bodies.map((body, index) => askH2(session, { ':path': `/${index}` }, body)),
      );
      t.deepEqual(
        answers.map(({ headers, body }) => [headers['x-path'], digest(body)]),
        bodies.map((body, index) => [`/${index}`, digest(body)]),
      );
      const long = 'x'.repeat(500_000);
      t.true((await send(port, { method: 'PUT', body: long })).body === long);
      if (protocol === 'http2') t.is(origin.sockets.size, 1);
    },
  );
}

testOnEachDriver('cookies are joined towards HTTP/1, and trailers pass', async (t, io) => {
  const { port, accept } = await startScripted(t, io);
  const client = FramePeer.connect(t, port).headers(
    1,
    [...POST_FIELDS, 'cookie', 'a=1', 'x', 'y', 'cookie', 'b=2'],
    false,
  );
  client.send('DATA', 0, 1, 'hi').headers(1, ['sum', '7']);
  const server = await accept();
  t.is(
    await server.through('sum: 7\r\n\r\n'),
    'POST / HTTP/1.1\r\nhost: a\r\ncookie: a=1; b=2\r\nx: y\r\ntransfer-encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\nsum: 7\r\n\r\n',
  );
  server.write(
    'HTTP/1.1 103 Hints\r\n\r\nHTTP/1.1 200 OK\r\nkeep-alive: timeout=9\r\ntransfer-encoding: chunked\r\n\r\n0\r\nlast: 1\r\n\r\n',
  );
  const heads = [
    await client.next('HEADERS'),
    await client.next('HEADERS'),
    await client.next('HEADERS'),
  ];
  t.deepEqual(
    heads.map(({ fields, flags }) => [fields, flags]),
    [
      [{ ':status': '103' }, 4],
      [{ ':status': '200' }, 4],
      [{ last: '1' }, 5],
    ],
  );
});

test(':scheme is kept, and a request with no body is one frame', async (t) => {
  const { port, accept } = await startFramed(t);
  FramePeer.connect(t, port).headers(1, GET_FIELDS.with(3, 'https'));
  t.like(await (await accept()).next('HEADERS'), {
    flags: 5,
    fields: { ':scheme': 'https', ':authority': 'a', host: undefined },
  });
});

testOnEachDriver('a connection split byte by byte gives the same result', async (t, io) => {
  const { port, accept, engine } = await startScripted(t, io);
  const fields = block(POST_FIELDS);
  const bytes = Buffer.concat([
    Buffer.from('PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n'),
    frame('SETTINGS', 0, 0),
    frame('HEADERS', 0, 1, fields.subarray(0, 9)),
    frame('CONTINUATION', 4, 1, fields.subarray(9)),
    frame('DATA', 9, 1, '\x02hi\0\0'),
  ]);
  const socket = net.connect(port, '127.0.0.1').setNoDelay();
  t.teardown(() => socket.destroy());
  await until(() => engine.shared.connections === 1);
  for (const byte of bytes) {
    await new Promise((resolve) => socket.write(Buffer.of(byte), resolve));
    for (let turn = 0; turn < 3; turn++) await new Promise(setImmediate);
  }
  t.regex(await (await accept()).through('0\r\n\r\n'), /^POST \/ HTTP\/1.1\r\n.*\r\n2\r\nhi\r\n0/s);
});

test("one stream's reset leaves its siblings alone, and is passed on", async (t) => {
  const { port, accept } = await startFramed(t);
  const client = FramePeer.connect(t, port).headers(1, GET_FIELDS).headers(3, GET_FIELDS);
  const server = await accept();
  await server.next('HEADERS');
  await server.next('HEADERS');
  client.send('RST_STREAM', 0, 1, uint32s(codes.NGHTTP2_CANCEL));
  t.like(await server.next('RST_STREAM'), { stream: 1, code: codes.NGHTTP2_CANCEL });
  server.headers(1, [':status', '500']).headers(3, [':status', '204']);
  t.like(await client.next('HEADERS'), { stream: 3, fields: { ':status': '204' } });
});

test('DATA on a closed stream still credits the connection window', async (t) => {
  const { port } = await startScripted(t, undefined, { listener: { httpRequest: ['deny'] } });
  const client = FramePeer.connect(t, port).headers(1, POST_FIELDS, false);
  t.like(await client.next('RST_STREAM'), { code: codes.NGHTTP2_NO_ERROR });
  for (let count = 0; count < 3; count++) client.send('DATA', 0, 1, 'x'.repeat(16_000));
  const update = await client.next('WINDOW_UPDATE', 'GOAWAY');
  t.like(update, { type: 'WINDOW_UPDATE', stream: 0 });
  t.true(update.payload.readUInt32BE() >= 32_000);
});

test('a stalled stream gets no more credit, and holds up no other', async (t) => {
  const { port, accept } = await startFramed(t, undefined, {
    cluster: { ...H2C, http2: { streamWindow: 100_000 } },
  });
  const client = FramePeer.connect(t, port).headers(1, GET_FIELDS).headers(3, GET_FIELDS);
  client.send('SETTINGS', 0, 0, '\0\x04\0\0\0\0').send('WINDOW_UPDATE', 0, 3, uint32s(10));
  const server = await accept();
  await server.next('HEADERS');
  await server.next('HEADERS');
  server.headers(1, [':status', '200'], false);
  for (let count = 0; count < 6; count++) server.send('DATA', 0, 1, 'x'.repeat(16_000));
  server
    .headers(3, [':status', '200'], false)
    .send('DATA', 1, 3, 'ok')
    .send('PING', 0, 0, '12345678');
  t.like(await client.next('DATA'), { stream: 3, flags: 1 });
  for (let seen; (seen = await server.next('WINDOW_UPDATE', 'PING')).type !== 'PING';)
    t.is(seen.stream, 0);
  client
    .send('WINDOW_UPDATE', 0, 0, uint32s(100_000))
    .send('WINDOW_UPDATE', 0, 1, uint32s(100_000));
  t.like(await server.next('WINDOW_UPDATE'), { stream: 1 });
});

test('a malformed request resets its own stream, and reaches no server', async (t) => {
  const { port, origin } = await startScripted(t);
  const client = FramePeer.connect(t, port);
  const bad = [
    [...GET_FIELDS, 'Upper', 'x'],
    [...GET_FIELDS, 'a', 'b\r\nc: d'],
    [...GET_FIELDS, 'transfer-encoding', 'chunked'],
    [...GET_FIELDS, 'content-length', '5'],
    [...GET_FIELDS, ':path', '/again'],
    GET_FIELDS.with(5, '/a b'),
    GET_FIELDS.with(1, 'GET /x HTTP/1.1'),
    [...GET_FIELDS.with(1, 'CONNECT'), ':protocol', 'h2c'],
  ];
  for (const [index, fields] of bad.entries()) {
    t.like(
      await client.headers(2 * index + 1, fields).next('RST_STREAM', 'HEADERS', 'GOAWAY'),
      { type: 'RST_STREAM', stream: 2 * index + 1, code: codes.NGHTTP2_PROTOCOL_ERROR },
      String(fields),
    );
  }
  t.is(origin.sockets.size, 0);
});

test('a body longer than its Content-Length is not passed on', async (t) => {
  const { port, accept } = await startScripted(t);
  const client = FramePeer.connect(t, port).headers(
    1,
    [...POST_FIELDS, 'content-length', '2'],
    false,
  );
  const server = await accept();
  await server.head();
  client.send('DATA', 1, 1, 'okGET /smuggled HTTP/1.1\r\n\r\n');
  t.like(await client.next('RST_STREAM'), { code: codes.NGHTTP2_PROTOCOL_ERROR });
  t.is(await server.rest(), '');
});

test('a header list past the limit gets 431, and the table stays in step', async (t) => {
  const origin = await ECHOES.http1(t);
  const { port } = await startProxy(t, [origin.address], { listener: { maxHeadBytes: 2000 } });
  const session = connectH2(t, port);
  t.is((await askH2(session, { big: 'x'.repeat(2500), kept: 'yes' })).status, 431);
  t.is((await askH2(session, { kept: 'yes' })).status, 200);
});

testOnEachDriver('a bad frame yields a GOAWAY that the client can read', async (t, io) => {
  const { port } = await startScripted(t, io);
  const client = FramePeer.connect(t, port).send('PING', 0, 0, 'short');
  client.socket.write(Buffer.alloc(200_000));
  t.like(await client.next('GOAWAY'), { code: codes.NGHTTP2_FRAME_SIZE_ERROR });
  t.is(await client.next(), null);
});

test('EOF inside CONTINUATION frees the connection', async (t) => {
  const { port, engine } = await startScripted(t);
  const client = FramePeer.connect(t, port);
  await client.sync();
  client.send('HEADERS', 0, 1, block(GET_FIELDS)).socket.end();
  await until(() => engine.shared.connections === 0);
  t.is(await client.next(), null);
});

const FLOODS = {
  resets: (client, at) =>
    client.headers(2 * at + 1, GET_FIELDS).send('RST_STREAM', 0, 2 * at + 1, uint32s(8)),
  continuations: (client, at) => client.send(at === 0 ? 'HEADERS' : 'CONTINUATION', 0, 1),
  pings: (client) => client.send('PING', 0, 0, '12345678'),
  settings: (client) => client.send('SETTINGS', 0, 0),
  'window updates': (client) => client.send('WINDOW_UPDATE', 0, 0, uint32s(1)),
};
for (const [name, flood] of Object.entries(FLOODS)) {
  test(`a flood of ${name} ends the connection, and no other`, async (t) => {
    const { port, open } = await startScripted(t, undefined, {
      listener: { http2: { maxGlitches: 20 }, httpRequest: ['pause 1h if { req.ver 2.0 }'] },
    });
    const client = FramePeer.connect(t, port);
    for (let at = 0; at < 30; at++) flood(client, at);
    t.like(await client.next('GOAWAY'), { code: codes.NGHTTP2_ENHANCE_YOUR_CALM });
    const other = await open();
    other.server.write(OK);
    t.is(await other.client.status(), 200);
  });
}

for (const [name, refuse] of Object.entries({
  'a refused stream': (server) =>
    server.send('RST_STREAM', 0, 1, uint32s(codes.NGHTTP2_REFUSED_STREAM)),
  'a stream above a GOAWAY': (server) => server.send('GOAWAY', 0, 0, uint32s(0, 0)),
})) {
  test(`${name} is replayed, though it is a POST`, async (t) => {
    const { port, accept } = await startFramed(t);
    const answer = send(port, { method: 'POST', body: 'once' });
    const first = await accept();
    await first.next('DATA');
    refuse(first);
    const server = name.includes('GOAWAY') ? await accept() : first;
    const { stream, payload } = await server.next('DATA');
    t.is(String(payload), 'once');
    server.headers(stream, [':status', '201']);
    t.is((await answer).status, 201);
  });
}

test('a fresh connection that fails gives 502 on every stream, and silence 504', async (t) => {
  const { port, accept, clock } = await startFramed(t);
  const session = connectH2(t, port);
  const answers = Promise.all([askH2(session), askH2(session)]);
  const server = await accept();
  await server.next('HEADERS');
  await server.next('HEADERS');
  server.socket.destroy();
  t.deepEqual(
    (await answers).map(({ status }) => status),
    [502, 502],
  );
  const slow = askH2(session);
  await (await accept()).next('HEADERS');
  clock.advance(60_000);
  t.is((await slow).status, 504);
});

test("a server's limit on streams opens more connections", async (t) => {
  const held = [];
  const origin = await startH2Origin(t, (stream) => held.push(stream), {
    settings: { maxConcurrentStreams: 2 },
  });
  const { port } = await startProxy(t, [origin.address], { cluster: H2C });
  const session = connectH2(t, port);
  const answers = Promise.all(Array.from({ length: 5 }, () => askH2(session)));
  await until(() => held.length === 5);
  for (const stream of held) stream.respond({}, { endStream: true });
  await answers;
  t.is(origin.sockets.size, 3);
});

test('draining warns first, finishes what was on its way, and then closes', async (t) => {
  const { port, accept, push } = await startScripted(t);
  const client = FramePeer.connect(t, port);
  await client.sync();
  await push({}, [{ kind: 'listener', name: 'in' }]);
  t.is((await client.next('GOAWAY')).payload.readUInt32BE(), 2 ** 31 - 1);
  const ping = await client.next('PING');
  client.headers(1, GET_FIELDS).send('PING', 1, 0, ping.payload);
  t.is((await client.next('GOAWAY')).payload.readUInt32BE(), 1);
  (await accept()).write(OK);
  t.is(String((await client.next('DATA')).payload), 'ok');
  t.is(await client.next(), null);
});

test('an idle client is sent away, and a server that answers no ping is dropped', async (t) => {
  const { port, accept, clock } = await startFramed(t, undefined, {
    cluster: { ...H2C, http2: { pingInterval: 1000 } },
  });
  const client = FramePeer.connect(t, port).headers(1, POST_FIELDS);
  const server = await accept();
  await server.next('HEADERS');
  clock.advance(1000);
  await server.next('PING');
  clock.advance(1000);
  t.like(await client.next('HEADERS'), { fields: { ':status': '502' } });
  clock.advance(300_000);
  t.like(await client.next('GOAWAY'), { code: codes.NGHTTP2_NO_ERROR });
});

testOnEachDriver('a WebSocket goes from HTTP/1 through HTTP/2 and back', async (t, io) => {
  const { port: inner, accept } = await startScripted(t, io);
  const { port } = await startProxy(t, [`127.0.0.1:${inner}`], { io, cluster: H2C });
  const client = new Peer(net.connect({ port, host: '127.0.0.1', allowHalfOpen: true }));
  client.write(
    'GET /chat HTTP/1.1\r\nhost: a\r\nconnection: upgrade\r\nupgrade: websocket\r\nsec-websocket-key: dGhlIHNhbXBsZSBub25jZQ==\r\n\r\n',
  );
  const server = await accept();
  const [, key] = /^GET \/chat .*sec-websocket-key: (\S+)/s.exec(await server.head());
  const proof = createHash('sha1')
    .update(`${key}258EAFA5-E914-47DA-95CA-C5AB0DC85B11`)
    .digest('base64');
  server.write(
    `HTTP/1.1 101 Go\r\nconnection: upgrade\r\nupgrade: websocket\r\nsec-websocket-accept: ${proof}\r\n\r\nhello.`,
  );
  t.regex(
    await client.head(),
    /^HTTP\/1.1 101 .*sec-websocket-accept: s3pPLMBiTxaQ9kYGzzhZRbK\+xOo=/s,
  );
  t.is(await client.through('.'), 'hello.');
  client.socket.end('bye');
  t.is(await server.rest(), 'bye');
  server.socket.end('last');
  t.is(await client.rest(), 'last');
});

test('a server that ignores an upgrade is not taken for having agreed', async (t) => {
  const origin = await startOrigin(t);
  const { port } = await startProxy(t, [origin.address]);
  const session = connectH2(t, port);
  await once(session, 'remoteSettings');
  const [head] = await once(
    session.request({ ':method': 'CONNECT', ':protocol': 'chat', ':path': '/' }),
    'response',
  );
  t.is(head[':status'], 502);
});

for (const [how, options] of Object.entries({
  'a rule': {
    listener: {
      mode: 'tcp',
      timeouts: { inspect: 60_000 },
      tcpRequestContent: ['switch-mode http if HTTP'],
      httpRequest: ['set-header via yes'],
    },
  },
  'its cluster': {
    listener: { mode: 'tcp' },
    cluster: { mode: 'http', httpRequest: ['set-header via yes'] },
  },
})) {
  testOnEachDriver(`a TCP listener is upgraded to HTTP by ${how}`, async (t, io) => {
    const origin = await startOrigin(t, async (request, response) =>
      response.end(`${request.headers.via} ${await text(request)}`),
    );
    const { port } = await startProxy(t, [origin.address], { io, ...options });
    t.is((await send(port, { method: 'POST', body: 'one' })).body, 'yes one');
    t.is((await askH2(connectH2(t, port), {}, 'two')).body, 'yes two');
  });
}
