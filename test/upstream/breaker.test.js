// A cluster's breaker, the age of its connections, and the shape of a slow start.
import test from 'ava';
import { describeRejection } from '#sidecar/model/resource.js';
import { checkResources } from '#sidecar/runtime/validate.js';
import { GET, OK, startScripted, until } from '#support/wire.js';

async function startLimited(t, cluster) {
  const proxy = await startScripted(t, undefined, { cluster });
  const live = proxy.engine.clusters.live('app');
  const enqueue = async () => {
    const { inFlight } = live;
    const client = proxy.connect().write(GET);
    await until(() => live.inFlight > inFlight);
    return client;
  };
  return { ...proxy, ...(await proxy.open()), live, enqueue };
}

test('a request that waits gets a new connection when the only one closes', async (t) => {
  const { server, accept, enqueue } = await startLimited(t, { breaker: { maxConnections: 1 } });
  const waiting = await enqueue();
  server.write('HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-length: 0\r\n\r\n');
  const next = await accept();
  await next.head();
  next.write(OK);
  t.is(await waiting.status(), 200);
});

test('a client that leaves gives up its place among those that wait', async (t) => {
  const breaker = { maxConnections: 1, maxPending: 1 };
  const { server, live, connect, enqueue } = await startLimited(t, { breaker });
  const leaving = await enqueue();
  t.is(await connect().write(GET).status(), 503);
  leaving.socket.resetAndDestroy();
  await until(() => live.inFlight === 1);
  const waiting = await enqueue();
  await server.write(OK).head();
  server.write(OK);
  t.is(await waiting.status(), 200);
});

test('a connection that grows too old finishes its request, and then closes', async (t) => {
  const { client, server, clock } = await startLimited(t, { pool: { maxAge: 1000 } });
  clock.advance(1500);
  server.write(OK);
  t.is(await client.status(), 200);
  t.is(await server.rest(), '');
});

test('a slow start keeps to its floor, and rises by its aggression', async (t) => {
  const serverLimits = { slowStart: 19_000, slowStartFloor: 40, slowStartAggression: 2 };
  const { live, clock } = await startLimited(t, { serverLimits });
  const [{ settings }] = live.servers.values();
  live.putServer('new', settings);
  const weights = [];
  for (let second = 0; second <= 19; second++) {
    weights.push(Math.round(100 * live.servers.get('new').weight));
    clock.advance(1000);
  }
  t.deepEqual([weights[0], weights[3], weights[9], weights[19]], [40, 40, 69, 100]);
});

test('settings that cannot work are refused by their field', (t) => {
  const tcp = { name: 'a', mode: 'tcp', binds: [{ address: ':1' }] };
  const server = { name: 'a/b', address: '10.0.0.1:80' };
  const cases = [
    ['cluster', { name: 'a', breaker: { retryPercent: 5 } }, /retry_percent.*needs max_retries/],
    ['cluster', { name: 'a', serverLimits: { slowStartFloor: 101 } }, /slow_start_floor/],
    ['cluster', { name: 'a', spillover: { panicPercent: 101 } }, /panic_percent/],
    ['server', { ...server, otherAddresses: ['b.test:80'] }, /other_addresses\[0]/],
    ['server', { ...server, otherAddresses: Array(9).fill('[::1]:80') }, /at most 8/],
    ['listener', { ...tcp, tunnel: { target: 'a b:1' } }, /tunnel\.target/],
    ['listener', { ...tcp, serverAlpn: { http1: [''] } }, /server_alpn\.http1\[0]/],
    ['listener', { ...tcp, defaultChain: 'b', uninspected: { tls: ['9-1'] } }, /uninspected\.tls/],
  ];
  for (const [kind, spec, expected] of cases) {
    const [rejection] = checkResources([{ kind, name: spec.name, spec }], true);
    t.regex(describeRejection(rejection), expected);
  }
});
