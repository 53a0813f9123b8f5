import { testOnEachDriver } from '#support/engine.js';
import { GET, OK, startScripted } from '#support/wire.js';

const post = (fields, body = '') => `POST / HTTP/1.1\r\nhost: a\r\n${fields}\r\n\r\n${body}`;
const reply = (fields, body = '') => `HTTP/1.1 200 OK\r\n${fields}\r\n\r\n${body}`;
const CHUNKED = 'transfer-encoding: chunked';

const BAD_FIELDS = [
  ...['', '2,', '+2', '-2', '2, 3', '0x2', '2 2', '9007199254740992'].map(
    (value) => `content-length: ${value}`,
  ),
  'content-length: 2\r\ncontent-length: 3',
  'content-length : 2',
  'transfer-encoding: chunked, chunked',
  'x: a\0b',
  'x: a\rb',
  ': nameless',
];

const BAD_CHUNKS = [
  '2\nok\r\n',
  '2;x\nok\r\n',
  '2\r\nok\n',
  '2\r\nokay\r\n',
  'z\r\n',
  '\r\n',
  '-1\r\n',
  `${'f'.repeat(17)}\r\n`,
  '0\r\nx: \0\r\n\r\n',
  '0\r\nx: y\n\r\n',
];

const REFUSED = [
  ...BAD_FIELDS.map((fields) => [post(fields, 'ok'), 400]),
  [post('x: a\r\n folded', 'ok'), 400],
  ...BAD_CHUNKS.map((body) => [post(CHUNKED, body), 400]),
  [post('transfer-encoding: chunked, gzip'), 400],
  [post('transfer-encoding: gzip, chunked'), 501],
  [post('host: b'), 400],
  [`POST / HTTP/1.0\r\n${CHUNKED}\r\n\r\n`, 400],
  ['GET / HTTP/1.1\r\n\r\n', 400],
  ...['GET http://b/', 'GET /a b', 'GET /#f', 'GET a', 'GET *', 'CONNECT /', 'G(T /'].map(
    (line) => [`${line} HTTP/1.1\r\nhost: a\r\n\r\n`, 400],
  ),
  ['\x16\x03\x01\x02\x00', 400],
  ['GET / HTTP/2.0\r\n\r\n', 505],
  [post(`x: ${'y'.repeat(70_000)}`), 431],
  [post(Array(256).fill('x: y').join('\r\n')), 431],
];

testOnEachDriver(
  'a malformed or oversized request is refused, and reaches no server',
  async (t, io) => {
    const { connect, origin } = await startScripted(t, io);
    let received = '';
    origin.server.on('connection', (socket) => socket.on('data', (bytes) => (received += bytes)));
    for (const [request, status] of REFUSED) {
      const client = connect().write(request);
      t.is(await client.status(), status, JSON.stringify(request.slice(0, 90)));
      await client.rest();
      t.is(client.ending, 'FIN');
    }
    t.is(received, '');
  },
);

testOnEachDriver('a malformed response head gives 502', async (t, io) => {
  const { open } = await startScripted(t, io);
  const others = [
    'HTTP/1.1 2000 OK\r\n\r\n',
    'HTTP/1.1 099 x\r\n\r\n',
    'SSH-2.0\r\n',
    'HTTP/1.1 200 OK\r\n folded: a\r\n\r\n',
    'HTTP/1.1 200 OK\r\nx: a\r\n b\0\r\n\r\n',
    'HTTP/1.1 101 x\r\nupgrade: y\r\n\r\n',
  ];
  for (const response of [...BAD_FIELDS.map((fields) => reply(fields, 'ok')), ...others]) {
    const { client, server } = await open();
    server.write(response);
    t.is(await client.status(), 502, JSON.stringify(response));
  }
});

testOnEachDriver(
  "chunking governs a request's length, which is dropped, and ends the connection",
  async (t, io) => {
    const { open } = await startScripted(t, io);
    const { client, server, head } = await open(
      post(`content-length: 3\r\n${CHUNKED}`, `2\r\nok\r\n0\r\n\r\n${GET}`),
    );
    t.is(head + (await server.head()), post(CHUNKED, '2\r\nok\r\n0\r\n\r\n'));
    server.write(OK);
    t.is(await client.rest(), reply('content-length: 2\r\nconnection: close', 'ok'));
  },
);

testOnEachDriver(
  "chunking governs a response's length too, and that connection is not reused",
  async (t, io) => {
    const { client, server } = await (await startScripted(t, io)).open();
    server.write(reply(`content-length: 1\r\n${CHUNKED}`, '2\r\nok\r\n0\r\n\r\n'));
    t.is(await client.through('0\r\n\r\n'), reply(CHUNKED, '2\r\nok\r\n0\r\n\r\n'));
    t.is(await server.rest(), '');
  },
);

