import { once } from 'node:events';
import net from 'node:net';
import { text } from 'node:stream/consumers';
import test from 'ava';
import { startProxy } from '#support/engine.js';
import { askH2, connectH2, H2C, startH2Origin } from '#support/h2.js';
import { ManualClock } from '#support/manual-clock.js';
import { send, startOrigin } from '#support/origin.js';
import { GET, Peer, startScripted, until } from '#support/wire.js';

const BEHAVIOURS = {
  ok: (response, body) => response.end(`ok ${body}`),
  busy: (response) => response.writeHead(503).end('busy'),
  close: (response) => response.socket.destroy(),
  junk: (response) => response.socket.end('nonsense\r\n\r\n'),
  silent: () => {},
};

/** One server for each behaviour, taken in that order. `seen` has the behaviour of each that got a request. */
async function startFleet(t, behaviours, cluster, listener) {
  const seen = [];
  const start = (name) =>
    startOrigin(t, async (request, response) => {
      const body = await text(request).catch(() => '');
      seen.push(name);
      BEHAVIOURS[name](response, body);
    });
  const origins = await Promise.all(behaviours.map(start));
  const clock = new ManualClock();
  const retry = { backoff: 0, ...cluster?.retry };
  const proxy = await startProxy(
    t,
    origins.map(({ address }) => address),
    { clock, listener, cluster: { balance: 'first', ...cluster, retry } },
  );
  return { ...proxy, seen, clock, live: proxy.engine.clusters.live('app') };
}

const POST = { method: 'POST', body: 'order' };

test('a request is still retried when its cluster is replaced under it', async (t) => {
  const [failing, old, fresh] = await Promise.all(
    [() => {}, 'old', 'new'].map((handler) => startOrigin(t, handler)),
  );
  const { port, push } = await startProxy(t, [failing.address, old.address], {
    cluster: { balance: 'first' },
  });
  const answer = send(port);
  await once(failing.server, 'request');
  await push(
    {
      clusters: [{ name: 'next' }],
      servers: [{ name: 'next/a', address: fresh.address }],
      listeners: [{ name: 'in', binds: [{ address: '127.0.0.1:0' }], defaultCluster: 'next' }],
    },
    [
      { kind: 'server', name: 'app/s0' },
      { kind: 'server', name: 'app/s1' },
      { kind: 'cluster', name: 'app' },
    ],
  );
  failing.stop();
  t.like(await answer, { status: 200, body: 'old' });
  t.like(await send(port), { status: 200, body: 'new' });
  await until(() => old.sockets.size === 0);
});

test("an HTTP/2 server's death after a body's last byte spares the client's next request", async (t) => {
  const dying = await startH2Origin(t, (stream) => {
    stream.respond({ 'content-length': 5 });
    stream.write('whole');
  });
  const other = await startH2Origin(t, (stream) => stream.respond({}, { endStream: true }));
  const cluster = { ...H2C, balance: 'first' };
  const { port } = await startProxy(t, [dying.address, other.address], { cluster });
  const client = new Peer(net.connect(port, '127.0.0.1'));
  t.teardown(() => client.socket.destroy());
  await client.write(GET).through('whole');
  dying.stop();
  t.is(await client.write(GET).status(), 200);
});

test('by default a GET that gets no answer goes to another server, and a POST does not', async (t) => {
  const { port, seen } = await startFleet(t, ['close', 'ok']);
  t.is((await send(port)).status, 200);
  t.is((await send(port, POST)).status, 502);
  t.deepEqual(seen, ['close', 'ok', 'close']);
});

test('each condition is retried only if it is listed, and the last response is passed on', async (t) => {
  for (const [first, on, status] of [
    ['busy', '503', 503],
    ['busy', '5xx', 503],
    ['junk', 'junk-response', 502],
    ['close', 'all-retryable-errors', 502],
  ]) {
    t.is(
      (await send((await startFleet(t, [first, 'ok'], { retry: { on: [on] } })).port)).status,
      200,
      on,
    );
    t.is(
      (await send((await startFleet(t, [first, 'ok'], { retry: { on: ['504'] } })).port)).status,
      status,
      on,
    );
  }
  const { port, seen } = await startFleet(t, ['busy'], { retry: { on: ['503'], retries: 3 } });
  t.like(await send(port), { status: 503, body: 'busy' });
  t.is(seen.length, 4);
});

test('a POST is retried only with leave, and only while its body fits the replay buffer', async (t) => {
  const cluster = {
    retry: { on: ['503'], nonIdempotent: true, maxReplayBytes: 100_000 },
    httpRequest: ['disable-l7-retry if { path /once }'],
  };
  const { port } = await startFleet(t, ['busy', 'ok'], cluster);
  const body = 'x'.repeat(90_000);
  t.true((await send(port, { ...POST, body })).body === `ok ${body}`);
  t.is((await send(port, { ...POST, body: body + body })).status, 503);
  t.is((await send(port, { ...POST, path: '/once' })).status, 503);
});

