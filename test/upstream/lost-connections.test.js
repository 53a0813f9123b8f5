import { on, once } from 'node:events';
import net from 'node:net';
import { promisify } from 'node:util';
import test from 'ava';
import { startProxy, testOnEachDriver } from '#support/engine.js';
import { startForgetfulRelay } from '#support/forgetful-relay.js';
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
import { ManualClock } from '#support/manual-clock.js';
import { send, startOrigin } from '#support/origin.js';
import { until } from '#support/wire.js';

const CALL = { ':method': 'POST', 'content-type': 'application/grpc' };
const NO_RETRIES = { retries: 0 };

/** A proxy whose one HTTP/2 connection has been forgotten on the way to its server. */
async function startForgotten(t, io, { cluster, listener } = {}) {
  const origin = await startH2Origin(t, (stream) => {
    stream.respond({ ':status': 200 });
    stream.end('ok');
  });
  const relay = await startForgetfulRelay(t, origin.port);
  const clock = new ManualClock();
  const spec = { ...H2C, retry: NO_RETRIES, ...cluster };
  const proxy = await startProxy(t, [relay.address], { io, clock, listener, cluster: spec });
  t.is((await send(proxy.port)).status, 200);
  relay.forget();
  return { ...proxy, clock, relay };
}

const TIMEOUTS = {
  "the server's timeout": { cluster: { timeouts: { server: 500 } } },
  'a per-try timeout': { cluster: { retry: { ...NO_RETRIES, perTryTimeout: 500 } } },
  "a route's timeout": { listener: { routes: [{ name: 'all', cluster: 'app', timeout: 500 }] } },
  "a call's deadline": { headers: { ...CALL, 'grpc-timeout': '500m' } },
};
for (const [title, { headers, ...options }] of Object.entries(TIMEOUTS)) {
  testOnEachDriver(`after ${title}, a lost HTTP/2 connection is not used`, async (t, io) => {
    const { port, clock, relay } = await startForgotten(t, io, options);
    const reply = askH2(connectH2(t, port), headers);
    await once(relay, 'lost');
    clock.advance(500);
    t.not((await reply).body, 'ok');
    t.is((await send(port)).body, 'ok');
    t.is(relay.connections, 2);
  });
}

const LEAVING = {
  'cancels its stream': (t, port) => {
    const stream = connectH2(t, port).request();
    return () => stream.close(8);
  },
  'closes its connection': (t, port) => {
    const socket = net.connect(port, '127.0.0.1').on('error', () => {});
    t.teardown(() => socket.destroy());
    socket.write('GET / HTTP/1.1\r\nhost: a\r\n\r\n');
    return () => socket.end();
  },
};
for (const [title, begin] of Object.entries(LEAVING)) {
  testOnEachDriver(`after a client ${title}, a lost connection is not used`, async (t, io) => {
    const { port, clock, relay } = await startForgotten(t, io);
    const leave = begin(t, port);
    await once(relay, 'lost');
    clock.advance(200);
    leave();
    await once(relay, 'lost');
    t.is((await send(port)).body, 'ok');
  });
}

testOnEachDriver('a slow server keeps its connection, and gets no ping', async (t, io) => {
  const cluster = { ...H2C, retry: NO_RETRIES, timeouts: { server: 500 } };
  const { port, clock, accept, origin } = await startFramed(t, io, { cluster });
  const client = connectH2(t, port);
  const watch = askH2(client, { ...CALL, 'grpc-timeout': '1H' });
  const server = await accept();
  await server.next('HEADERS');
  for (let round = 0; round < 5; round++) {
    const reply = askH2(client);
    await server.next('HEADERS');
    clock.advance(500);
    t.is((await reply).status, 504);
    t.like(await server.next('SETTINGS', 'PING'), { type: 'SETTINGS', flags: 0 });
    await server.send('SETTINGS', 1, 0).sync();
  }
  server.headers(1, [':status', '200', 'grpc-status', '0']);
  t.is((await watch).headers['grpc-status'], '0');
  t.is(origin.sockets.size, 1);
});

test('a stream outlasts a probe that its frozen server does not answer', async (t) => {
  const cluster = { ...H2C, retry: NO_RETRIES, timeouts: { server: 500 } };
  const { port, clock, accept } = await startFramed(t, undefined, { cluster });
  const client = connectH2(t, port);
  const watch = askH2(client, { ...CALL, 'grpc-timeout': '1H' });
  const server = await accept();
  await server.next('HEADERS');
  const reply = askH2(client);
  await server.next('HEADERS');
  clock.advance(120_000);
  t.is((await reply).status, 504);
  server.headers(1, [':status', '200', 'grpc-status', '0']);
  t.is((await watch).headers['grpc-status'], '0');
});

