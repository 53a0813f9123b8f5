// The FastCGI mux against a scripted application, and its parsers.
import test from 'ava';
import { CgiHeadReader } from '#sidecar/extensions/fastcgi/head.js';
import { RecordReader } from '#sidecar/extensions/fastcgi/records.js';
import { startProxy, testOnEachDriver } from '#support/engine.js';
import { freePort, send } from '#support/origin.js';
import { GET, startScripted } from '#support/wire.js';

const [END, PARAMS, STDIN, STDOUT, STDERR] = [3, 4, 5, 6, 7];

function record(type, content = '', padding = 0) {
  const { length } = content;
  const header = String.fromCharCode(1, type, 0, 1, length >> 8, length & 255, padding, 0);
  return header + content + '\0'.repeat(padding);
}

const DONE = record(END, '\0'.repeat(8));
const OK = record(STDOUT, 'Content-Length: 2\r\n\r\nok') + DONE;
const post = (fields, body) => `POST /a.php HTTP/1.1\r\nhost: a\r\n${fields}\r\n\r\n${body}`;
const clusterOf = (app) => ({
  transport: { protocol: 'fastcgi' },
  fastcgi: { docroot: '/www', ...app },
});
const start = (t, app, io) => startScripted(t, io, { cluster: clusterOf(app) });

/** Reads up to the empty record that ends the body. */
async function readRequest(server) {
  const bytes = Buffer.from(await server.through(record(STDIN)), 'latin1');
  const contents = { 1: [], [PARAMS]: [], [STDIN]: [] };
  for (let at = 0; at < bytes.length; at += 8 + bytes.readUInt16BE(at + 4))
    contents[bytes[at + 1]].push(bytes.subarray(at + 8, at + 8 + bytes.readUInt16BE(at + 4)));
  const pairs = Buffer.concat(contents[PARAMS]);
  const params = {};
  let at = 0;
  const size = () => (pairs[at] < 128 ? pairs[at++] : pairs.readUInt32BE((at += 4) - 4) - 2 ** 31);
  while (at < pairs.length) {
    const [name, value] = [size(), size()].map((n) => pairs.toString('latin1', at, (at += n)));
    params[name] = value;
  }
  return {
    params,
    keeps: contents[1][0][2] === 1,
    body: Buffer.concat(contents[STDIN]).toString(),
  };
}

testOnEachDriver('a large body is split, an empty one ended, on one connection', async (t, io) => {
  const { connect, accept } = await start(t, {}, io);
  const body = 'x'.repeat(200_000);
  const client = connect().write(post(`content-length: ${body.length}`, body));
  const server = await accept();
  t.like(await readRequest(server), { body, keeps: true, params: { CONTENT_LENGTH: '200000' } });
  server.write(OK);
  t.regex(await client.through('\r\n\r\nok'), /^HTTP\/1.1 200/);
  client.write(GET);
  t.like(await readRequest(server), { body: '', params: { CONTENT_LENGTH: '0' } });
});

test('a chunked body gets its length, and one too large for that 411', async (t) => {
  const { connect, accept } = await start(t, { closeConnections: true });
  const client = connect().write(post('transfer-encoding: chunked\r\nexpect: 100-continue', ''));
  t.is(await client.status(), 100);
  client.write('2\r\nab\r\n1\r\nc\r\n0\r\n\r\n');
  t.like(await readRequest(await accept()), {
    body: 'abc',
    keeps: false,
    params: { CONTENT_LENGTH: '3' },
  });
  const large = post('transfer-encoding: chunked', `100001\r\n${'x'.repeat(0x100001)}\r\n`);
  t.is(await connect().write(large).status(), 411);
});

