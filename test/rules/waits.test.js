import { testOnEachDriver } from '#support/engine.js';
import { GET, OK, startScripted, until } from '#support/wire.js';

const post = (length, more = '') =>
  `POST / HTTP/1.1\r\nhost: a\r\ncontent-length: ${length}\r\n${more}\r\n`;
const buffering = {
  listener: { httpRequest: ['wait-for-body time 1s', 'set-header size %[req.body_len]'] },
};

testOnEachDriver(
  'a buffered request reaches the server only when whole, and Expect is answered once',
  async (t, io) => {
    const { connect, accept, origin } = await startScripted(t, io, buffering);
    const client = connect().write(post(4, 'expect: 100-continue\r\n'));
    t.is(await client.status(), 100);
    t.is(origin.sockets.size, 0);
    client.write('ab').write('cd');
    const server = await accept();
    t.is(await server.through('abcd'), `${post(4, 'size: 4\r\n')}abcd`);
    server.write(OK);
    t.is(await client.status(), 200);
  },
);

testOnEachDriver(
  'a buffered body larger than the buffer is forwarded, with no hang',
  async (t, io) => {
    const { connect, accept } = await startScripted(t, io, buffering);
    const body = `${'x'.repeat(999_999)}!`;
    connect().write(post(body.length) + body);
    const server = await accept();
    await server.head();
    t.true((await server.through('!')) === body);
  },
);

testOnEachDriver(
  'a body that is late gives 408 for a request, and 504 for a response',
  async (t, io) => {
    const rules = { ...buffering, cluster: { httpResponse: ['wait-for-body time 1s at-least 3'] } };
    const { connect, open, clock, counters, engine } = await startScripted(t, io, rules);
    const slow = connect().write(`${post(4)}ab`);
    await until(() => counters.activeStreams === 1);
    clock.advance(1000);
    t.is(await slow.status(), 408);

    const { client, server } = await open();
    server.write('HTTP/1.1 200 OK\r\ncontent-length: 9\r\n\r\nab');
    await until(() =>
      [...engine.listeners.ports.connections()].some(({ streams }) => streams[0]?.response),
    );
    clock.advance(1000);
    t.is(await client.status(), 504);
  },
);

testOnEachDriver(
  'a tarpit holds the request for its timeout, away from any server',
  async (t, io) => {
    const listener = { httpRequest: ['tarpit deny_status 429'], timeouts: { tarpit: 3000 } };
    const { connect, clock, counters, origin } = await startScripted(t, io, { listener });
    const client = connect().write(GET);
    await until(() => counters.activeStreams === 1);
    clock.advance(2999);
    t.is(counters.activeStreams, 1);
    clock.advance(1);
    t.is(await client.status(), 429);
    t.is(origin.sockets.size, 0);
  },
);

testOnEachDriver(
  'set-timeout changes one stream, and early hints come before the response',
  async (t, io) => {
    const httpRequest = [
      'set-timeout server int(2),mul(100)',
      'early-hint link </a.css>',
      'early-hint link </b.css>',
    ];
    const { open, clock } = await startScripted(t, io, { listener: { httpRequest } });
    const { client } = await open();
    t.is(
      await client.head(),
      'HTTP/1.1 103 Early Hints\r\nlink: </a.css>\r\nlink: </b.css>\r\n\r\n',
    );
    clock.advance(200);
    t.is(await client.status(), 504);
  },
);

const sniffing = {
  mode: 'tcp',
  timeouts: { inspect: 1000 },
  tcpRequestContent: ['accept if { req.payload(0,4) -m str OPEN }', 'reject if { req.len gt 0 }'],
};

testOnEachDriver(
  'content rules wait for enough payload, and all of it is then passed on',
  async (t, io) => {
    const { connect, accept, engine } = await startScripted(t, io, { listener: sniffing });
    const client = connect().write('OP');
    await until(() => [...engine.listeners.ports.connections()][0]?.bytesReceived === 2);
    client.write('EN sesame.');
    t.is(await (await accept()).through('.'), 'OPEN sesame.');
    t.is(await connect().write('SHUT').rest(), '');
  },
);

testOnEachDriver('a silent client is judged when the delay ends', async (t, io) => {
  const { connect, accept, clock, counters } = await startScripted(t, io, { listener: sniffing });
  const client = connect();
  await until(() => counters.activeStreams === 1);
  clock.advance(1000);
  (await accept()).write('220 ready\n');
  t.is(await client.through('\n'), '220 ready\n');
});

testOnEachDriver(
  "response rules hold a TCP server's bytes until they have judged them",
  async (t, io) => {
    const cluster = {
      timeouts: { responseInspect: 1000 },
      tcpResponseContent: ['reject unless { res.payload(0,3) -m str 220 }'],
    };
    const { connect, accept } = await startScripted(t, io, { listener: { mode: 'tcp' }, cluster });
    const good = connect();
    (await accept()).write('220 ready\n');
    t.is(await good.through('\n'), '220 ready\n');
    const bad = connect();
    (await accept()).write('554 secret\n');
    t.is(await bad.rest(), '');
  },
);

testOnEachDriver('a half-closed TCP session meets the fin timeout', async (t, io) => {
  const { connect, accept, clock, counters } = await startScripted(t, io, {
    listener: { mode: 'tcp', timeouts: { clientFin: 50 } },
  });
  const client = connect();
  (await accept()).socket.end();
  await client.rest();
  t.is(counters.activeStreams, 1);
  clock.advance(50);
  t.is(counters.failures.get('client_timeout'), 1);
});