test('requests that follow timeouts at once need only a second connection', async (t) => {
  const origin = await startH2Origin(t, () => {});
  const streams = on(origin.server, 'stream');
  const sessions = new Set();
  origin.server.on('session', (session) => sessions.add(session));
  const clock = new ManualClock();
  const { port } = await startProxy(t, [origin.address], { clock, cluster: H2C });
  const client = FramePeer.connect(t, port).headers(1, GET_FIELDS);
  for (let id = 1; id < 20; id += 2) {
    await streams.next();
    // The answers to probes are in before this one is.
    for (const session of sessions) await promisify(session.ping).call(session);
    clock.advance(200);
    const cancel = frame('RST_STREAM', 0, id, uint32s(8));
    client.socket.write(Buffer.concat([cancel, frame('HEADERS', 5, id + 2, block(GET_FIELDS))]));
  }
  t.is(origin.sockets.size, 2);
});

for (const [state, status] of Object.entries({ answers: '0', 'has gone': '14' })) {
  test(`a client's keepalive pings find out that its server ${state}`, async (t) => {
    const { port, clock, accept } = await startFramed(t);
    const client = connectH2(t, port);
    const watch = askH2(client, { ...CALL, 'grpc-timeout': '1H' });
    const server = await accept();
    await server.next('HEADERS');
    await server.sync();
    const ping = () => promisify(client.ping).call(client);
    await ping();
    for (let round = 0; round < 3; round++) {
      clock.advance(10_000);
      await ping();
      if (state !== 'answers') continue;
      t.like(await server.next('SETTINGS', 'PING'), { type: 'SETTINGS', flags: 0 });
      await server.send('SETTINGS', 1, 0).sync();
    }
    server.headers(1, [':status', '200', 'grpc-status', '0']);
    t.is((await watch).headers['grpc-status'], status);
  });
}

/** A proxy with five idle HTTP/1 connections through a relay. */
async function startPooled(t, io) {
  const held = [];
  const origin = await startOrigin(t, (request, response) => {
    if (held.push(response) >= 5) for (const one of held) one.end();
  });
  origin.server.keepAliveTimeout = 0;
  const relay = await startForgetfulRelay(t, origin.port);
  const clock = new ManualClock();
  const cluster = { retry: NO_RETRIES, timeouts: { server: 2000 }, pool: { reuse: 'always' } };
  const proxy = await startProxy(t, [relay.address], { io, clock, cluster });
  await Promise.all(Array.from({ length: 5 }, () => send(proxy.port)));
  t.is(relay.connections, 5);
  return { ...proxy, clock, relay };
}

testOnEachDriver('a pool of lost HTTP/1 connections fails one request', async (t, io) => {
  const { port, clock, relay } = await startPooled(t, io);
  relay.forget();
  const reply = send(port);
  await once(relay, 'lost');
  clock.advance(2000);
  t.is((await reply).status, 504);
  t.is((await send(port)).status, 200);
});

testOnEachDriver(
  'a host that has restarted fails one POST, not one a connection',
  async (t, io) => {
    const { port, relay } = await startPooled(t, io);
    relay.forget({ reset: true });
    t.is((await send(port, { method: 'POST', body: 'a' })).status, 502);
    t.is((await send(port, { method: 'POST', body: 'b' })).status, 200);
  },
);

test('a timeout leaves the connections that have served meanwhile', async (t) => {
  const origin = await startOrigin(t, (request, response) => request.url === '/' && response.end());
  origin.server.keepAliveTimeout = 0;
  const requests = on(origin.server, 'request');
  const clock = new ManualClock();
  const cluster = { retry: NO_RETRIES, timeouts: { server: 2000 } };
  const { port, engine } = await startProxy(t, [origin.address], { clock, cluster });
  const slow = send(port, { path: '/slow' });
  await requests.next();
  clock.advance(100);
  await send(port);
  clock.advance(1900);
  t.is((await slow).status, 504);
  await until(() => origin.sockets.size === 1);
  t.is(engine.clusters.running.get('app').servers.get('s0').idleConnections, 1);
});

test("after a filter's own request times out, its lost connection is not used", async (t) => {
  const judge = await startH2Origin(t, (stream) =>
    stream.respond({ ':status': 200 }, { endStream: true }),
  );
  const relay = await startForgetfulRelay(t, judge.port);
  const clock = new ManualClock();
  const { port, push } = await startProxy(t, [(await startOrigin(t)).address], { clock });
  const filters = [{ externalAuthorization: { cluster: 'judge', http: {}, timeout: 200 } }];
  await push({
    clusters: [
      { name: 'app', filters },
      { name: 'judge', ...H2C },
    ],
    servers: [{ name: 'judge/a', address: relay.address }],
  });
  t.is((await send(port)).status, 200);
  relay.forget();
  const reply = send(port);
  await once(relay, 'lost');
  clock.advance(200);
  t.is((await reply).status, 403);
  t.is((await send(port)).status, 200);
});