test('Proxy, credentials and names with underscores are withheld', async (t) => {
  const { connect, accept } = await start(t, { passHeaders: [{ name: 'X_Wanted' }] });
  const fields = 'Proxy: a,Authorization: Basic dTpw,x_user: a,x_wanted: b,cookie: a,cookie: b';
  connect().write(post(fields.replaceAll(',', '\r\n'), ''));
  const { params } = await readRequest(await accept());
  t.deepEqual(
    Object.entries(params).filter(([name]) => /^HTTP_|USER/.test(name)),
    Object.entries({ REMOTE_USER: 'u', HTTP_HOST: 'a', HTTP_X_WANTED: 'b', HTTP_COOKIE: 'a; b' }),
  );
  await t.throwsAsync(start(t, { passHeaders: [{ name: 'Proxy' }] }), {
    message: /pass_headers\[0].name.*cannot be passed/,
  });
});

test('no path leaves the docroot', async (t) => {
  const { port, origin } = await start(t, { pathInfo: '^(/.*?)(x.*)?$' });
  for (const path of '/../a /a/%2e%2E/%2e./b /..%2fa /a%5c..%5cb /a%00 /a%0a /%zz /..x'.split(' '))
    t.is((await send(port, { path })).status, 400, path);
  t.is((await send(port, { method: 'OPTIONS', path: '*' })).status, 400);
  t.is(origin.sockets.size, 0);
});

for (const [what, output] of [
  ['HTTP', 'HTTP/1.1 200 OK\r\n\r\n'],
  ['no output', DONE],
  ['a bad status', record(STDOUT, 'Status: 101\n\n')],
  ['a bad field', record(STDOUT, 'a b: c\n\n')],
  ['a refusal', record(END, '\0\0\0\0\x02\0\0\0')],
]) {
  test(`${what} from the application gives 502`, async (t) => {
    const { connect, accept } = await start(t);
    const client = connect().write(GET);
    (await accept()).write(output);
    t.is(await client.status(), 502);
  });
}

test('a response that is cut short never looks complete', async (t) => {
  const { connect, accept } = await start(t);
  const client = connect().write(GET);
  const server = (await accept()).write(record(STDOUT, '\nsome'));
  await client.through('some');
  server.socket.end();
  t.notRegex(await client.rest(), /0\r\n\r\n/);
});

test('a silent application gives 504, and a dead one 503', async (t) => {
  const { connect, accept, clock } = await start(t);
  const client = connect().write(GET);
  await readRequest(await accept());
  clock.advance(60_000);
  t.is(await client.status(), 504);
  const dead = await startProxy(t, [`127.0.0.1:${await freePort()}`], { cluster: clusterOf() });
  t.is((await send(dead.port)).status, 503);
});

function readAll(bytes) {
  const result = { head: null, body: '', stderr: '', ends: [] };
  const heads = new CgiHeadReader();
  const reader = new RecordReader({
    onStdout(buffer, start, end) {
      const inBody = result.head !== null;
      if (!inBody && (result.head = heads.read(buffer, start, end)) === null) return;
      result.body += buffer.toString('latin1', inBody ? start : heads.next, end);
    },
    onStderr: (buffer, start, end) => (result.stderr += buffer.toString('latin1', start, end)),
    onEndRequest: (status) => result.ends.push(status),
  });
  for (let at = 0; at < bytes.length;) at = reader.read(bytes, at, bytes.length);
  return result;
}

test('output is read across records, padding and messages for the log', (t) => {
  const records = [
    record(STDOUT, 'Status: 404 Gone Away\r\nA:', 3),
    record(STDERR, 'oops'),
    record(STDOUT, ' b\nConnection: x\r\n\r\nbody', 1),
    record(STDOUT),
    record(END, '\0\0\0\0\x03\0\0\0', 2),
  ];
  const good = Buffer.from(records.join(''), 'latin1');
  t.like(readAll(good), {
    head: { status: 404, reason: 'Gone Away', headers: { fields: ['a', 'b'], count: 1 } },
    body: 'body',
    stderr: 'oops',
    ends: [3],
  });
});
