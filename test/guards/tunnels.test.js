import { once } from 'node:events';
import test from 'ava';
import { startProxy, testOnEachDriver } from '#support/engine.js';
import { connectH2, H2C, startH2Origin } from '#support/h2.js';
import { OK, startScripted } from '#support/wire.js';

const CONNECT = 'CONNECT a:80 HTTP/1.1\r\nhost: a:80\r\n\r\n';
const ADMIN = 'GET /admin HTTP/1.1\r\nhost: a\r\n\r\n';
const GUARDED = { listener: { httpRequest: ['deny if { path_beg /admin }'] } };
const offer = (protocols) =>
  `GET / HTTP/1.1\r\nhost: a\r\nconnection: upgrade\r\nupgrade: ${protocols}\r\n\r\n`;
const switchTo = (protocols) =>
  `HTTP/1.1 101 Switching Protocols\r\nconnection: upgrade\r\nupgrade: ${protocols}\r\n\r\n`;

for (const [title, request, response] of [
  ['a 200 to CONNECT with a length', CONNECT, OK],
  ['a 200 to CONNECT with a length of 0', CONNECT, 'HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n'],
  ['a chunked 200 to CONNECT', CONNECT, 'HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n'],
  ['a 204 to CONNECT', CONNECT, 'HTTP/1.1 204 No Content\r\n\r\n'],
  ['a 101 to a plain request', 'GET / HTTP/1.1\r\nhost: a\r\n\r\n', switchTo('websocket')],
  ['a 101 to CONNECT', CONNECT, switchTo('websocket')],
  ['a 101 for another protocol', offer('websocket'), switchTo('chat')],
  ['a 101 for h2c beside what was offered', offer('websocket, h2c'), switchTo('h2c')],
  ['a 101 for TLS', offer('TLS/1.2'), switchTo('TLS/1.2')],
]) {
  testOnEachDriver(`${title} carries no request past the rules`, async (t, io) => {
    const { open } = await startScripted(t, io, GUARDED);
    const { client, server } = await open(request + ADMIN);
    server.write(response);
    t.is(await client.status(), 502);
    t.is(await server.rest(), '');
  });
}

test('a switch to an offered protocol opens a tunnel, in any case and version', async (t) => {
  const { open } = await startScripted(t, undefined, GUARDED);
  const { client, server } = await open(offer('chat/2, websocket'));
  server.write(switchTo('WebSocket/13'));
  t.is(await client.status(), 101);
  client.write('ping');
  t.is(await server.through('ping'), 'ping');
});

test('protocols that carry requests are taken out of an offer', async (t) => {
  const { open } = await startScripted(t);
  const { head } = await open(offer('h2c, TLS/1.2, HTTP/2.0, websocket'));
  t.regex(head, /\r\nupgrade: websocket\r\n/);
});

test('a 200 with a length opens no tunnel over HTTP/2 either', async (t) => {
  const origin = await startH2Origin(t, (stream) =>
    stream.on('error', () => {}).respond({ ':status': 200, 'content-length': 2 }),
  );
  const { port } = await startProxy(t, [origin.address], { cluster: H2C });
  const session = await connectH2(t, port);
  const stream = session.request({ ':method': 'CONNECT', ':authority': 'a:80' });
  t.like((await once(stream, 'response'))[0], { ':status': 502 });
});

test('refuse_connect answers 403 on HTTP/1 and HTTP/2, and lets a WebSocket pass', async (t) => {
  const proxy = await startScripted(t, undefined, { listener: { refuseConnect: true } });
  t.is(await proxy.connect().write(CONNECT).status(), 403);
  const session = await connectH2(t, proxy.port);
  const tunnel = session.request({ ':method': 'CONNECT', ':authority': 'a:80' });
  t.like((await once(tunnel, 'response'))[0], { ':status': 403 });
  t.is(proxy.origin.sockets.size, 0);
  const fields = { ':method': 'CONNECT', ':protocol': 'websocket', ':path': '/chat' };
  session.request(fields).on('error', () => {});
  t.regex(await (await proxy.accept()).head(), /^GET \/chat .*upgrade: websocket/s);
});
