import { EventEmitter, once } from 'node:events';
import { constants as codes } from 'node:http2';
import { promisify } from 'node:util';
import grpc from '@grpc/grpc-js';
import test from 'ava';
import { startProxy, testOnEachDriver } from '#support/engine.js';
import { callUnary, connectGrpc, ECHO, startGrpcServer, statusOf } from '#support/grpc.js';
import { askH2, connectH2, H2C, startFramed, uint32s } from '#support/h2.js';
import { ManualClock } from '#support/manual-clock.js';
import { freePort } from '#support/origin.js';

const { status } = grpc;
const RAW_CALL = {
  ':path': '/test.Echo/Unary',
  'content-type': 'application/grpc',
  te: 'trailers',
};
const RAW_MESSAGE = '\0\0\0\0\x02hi';
const REPLY_HEAD = [':status', '200', 'content-type', 'application/grpc'];

async function start(t, handlers, options) {
  const server = await startGrpcServer(t, handlers);
  const proxy = await startProxy(t, [server.address], { cluster: H2C, ...options });
  return { ...proxy, client: connectGrpc(t, proxy.port) };
}

/** In front of a server that leaves each call to the test, on a manual clock. */
async function startHeld(t) {
  const calls = new EventEmitter();
  const hold = (call, reply) => calls.emit('call', call, reply);
  const clock = new ManualClock();
  const proxy = await start(t, { unary: hold, download: hold, chat: hold }, { clock });
  return { ...proxy, clock, nextCall: () => once(calls, 'call') };
}

function metadata(fields) {
  const result = new grpc.Metadata();
  for (const [name, value] of Object.entries(fields)) result.add(name, value);
  return result;
}

testOnEachDriver(
  'all four kinds of call pass, with messages larger than any window',
  async (t, io) => {
    const { client } = await start(t, ECHO, { io });
    const words = ['one', 'x'.repeat(700_000), 'three'];
    const sentence = words.join(' ');
    t.true((await callUnary(client, sentence)) === sentence);
    t.deepEqual(await client.download(sentence).toArray(), words);
    const uploaded = promisify((done) => {
      const upload = client.upload(done);
      for (const word of words) upload.write(word);
      upload.end();
    });
    t.true((await uploaded()) === sentence);
    const chat = client.chat();
    for (const word of words) {
      chat.write(word);
      t.true((await once(chat, 'data'))[0] === word);
    }
    t.is((await statusOf(chat.end())).code, status.OK);
  },
);

test('the calls of one connection are balanced one by one', async (t) => {
  const named = (name) => startGrpcServer(t, { unary: (_call, reply) => reply(null, name) });
  const addresses = (await Promise.all([...'abc'].map(named))).map(({ address }) => address);
  const { port, engine } = await startProxy(t, addresses, { cluster: H2C });
  const client = connectGrpc(t, port);
  const answers = await Promise.all(Array.from({ length: 9 }, () => callUnary(client, 'hi')));
  t.is(answers.sort().join(''), 'aaabbbccc');
  t.is(engine.listeners.serving.get('in').listener.counters.connections, 1);
});

test('metadata passes in the request, the head and the trailers', async (t) => {
  const { client, nextCall } = await startHeld(t);
  const fields = { 'x-text': 'a, b', 'x-bytes-bin': Buffer.of(0, 255, 10, 13) };
  const sent = client.unary('hi', metadata(fields), () => {});
  const [call, reply] = await nextCall();
  t.like(call.metadata.getMap(), fields);
  call.sendMetadata(metadata(fields));
  t.like((await once(sent, 'metadata'))[0].getMap(), fields);
  reply(null, 'ho', metadata(fields));
  t.like((await statusOf(sent)).metadata.getMap(), fields);
});

test('a reply that is only trailers stays one frame', async (t) => {
  const refusal = { code: status.NOT_FOUND, details: 'no café, 100%' };
  const { client, port } = await start(t, { unary: (_call, reply) => reply(refusal) });
  t.like(await t.throwsAsync(callUnary(client, 'hi')), refusal);
  const raw = connectH2(t, port).request({ ':method': 'POST', ...RAW_CALL });
  const [head, flags] = await once(raw.end(RAW_MESSAGE), 'response');
  t.deepEqual([head['grpc-status'], flags & codes.NGHTTP2_FLAG_END_STREAM], ['5', 1]);
});

test('a server may end a call whose client is still sending', async (t) => {
  const { client, nextCall } = await startHeld(t);
  const chat = client.chat();
  chat.write('hi');
  const [call] = await nextCall();
  call.write('bye');
  call.end();
  t.deepEqual(await chat.toArray(), ['bye']);
});

