// A listener's HTTP/3 against a client that writes bare frames, good and bad.
import dgram from 'node:dgram';
import { once } from 'node:events';
import test from 'ava';
import { ErrorCode, frame, FrameType, readVarints, varints } from '#sidecar/http/h3/frames.js';
import { RetryTokens } from '#sidecar/net/quic/tokens.js';
import {
  BareClient,
  CONTROL,
  data,
  headers,
  PEER_CONTROL,
  requestHead,
  SETTINGS,
  startQuicListener,
} from '#support/h3.js';
import { ManualClock } from '#support/manual-clock.js';
import { startOrigin } from '#support/origin.js';

async function start(t, options, handler = 'ok') {
  const origin = await startOrigin(t, handler);
  const proxy = await startQuicListener(t, origin.address, options);
  return { origin, proxy, client: await BareClient.connect(t, proxy.port) };
}

const bytes = (...values) => Buffer.of(...values);
const post = (fields) => requestHead({ ':method': 'POST', ...fields });
const goAways = (client) =>
  client
    .stream(PEER_CONTROL)
    .frames.flatMap(([type, payload]) => (type === FrameType.GoAway ? readVarints(payload) : []));

test('unknown frames, settings and streams are passed over', async (t) => {
  const { client } = await start(t, {}, (request, response) =>
    response.end(request.headers['transfer-encoding'] ?? 'no body'),
  );
  const unknown = frame(0x21, bytes(1, 2, 3));
  client.write(CONTROL, [varints(0), frame(FrameType.Settings, varints(0x21, 7)), unknown]);
  client.write(6, [varints(0x21), bytes(9)], true);
  client.write(0, [unknown, requestHead(), unknown], true);
  t.is((await client.response(0)).body, 'no body');
});

for (const [title, parts] of [
  ['an upper-case name', [requestHead({ Big: '1' })]],
  ['a line break in a value', [requestHead({ a: 'b\r\nc: d' })]],
  ['Transfer-Encoding', [post({ 'transfer-encoding': 'chunked' })]],
  ['no path', [headers({ ':method': 'GET', ':scheme': 'https', ':authority': 'a' })]],
  ['a body that is too long', [post({ 'content-length': '1' }), data('ab')]],
  ['a body that is too short', [post({ 'content-length': '3' }), data('ab')]],
  ['a pseudo-header in its trailers', [post(), data('a'), headers({ ':path': '/' })]],
]) {
  test(`a request with ${title} is reset, and the next is served`, async (t) => {
    const { client } = await start(t);
    client.write(0, parts, true);
    t.is((await client.response(0)).reset, ErrorCode.MESSAGE_ERROR);
    client.write(4, [requestHead()], true);
    t.is((await client.response(4)).body, 'ok');
  });
}

for (const [title, id, parts, ends, code] of [
  ['data before a head', 0, [data('a')], false, 'FRAME_UNEXPECTED'],
  ['data after trailers', 0, [post(), headers({ a: 'b' }), data('a')], false, 'FRAME_UNEXPECTED'],
  ['half a frame', 0, [requestHead().subarray(0, 5)], true, 'FRAME_ERROR'],
  ['a dynamic entry', 0, [frame(1, bytes(0, 0, 0x80))], true, 'QPACK_DECOMPRESSION_FAILED'],
  ['no settings', CONTROL, [varints(0), frame(7, varints(0))], false, 'MISSING_SETTINGS'],
  ['settings twice', CONTROL, [SETTINGS, SETTINGS.subarray(1)], false, 'FRAME_UNEXPECTED'],
  ["HTTP/2's setting", CONTROL, [varints(0), frame(4, varints(2, 0))], false, 'SETTINGS_ERROR'],
  ['the end of its control stream', CONTROL, [SETTINGS], true, 'CLOSED_CRITICAL_STREAM'],
  ['a push stream', 6, [varints(1)], false, 'STREAM_CREATION_ERROR'],
  ['a table capacity', 6, [varints(2), bytes(0x3f, 1)], false, 'QPACK_ENCODER_STREAM_ERROR'],
  ['a flood of empty frames', 0, [post(), ...Array(5000).fill(data(''))], false, 'EXCESSIVE_LOAD'],
]) {
  test(`a client that sends ${title} is closed with ${code}`, async (t) => {
    const { client } = await start(t);
    client.write(id, parts, ends);
    t.is(await client.closing(), ErrorCode[code]);
  });
}

test('a head that is too large gets 431, and CONNECT 501', async (t) => {
  const { client } = await start(t, { listener: { maxHeadBytes: 1024 } });
  client.write(0, [requestHead({ big: 'x'.repeat(3000) })], true);
  client.write(4, [headers({ ':method': 'CONNECT', ':authority': 'a:1' })]);
  t.is((await client.response(0)).heads[0][':status'], '431');
  t.is((await client.response(4)).heads[0][':status'], '501');
});

