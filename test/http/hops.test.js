// Unusual messages mean the same after an HTTP/2 or HTTP/3 hop as before it.
import { once } from 'node:events';
import net from 'node:net';
import test from 'ava';
import { RESPONSE_LIMITS } from '#sidecar/http/mux.js';
import { startProxy, testOnEachDriver } from '#support/engine.js';
import { openH1 } from '#support/h1.js';
import { connectH2, H2C, startH2Origin } from '#support/h2.js';
import { startQuicListener, startQuicSender } from '#support/h3.js';
import { send, startOrigin } from '#support/origin.js';
import { OK, Peer, startScripted } from '#support/wire.js';

const END_STREAM = 1;
const OFFER = { connection: 'upgrade', upgrade: 'other/2' };

/** A scripted client and server, with two sidecars between them that speak HTTP/2. */
async function openAcrossHop(t, io, request) {
  const inner = await startScripted(t, io);
  const outer = await startProxy(t, [`127.0.0.1:${inner.port}`], { io, cluster: H2C });
  const client = new Peer(net.connect(outer.port, '127.0.0.1')).write(request);
  t.teardown(() => client.socket.destroy());
  const server = await inner.accept();
  return { client, server, head: await server.head() };
}

testOnEachDriver('a head of any size that ends its stream still does', async (t, io) => {
  const origin = await startH2Origin(t, (stream, { fill }) => {
    const fields = { 'grpc-status': 5, ended: String(stream.endAfterHeaders), fill };
    stream.respond(fields, { endStream: true });
  });
  const { port } = await startProxy(t, [origin.address], { io, cluster: H2C });
  const session = connectH2(t, port);
  for (const size of [1, 16_000, 16_384, 17_000, 33_000, 50_000]) {
    const [headers, flags] = await once(session.request({ fill: 'x'.repeat(size) }), 'response');
    t.like(headers, { 'grpc-status': '5', ended: 'true' }, `${size} bytes`);
    t.is(flags & END_STREAM, END_STREAM, `${size} bytes`);
  }
});

testOnEachDriver('trailers follow a length of 0 in both directions', async (t, io) => {
  const origin = await startH2Origin(t, async (stream) => {
    const [trailers] = await once(stream.resume(), 'trailers');
    stream.respond({ 'content-length': 0 }, { waitForTrailers: true });
    stream.on('wantTrailers', () => stream.sendTrailers({ sum: trailers.sum })).end();
  });
  const { port } = await startProxy(t, [origin.address], { io, cluster: H2C });
  const head = { ':method': 'POST', 'content-length': 0 };
  const stream = connectH2(t, port).request(head, { waitForTrailers: true });
  stream.on('wantTrailers', () => stream.sendTrailers({ sum: '7' })).end();
  const [trailers] = await once(stream.resume(), 'trailers');
  t.is(trailers.sum, '7');
});

testOnEachDriver('a request with no host, or an empty one, passes two sidecars', async (t, io) => {
  for (const [request, expected] of [
    ['GET / HTTP/1.0\r\n\r\n', 'GET / HTTP/1.0\r\nconnection: keep-alive\r\n\r\n'],
    ['GET / HTTP/1.1\r\nHost:\r\n\r\n', 'GET / HTTP/1.1\r\nhost: \r\n\r\n'],
  ]) {
    const { client, server, head } = await openAcrossHop(t, io, request);
    t.is(head, expected);
    server.write(OK);
    t.is(await client.status(), 200);
  }
});

testOnEachDriver(
  'the answer of a server that ignores an upgrade passes two sidecars',
  async (t, io) => {
    const inner = await startProxy(t, [(await startOrigin(t, answerByPath)).address], { io });
    const { port } = await startProxy(t, [`127.0.0.1:${inner.port}`], { io, cluster: H2C });
    for (const status of [200, 204, 404, 502]) {
      for (const upgrade of ['other/2', 'websocket']) {
        const headers = { ...OFFER, upgrade };
        const response = await send(port, { path: `/${status}`, headers });
        t.like(response, { status, body: status === 204 ? '' : 'GET' });
        t.false('pillion-declined-upgrade' in response.headers);
      }
    }
    const upload = { method: 'POST', path: '/201', headers: OFFER, body: 'a' };
    t.like(await send(port, upload), { status: 201, body: 'POST' });
  },
);

function answerByPath({ method, url }, response) {
  response.writeHead(Number(url.slice(1))).end(method);
}

testOnEachDriver(
  'an upgrade that is taken up opens a tunnel through two sidecars',
  async (t, io) => {
    const fields = 'connection: upgrade\r\nupgrade: other\r\n\r\n';
    const { client, server } = await openAcrossHop(t, io, `GET / HTTP/1.1\r\nhost: a\r\n${fields}`);
    server.write(`HTTP/1.1 101 Switching Protocols\r\n${fields}hello`);
    t.is(await client.status(), 101);
    t.is(await client.through('hello'), 'hello');
  },
);

testOnEachDriver(
  'an HTTP/2 server that cannot upgrade gets the request without the offer',
  async (t, io) => {
    const origin = await startH2Origin(t, (stream, headers) => stream.end(headers[':method']));
    const { port } = await startProxy(t, [origin.address], { io, cluster: H2C });
    t.like(await send(port, { headers: OFFER }), { status: 200, body: 'GET' });
  },
);

test('an HTTP/3 server gets the request without the offer', async (t) => {
  const inner = await startQuicListener(t, (await startOrigin(t)).address);
  const { port } = await startQuicSender(t, inner.port);
  t.like(await send(port, { headers: OFFER }), { status: 200, body: 'ok' });
});

test("a response's folded fields and trailers are unfolded, however the bytes are split", (t) => {
  const response = Buffer.from(
    'HTTP/1.1 200 OK\r\nx: a \r\n \t b\r\n \r\n\tc: d \r\ny:\n z\ntransfer-encoding:\r\n chunked\r\n\r\n' +
      '0\r\nsum: 1\r\n 2\r\n\r\n',
  );
  for (let split = 1; split < response.length; split++) {
    const seen = {};
    const { feed } = openH1('response', RESPONSE_LIMITS, (event, what) => (seen[event] = what));
    feed(response.subarray(0, split));
    feed(response.subarray(split));
    t.deepEqual(seen.head.headers.fields, [
      'x',
      'a b c: d',
      'y',
      'z',
      'transfer-encoding',
      'chunked',
    ]);
    t.deepEqual(seen.end, ['sum', '1 2']);
  }
});