for (const begun of [false, true]) {
  const when = begun ? 'after the reply has begun' : 'before the reply';

  test(`a deadline is enforced ${when}, and the server is told`, async (t) => {
    const { client, clock, nextCall } = await startHeld(t);
    const download = client.download('hi', { deadline: Date.now() + 50_000 });
    const [call] = await nextCall();
    if (begun) await Promise.all([once(download, 'data'), call.write('one')]);
    const ending = Promise.all([statusOf(download.resume()), once(call, 'cancelled')]);
    clock.advance(51_000);
    t.like((await ending)[0], {
      code: status.DEADLINE_EXCEEDED,
      details: 'proxy: deadline_exceeded',
    });
  });

  test(`a client's cancellation ${when} reaches the server, and no other call`, async (t) => {
    const { client, nextCall } = await startHeld(t);
    const other = callUnary(client, 'hi');
    const [, reply] = await nextCall();
    const download = client.download('hi').on('error', () => {});
    const [call] = await nextCall();
    if (begun) await Promise.all([once(download, 'data'), call.write('one')]);
    download.cancel();
    await once(call, 'cancelled');
    reply(null, 'whole');
    t.is(await other, 'whole');
  });

  for (const [ending, expected] of [
    ['CANCEL', 'CANCELLED'],
    ['ENHANCE_YOUR_CALM', 'RESOURCE_EXHAUSTED'],
    ['INTERNAL_ERROR', 'INTERNAL'],
    ['death', 'UNAVAILABLE'],
  ]) {
    test(`a server's ${ending} ${when} gives ${expected}`, async (t) => {
      const { port, accept } = await startFramed(t);
      const download = connectGrpc(t, port).download('hi');
      const ended = statusOf(download);
      const server = await accept();
      await server.next('HEADERS');
      if (begun) {
        server
          .headers(1, REPLY_HEAD, false)
          .send('DATA', 0, 1, RAW_MESSAGE + RAW_MESSAGE.slice(0, -1));
        t.deepEqual(await once(download, 'data'), ['hi']);
      }
      if (ending === 'death') server.socket.destroy();
      else server.send('RST_STREAM', 0, 1, uint32s(codes[`NGHTTP2_${ending}`]));
      t.like(await ended, { code: status[expected], details: 'proxy: server_closed' });
    });
  }
}

test('the server is told how much of the deadline is left', async (t) => {
  const { port, origin, clock, accept } = await startFramed(t);
  // The connection is not ready before the server's settings, which `accept` sends.
  const arrived = once(origin.server, 'connection');
  const answer = askH2(connectH2(t, port), { ...RAW_CALL, 'grpc-timeout': '3S' }, RAW_MESSAGE);
  await arrived;
  clock.advance(1200);
  const server = await accept();
  t.is((await server.next('HEADERS')).fields['grpc-timeout'], '1800m');
  clock.advance(1900);
  t.is((await answer).headers['grpc-status'], '4');
});

test('the longest deadline does not overflow into a short one', async (t) => {
  const headers = { ...RAW_CALL, 'grpc-timeout': '99999999H' };
  const { port, clock, accept } = await startFramed(t);
  const answer = askH2(connectH2(t, port), headers, RAW_MESSAGE);
  const server = await accept();
  t.is((await server.next('HEADERS')).fields['grpc-timeout'], '99999999H');
  clock.advance(30_000);
  server.headers(1, [...REPLY_HEAD, 'grpc-status', '0']);
  t.is((await answer).headers['grpc-status'], '0');
});

test('a stream may be silent for longer than a request may', async (t) => {
  const { client, clock, nextCall } = await startHeld(t);
  const chat = client.chat();
  const [call] = await nextCall();
  for (const word of ['one', 'two']) {
    call.write(word);
    t.deepEqual(await once(chat, 'data'), [word]);
    clock.advance(600_000);
  }
  call.end();
  t.is((await statusOf(chat)).code, status.OK);
});

for (const [cause, listener, expected, details] of [
  ['a refused connection', {}, 'UNAVAILABLE', 'connect_failed'],
  ['no route', { defaultCluster: undefined }, 'UNIMPLEMENTED', 'no_route'],
  ['a denial', { httpRequest: ['deny'] }, 'PERMISSION_DENIED', 'denied'],
  ['a limit', { httpRequest: ['deny deny_status 429'] }, 'RESOURCE_EXHAUSTED', 'denied'],
  ['a login', { httpRequest: ['deny deny_status 401'] }, 'UNAUTHENTICATED', 'denied'],
]) {
  test(`${cause} gives ${expected}`, async (t) => {
    const nobody = `127.0.0.1:${await freePort()}`;
    const { port } = await startProxy(t, [nobody], { cluster: H2C, listener });
    const error = await t.throwsAsync(callUnary(connectGrpc(t, port), 'hi'));
    t.like(error, { code: status[expected], details: `proxy: ${details}` });
  });
}