test("a per-try timeout moves on from a frozen server, within the request's own timeout", async (t) => {
  const { port, seen, clock } = await startFleet(
    t,
    ['silent', 'silent', 'ok'],
    { retry: { perTryTimeout: 100 } },
    { routes: [{ match: { path: '/hurry' }, cluster: 'app', timeout: 150 }] },
  );
  for (const [path, status] of [
    ['/', 200],
    ['/hurry', 504],
  ]) {
    const answer = send(port, { path });
    for (const count of [1, 2]) {
      await until(() => seen.length === count);
      clock.advance(100);
    }
    t.is((await answer).status, status);
    seen.length = 0;
  }
});

test('retries back off, further each time', async (t) => {
  const { port, seen, clock, live } = await startFleet(t, ['busy'], {
    retry: { on: ['503'], backoff: 100 },
  });
  const answer = send(port);
  for (const [count, least] of [
    [1, 50],
    [2, 100],
  ]) {
    await until(() => seen.length === count && live.inFlight === 0);
    clock.advance(least - 1);
    t.is(live.inFlight, 0);
    clock.advance(least + 1);
    t.is(live.inFlight, 1);
  }
  t.is((await answer).status, 503);
});

test('a budget bounds the load that retries add', async (t) => {
  const { port, seen } = await startFleet(t, ['busy'], {
    retry: { on: ['503'], retries: 5, budget: { percent: 25, perSecond: 0 } },
  });
  for (let count = 0; count < 40; count++) await send(port);
  t.is(seen.length, 50);
});

test('a listed gRPC code is retried', async (t) => {
  const codes = ['14', '8'];
  const origin = await startH2Origin(t, (stream) =>
    stream
      .resume()
      .on('end', () => stream.respond({ 'grpc-status': codes.shift() }, { endStream: true })),
  );
  const { port } = await startProxy(t, [origin.address], {
    cluster: { ...H2C, retry: { on: ['grpc-unavailable'], backoff: 0 } },
  });
  t.is(
    (await askH2(connectH2(t, port), { 'content-type': 'application/grpc' }, 'call')).headers[
      'grpc-status'
    ],
    '8',
  );
});

test('outliers are ejected for longer each time, but never more than their share', async (t) => {
  const outliers = { consecutiveFailures: 2, ejection: 1000, maxPercent: 40 };
  const { port, live, clock, messages } = await startFleet(t, ['busy', 'busy', 'ok'], { outliers });
  const down = () => [...live.servers.values()].filter(({ up }) => !up).map(({ name }) => name);
  for (const time of [1000, 2000]) {
    for (let count = 0; count < 6; count++) await send(port);
    t.deepEqual(down(), ['s0']);
    t.regex(
      messages.at(-1),
      RegExp(`app/s0 is down: ejected for ${time / 1000} s, as 2 failures in a row`),
    );
    clock.advance(time);
    t.deepEqual(down(), []);
  }
});

test('a mirror gets the whole request, and the client never waits for it', async (t) => {
  const copies = [];
  const shadow = await startOrigin(t, async (request) =>
    copies.push([request.headers.host, await text(request)]),
  );
  const routes = [
    {
      cluster: 'app',
      mirrors: [{ cluster: 'shadow', hostSuffix: '-copy' }, { cluster: 'absent' }],
    },
  ];
  const { port, push } = await startFleet(t, ['ok'], {}, { routes });
  await push({
    clusters: [{ name: 'shadow' }],
    servers: [{ name: 'shadow/a', address: shadow.address }],
  });
  t.is((await send(port, { ...POST, headers: { host: 'shop:80' } })).body, 'ok order');
  await until(() => copies.length === 1);
  t.deepEqual(copies, [['shop-copy:80', 'order']]);
});

test('a route injects delays and failures', async (t) => {
  const routes = [
    { match: { path: '/never' }, cluster: 'app', fault: { abortStatus: 500, abortPercent: 0 } },
    { cluster: 'app', fault: { delay: 700, abortStatus: 418 } },
  ];
  const { connect, open, clock, counters } = await startScripted(t, undefined, {
    listener: { routes },
  });
  const client = connect().write(GET);
  await until(() => counters.activeStreams === 1);
  clock.advance(699);
  t.is(counters.activeStreams, 1);
  clock.advance(1);
  t.is(await client.status(), 418);
  t.regex((await open(GET.replace('/', '/never'))).head, /^GET \/never/);
});
