import { testOnEachDriver } from '#support/engine.js';
import { GET, OK, startScripted, until } from '#support/wire.js';

const get = (path, fields = '') => `GET ${path} HTTP/1.1\r\nhost: a\r\n${fields}\r\n`;
const upload = (size, fields = '') =>
  `POST / HTTP/1.1\r\nhost: a\r\ncontent-length: ${size}\r\n${fields}\r\n`;
const UPGRADE = 'upgrade: websocket\r\nconnection: upgrade\r\n';

testOnEachDriver('pipelined requests are answered in order', async (t, io) => {
  const { client, server, head } = await (
    await startScripted(t, io)
  ).open([0, 1, 2].map((n) => get(`/${n}`)).join(''));
  for (const n of [0, 1, 2]) {
    t.is(n === 0 ? head : await server.head(), get(`/${n}`));
    server.write(`HTTP/1.1 20${n} X\r\ncontent-length: 0\r\n\r\n`);
    t.is(await client.status(), 200 + n);
  }
});

testOnEachDriver('bytes after a Connection: close request are dropped', async (t, io) => {
  const { open, counters } = await startScripted(t, io);
  const { client, server } = await open(get('/', 'connection: close\r\n') + GET);
  server.write(OK);
  t.regex(await client.rest(), /connection: close\r\n\r\nok$/);
  t.deepEqual([client.ending, counters.streams], ['FIN', 1]);
});

testOnEachDriver('100, 102 and 103 are all relayed before the final response', async (t, io) => {
  const { client, server } = await (
    await startScripted(t, io)
  ).open(upload(4, 'expect: 100-continue\r\n'));
  server.write('HTTP/1.1 100 Continue\r\n\r\n');
  t.is(await client.status(), 100);
  client.write('body');
  await server.through('body');
  const rest = `HTTP/1.1 102 Processing\r\n\r\nHTTP/1.1 103 Early\r\nlink: </a>\r\n\r\n${OK}`;
  server.write(rest);
  t.is(await client.through('\r\nok'), rest);
});

for (const [name, request, response] of [
  ['101', get('/', UPGRADE), `HTTP/1.1 101 Switching\r\n${UPGRADE}\r\n`],
  ['2xx to CONNECT', 'CONNECT a:443 HTTP/1.1\r\nhost: a:443\r\n\r\n', 'HTTP/1.1 200 OK\r\n\r\n'],
]) {
  testOnEachDriver(
    `${name} starts a tunnel at once, which passes a half-close on`,
    async (t, io) => {
      const { open, counters, clock } = await startScripted(t, io);
      const { client, server, head } = await open(`${request}early`);
      t.is(head, request);
      server.write(`${response}hello`);
      t.is(await client.through('hello'), `${response}hello`);
      t.is(await server.through('early'), 'early');
      clock.advance(600_000);
      client.socket.end('last');
      t.is(await server.rest(), 'last');
      server.socket.end('still here');
      t.deepEqual([await client.rest(), client.ending], ['still here', 'FIN']);
      t.like(counters, { activeStreams: 0, failures: null });
    },
  );
}

testOnEachDriver(
  'an upgrade to h2c is not offered, and a refused upgrade opens no tunnel',
  async (t, io) => {
    const { open } = await startScripted(t, io);
    t.is((await open(get('/', 'upgrade: h2c\r\nconnection: upgrade\r\n'))).head, GET);
    const { client, server } = await open(`${get('/', UPGRADE)}\x01\x02`);
    server.write(OK);
    await client.through('\r\nok');
    t.is(await client.status(), 400);
  },
);

testOnEachDriver(
  'a response that ends mid-upload: the rest is drained, and a bad next request does no harm',
  async (t, io) => {
    const { client, server } = await (await startScripted(t, io)).open(`${upload(2_000_001)}x`);
    server
      .write('HTTP/1.1 413 Large\r\ncontent-length: 2\r\nconnection: close\r\n\r\nno')
      .socket.end();
    t.is(await client.status(), 413);
    client.write(`${'x'.repeat(2_000_000)}\0 bad\r\n\r\n`);
    t.regex(await client.rest(), /^noHTTP\/1.1 400 /);
    t.is(client.ending, 'FIN');
  },
);

