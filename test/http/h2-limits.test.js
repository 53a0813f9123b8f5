// HTTP/2 with peers that are slow, early or wasteful, though within the protocol.
import { once } from 'node:events';
import { constants as codes } from 'node:http2';
import { text } from 'node:stream/consumers';
import test from 'ava';
import { startProxy } from '#support/engine.js';
import {
  connectH2,
  FramePeer,
  GET_FIELDS,
  H2C,
  startFramed,
  startH2Origin,
  uint32s,
} from '#support/h2.js';
import { ManualClock } from '#support/manual-clock.js';
import { send, startOrigin } from '#support/origin.js';
import { OK, startScripted, until } from '#support/wire.js';

const POST_FIELDS = GET_FIELDS.with(1, 'POST');
const STATUS_OK = [':status', '200'];
const END_STREAM = 1;

test('a client that gives credit for each small read gets a large body whole', async (t) => {
  const size = 4 << 20;
  const origin = await startOrigin(t, 'x'.repeat(size));
  const { port } = await startProxy(t, [origin.address]);
  const client = FramePeer.connect(t, port).headers(1, GET_FIELDS);
  client.socket.setNoDelay();
  let received = 0;
  for (let seen; (seen = await client.next('DATA', 'GOAWAY')).type === 'DATA';) {
    received += seen.payload.length;
    if (seen.flags & END_STREAM) break;
    for (let left = seen.payload.length; left > 0; left -= 2048) {
      const read = uint32s(Math.min(left, 2048));
      client.send('WINDOW_UPDATE', 0, 0, read).send('WINDOW_UPDATE', 0, 1, read);
    }
  }
  t.is(received, size);
});

test('a server that answers early still gets the end of the upload', async (t) => {
  const { port, accept } = await startFramed(t);
  const client = FramePeer.connect(t, port).headers(1, POST_FIELDS, false);
  const server = await accept();
  await server.next('HEADERS');
  server.send('SETTINGS', 0, 0, '\0\x04\0\0\0\0').headers(1, [':status', '202']);
  await client.next('HEADERS');
  await client.send('DATA', END_STREAM, 1, 'the end').sync();
  server.send('WINDOW_UPDATE', 0, 1, uint32s(100));
  const last = await server.next('DATA', 'RST_STREAM');
  t.deepEqual([last.type, last.flags, String(last.payload)], ['DATA', END_STREAM, 'the end']);
});

test('a late answer to a stream that was cancelled long ago harms no other', async (t) => {
  const { port, accept } = await startFramed(t, undefined, {
    cluster: { ...H2C, http2: { maxStreams: 2000 } },
    listener: { http2: { maxStreams: 2000, maxGlitches: 10_000 } },
  });
  const client = FramePeer.connect(t, port).headers(1, GET_FIELDS);
  const server = await accept();
  await server.next('HEADERS');
  for (let id = 3; id < 3000; id += 2) client.headers(id, GET_FIELDS);
  for (let id = 3; id < 3000; id += 2)
    client.send('RST_STREAM', 0, id, uint32s(codes.NGHTTP2_CANCEL));
  await client.sync();
  server.headers(3, STATUS_OK).headers(1, STATUS_OK);
  t.like(await client.next('HEADERS'), { stream: 1, fields: { ':status': '200' } });
});

test('requests do not pile up on a connection that its server has stopped reading', async (t) => {
  const { port, origin } = await startFramed(t, undefined, {
    listener: { http2: { maxGlitches: 10_000 } },
  });
  origin.server.on('connection', (socket) => new FramePeer(socket, true));
  const client = connectH2(t, port);
  const padding = 'x'.repeat(5000);
  let sent = 0;
  for (; origin.sockets.size < 2 && sent < 1000; sent++) {
    const request = client.request({ padding }).on('error', () => {});
    await new Promise(setImmediate);
    await new Promise((resolve) => client.ping(resolve));
    request.close(codes.NGHTTP2_CANCEL);
    await once(request, 'close');
  }
  t.true(sent < 1000);
});

test('a flood of interim responses ends the connection to its server', async (t) => {
  const { port, accept } = await startFramed(t, undefined, {
    cluster: { ...H2C, http2: { maxGlitches: 20 } },
  });
  const answer = send(port);
  const server = await accept();
  await server.next('HEADERS');
  for (let count = 0; count < 100; count++) server.headers(1, [':status', '103'], false);
  server.headers(1, STATUS_OK);
  t.is((await answer).status, 502);
});

test('interim responses do not pile up for a client that does not read', async (t) => {
  const { port, accept, counters } = await startScripted(t);
  const client = FramePeer.connect(t, port).headers(1, GET_FIELDS);
  const server = await accept();
  await server.head();
  const hint = `HTTP/1.1 103 Early Hints\r\nlink: ${'x'.repeat(16_000)}\r\n\r\n`;
  server.write(hint.repeat(2000) + OK);
  await until(() => counters.activeStreams === 0);
  let hints = 0;
  while ((await client.next('HEADERS')).fields[':status'] === '103') hints++;
  t.true(hints > 0 && hints < 2000, `${hints} hints`);
});

test('space around a value that a rule made is not sent, as HTTP/2 forbids it', async (t) => {
  const origin = await startH2Origin(t, (stream, headers) => stream.end(`<${headers['x-who']}>`));
  const { port } = await startProxy(t, [origin.address], {
    cluster: H2C,
    listener: { httpRequest: ['set-header x-who "%[hdr(first)] b %[hdr(last)]"'] },
  });
  t.is((await send(port)).body, '<b>');
});

test('sorting a list of fields stops at the limit on their number', async (t) => {
  const { port } = await startFramed(t, undefined, { listener: { maxHeaders: 4 } });
  const fields = [...'abcdef'].flatMap((name) => [name, '1']);
  // The last would be refused with a reset, were it looked at.
  const client = FramePeer.connect(t, port).headers(1, [...GET_FIELDS, ...fields, 'BAD', '1']);
  t.like(await client.next('HEADERS', 'RST_STREAM'), { fields: { ':status': '431' } });
});

test('a server that allows no streams is not dialled without end', async (t) => {
  const origin = await startH2Origin(t, () => {}, { settings: { maxConcurrentStreams: 0 } });
  const { port } = await startProxy(t, [origin.address], { cluster: H2C });
  const many = until(() => origin.sockets.size > 20 || t.context.done).then(() => 'many');
  const outcome = await Promise.race([many, send(port).then(({ status }) => status)]);
  t.context.done = true;
  t.is(outcome, 503);
});

test("one client's cancellations do not cost another its stream at the next sidecar", async (t) => {
  const origin = await startH2Origin(t, (stream, headers) => {
    if (headers[':path'] === '/echo') stream.pipe(stream);
  });
  const clock = new ManualClock();
  const next = await startProxy(t, [origin.address], {
    clock,
    cluster: H2C,
    listener: { httpRequest: ['tarpit unless { path /echo }'] },
  });
  const { port } = await startProxy(t, [`127.0.0.1:${next.port}`], {
    cluster: H2C,
    listener: { http2: { maxGlitches: 10_000 } },
  });
  const bystander = connectH2(t, port).request({ ':method': 'POST', ':path': '/echo' });
  bystander.write('before');
  await once(bystander, 'data');
  const client = FramePeer.connect(t, port);
  for (let id = 1; id < 3000; id += 2)
    client.headers(id, GET_FIELDS).send('RST_STREAM', 0, id, uint32s(codes.NGHTTP2_CANCEL));
  await client.sync();
  t.is(await text(bystander.end('after')), 'after');
});