testOnEachDriver(
  'a response whose last coding is not chunked is read until close',
  async (t, io) => {
    const { client, server } = await (await startScripted(t, io)).open();
    server.write(reply('transfer-encoding: chunked, gzip', 'raw')).socket.end();
    t.is(
      await client.rest(),
      reply('transfer-encoding: chunked, gzip\r\nconnection: close', 'raw'),
    );
  },
);

testOnEachDriver('trailers pass both ways, less those that frame a message', async (t, io) => {
  const body = (extra) => `2\r\nok\r\n0\r\nx-sum: 1\r\n${extra}\r\n`;
  const { client, server } = await (
    await startScripted(t, io)
  ).open(post(CHUNKED, body('content-length: 9\r\n')));
  t.is(await server.head(), body(''));
  server.write(reply(CHUNKED, body('')));
  await client.head();
  t.is(await client.head(), body(''));
});

testOnEachDriver(
  'GET and HEAD may carry a body; HEAD, 204 and 304 responses never do',
  async (t, io) => {
    const { client, server } = await (await startScripted(t, io)).open();
    server.write(OK);
    await client.through('\r\nok');
    for (const [method, status, announced] of [
      ['HEAD', 200, true],
      ['GET', 204, false],
      ['GET', 304, true],
    ]) {
      const request = `${method} / HTTP/1.1\r\nhost: a\r\ncontent-length: 4\r\n\r\nbody`;
      client.write(request);
      t.is(await server.through('body'), request);
      server.write(`HTTP/1.1 ${status} X\r\ncontent-length: 5\r\n\r\n`);
      t.is(
        await client.head(),
        `HTTP/1.1 ${status} X\r\n${announced ? 'content-length: 5\r\n' : ''}\r\n`,
      );
    }
  },
);

testOnEachDriver(
  'unknown methods and statuses pass, and hop-by-hop fields do not',
  async (t, io) => {
    const hops =
      'Connection: X-Hop, host\r\nX-Hop: 1\r\nKeep-Alive: max=5\r\nProxy-Connection: x\r\nUpgrade: y\r\nTE: gzip\r\n';
    const { client, server, head } = await (
      await startScripted(t, io)
    ).open(`BREW /pot HTTP/1.1\r\nHost: a\r\n${hops}X-End:  caf\xe9 \r\n\r\n`);
    t.is(head, 'BREW /pot HTTP/1.1\r\nhost: a\r\nx-end: caf\xe9\r\n\r\n');
    server.write(`HTTP/1.1 999 Odd\r\n${hops}Content-Length: 0\r\n\r\n`);
    t.is(await client.head(), 'HTTP/1.1 999 Odd\r\ncontent-length: 0\r\n\r\n');
  },
);

testOnEachDriver(
  'a close-delimited response arrives whole, and a pause emits no zero chunk',
  async (t, io) => {
    const { client, server } = await (await startScripted(t, io)).open();
    server.write('HTTP/1.0 200 OK\r\n\r\n');
    t.is(await client.head(), reply(CHUNKED));
    server.write('one');
    t.is(await client.through('one\r\n'), '3\r\none\r\n');
    server.socket.end('two');
    t.is(await client.head(), '3\r\ntwo\r\n0\r\n\r\n');
  },
);

testOnEachDriver('a truncated response never looks complete', async (t, io) => {
  const { open } = await startScripted(t, io);
  for (const [version, response, rest, ending] of [
    ['1.1', reply('content-length: 9', 'part'), '', 'FIN'],
    ['1.1', reply(CHUNKED, '9\r\npart'), '\r\n', 'FIN'],
    ['1.0', reply(CHUNKED, '9\r\npart'), '', 'ECONNRESET'],
  ]) {
    const { client, server } = await open(`GET / HTTP/${version}\r\nhost: a\r\n\r\n`);
    server.write(response);
    await client.through('part');
    server.socket.end();
    t.deepEqual([await client.rest(), client.ending], [rest, ending]);
  }
});

testOnEachDriver(
  'an HTTP/1.0 client gets keep-alive on request, and neither chunks nor 1xx',
  async (t, io) => {
    const request = 'GET / HTTP/1.0\r\nconnection: keep-alive\r\n\r\n';
    const { client, server, head } = await (await startScripted(t, io)).open(request);
    t.is(head, request);
    server.write(OK);
    t.is(
      await client.head(),
      'HTTP/1.0 200 OK\r\ncontent-length: 2\r\nconnection: keep-alive\r\n\r\n',
    );
    client.write(request);
    await server.head();
    server.write(`HTTP/1.1 103 Early\r\n\r\n${reply(CHUNKED, '3\r\nend\r\n0\r\n\r\n')}`);
    t.is(await client.rest(), 'okHTTP/1.0 200 OK\r\nconnection: close\r\n\r\nend');
  },
);