testOnEachDriver(
  'a server that answers early and keeps listening gets the whole upload',
  async (t, io) => {
    const { client, server } = await (await startScripted(t, io)).open(upload(4));
    server.write(OK);
    await client.through('\r\nok');
    client.write(`body${GET}`);
    t.is(await server.head(), `body${GET}`);
  },
);

testOnEachDriver(
  'a client that half-closes gets its answer, and a server that delays is told',
  async (t, io) => {
    const { connect, accept, clock, counters } = await startScripted(t, io);
    const patient = connect();
    patient.socket.end(GET);
    const server = await accept();
    await server.head();
    server.write(OK);
    t.is(await patient.rest(), OK);

    connect().socket.end(GET);
    await server.head();
    await until(() => (clock.advance(1), server.ending === 'FIN'));
    server.socket.end();
    await until(() => counters.activeStreams === 0);
    t.deepEqual([...counters.failures], [['client_aborted', 1]]);
  },
);

testOnEachDriver('a client that vanishes at any stage leaves nothing behind', async (t, io) => {
  const { open, engine, counters } = await startScripted(t, io);
  for (const [request, response] of [
    [`${upload(9)}part`],
    [GET],
    [GET, 'HTTP/1.1 200 OK\r\n\r\npart'],
  ]) {
    const { client, server } = await open(request);
    if (response) await (server.write(response), client.through('part'));
    client.socket.resetAndDestroy();
    await server.rest();
  }
  await engine.driver.whenEmpty();
  t.like(counters, { activeStreams: 0, activeConnections: 0 });
  t.is(counters.failures.get('client_aborted'), 3);
  t.like(engine.clusters.live('app').counters, { activeStreams: 0, activeConnections: 0 });
});

testOnEachDriver('a fresh connection that fails before the response gives 502', async (t, io) => {
  const { client, server } = await (await startScripted(t, io)).open();
  server.socket.end();
  t.is(await client.status(), 502);
});

testOnEachDriver(
  'a timeout gives 504 on any request, and idle time is not counted in it',
  async (t, io) => {
    const { open, clock, counters } = await startScripted(t, io, {
      cluster: { timeouts: { server: 1000 } },
    });
    const { client, server } = await open();
    clock.advance(999);
    server.write(OK);
    await client.through('\r\nok');
    clock.advance(20_000);
    client.write(GET);
    await server.head();
    clock.advance(999);
    t.is(counters.failures, null);
    clock.advance(1);
    t.is(await client.status(), 504);
    t.is(counters.durationSum, 1999);
  },
);

testOnEachDriver(
  'a silent client meets the keep-alive timeout, and a partial head the request timeout',
  async (t, io) => {
    const listener = { timeouts: { keepAlive: 5000, request: 1000 } };
    const { connect, clock, counters, engine } = await startScripted(t, io, { listener });
    const [silent, slow] = [connect(), connect().write('GET / HT')];
    const heard = () => [...engine.driver.sockets].some(({ handler }) => handler.bytesReceived > 0);
    await until(() => counters.activeConnections === 2 && heard());
    clock.advance(1000);
    t.is(await slow.status(), 408);
    clock.advance(3999);
    t.is(counters.activeConnections, 1);
    clock.advance(1);
    t.is(await silent.rest(), '');
  },
);

testOnEachDriver('a stalled upload is blamed on the client, not the server', async (t, io) => {
  const options = {
    listener: { timeouts: { client: 2000 } },
    cluster: { timeouts: { server: 1000 } },
  };
  const { open, clock } = await startScripted(t, io, options);
  const { client } = await open(upload(9));
  clock.advance(2000);
  t.is(await client.status(), 408);
});