test('a head or a body that does not come gets 408', async (t) => {
  const { client } = await start(t, { listener: { timeouts: { request: 30, client: 30 } } });
  client.write(0, [requestHead().subarray(0, 5)]);
  client.write(4, [post(), data('a')]);
  t.is((await client.response(0)).heads[0][':status'], '408');
  t.is((await client.response(4)).heads[0][':status'], '408');
});

test('a client that does not read its response is reset', async (t) => {
  const flood = (_, response) => response.write(Buffer.alloc(1 << 20));
  const { client, origin } = await start(t, { listener: { timeouts: { client: 50 } } }, flood);
  client.reading = false;
  client.write(0, [requestHead()], true);
  const [, response] = await once(origin.server, 'request');
  await once(response, 'close');
  client.reading = true;
  client.socket.wake();
  t.is((await client.response(0)).reset, ErrorCode.INTERNAL_ERROR);
});

test('an idle connection is told to go away, and closed', async (t) => {
  const { client } = await start(t, { listener: { timeouts: { keepAlive: 30 } } });
  t.is(await client.closing(), ErrorCode.NO_ERROR);
  t.deepEqual(goAways(client), [0]);
});

test('a drain warns, finishes what it has taken, and rejects what comes later', async (t) => {
  const clock = new ManualClock();
  const { client, proxy, origin } = await start(t, { clock }, () => {});
  client.write(0, [requestHead()], true);
  const [, response] = await once(origin.server, 'request');
  await proxy.push({}, [{ kind: 'listener', name: 'in' }]);
  await client.until(() => goAways(client).length === 1);
  clock.advance(1000);
  await client.until(() => goAways(client).length === 2);
  t.is(goAways(client)[1], 4);
  client.write(4, [requestHead()], true);
  t.is((await client.response(4)).reset, ErrorCode.REQUEST_REJECTED);
  response.end('x'.repeat(300_000));
  t.is((await client.response(0)).body.length, 300_000);
  t.is(await client.closing(), ErrorCode.NO_ERROR);
});

test('a connection beyond max_connections is served once another has gone', async (t) => {
  const { client, proxy } = await start(t, { bind: { maxConnections: 1 } });
  const second = await BareClient.connect(t, proxy.port);
  second.write(0, [requestHead()], true);
  for (const id of [0, 4, 8]) {
    client.write(id, [requestHead()], true);
    await client.response(id);
  }
  t.deepEqual(second.stream(0).heads, []);
  client.socket.close();
  t.is((await second.response(0)).body, 'ok');
});

test('a connection rule turns a client away', async (t) => {
  const { client } = await start(t, { listener: { tcpRequestConnection: ['reject'] } });
  client.write(0, [requestHead()], true);
  await client.closing();
  t.deepEqual(client.stream(0).heads, []);
});

test('a stranger gets a Retry or the versions, and nothing is kept for it', async (t) => {
  const proxy = await startQuicListener(t, '127.0.0.1:1');
  const udp = dgram.createSocket('udp4');
  t.teardown(() => udp.close());
  const initial = (version, size) =>
    Buffer.concat([bytes(0xc0, 0, 0, 0, version, 8), Buffer.alloc(8, 7), bytes(0, 0)], size);
  const answerTo = async (...datagrams) => {
    for (const datagram of datagrams) udp.send(datagram, proxy.port, '127.0.0.1');
    return (await once(udp, 'message'))[0];
  };
  t.is((await answerTo(initial(1, 1200)))[0] >> 4, 0xf);
  const ignored = [bytes(), bytes(0xff), initial(1, 1199), Buffer.alloc(1200, 0x40)];
  t.is((await answerTo(...ignored, initial(9, 1200))).readUInt32BE(1), 0);
  t.is(proxy.engine.driver.sockets.size, 0);
});

test('a token holds for one address and id, for ten seconds', (t) => {
  const tokens = new RetryTokens();
  const [from, first, next] = [{ host: '127.0.0.1', port: 5 }, bytes(1, 2), bytes(3, 4)];
  const token = tokens.issue(from, first, next, 100);
  t.deepEqual(tokens.redeem(token, from, next, 10_100), first);
  t.is(tokens.redeem(token, from, next, 10_101), null);
  t.is(tokens.redeem(token, { ...from, host: '127.0.0.2' }, next, 100), null);
  t.is(tokens.redeem(token, from, first, 100), null);
  t.is(tokens.redeem(token.subarray(0, -1), from, next, 100), null);
  t.is(new RetryTokens().redeem(token, from, next, 100), null);
});
