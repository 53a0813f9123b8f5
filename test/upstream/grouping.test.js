import test from 'ava';
import { Down } from '#sidecar/upstream/server.js';
import { startProxy } from '#support/engine.js';
import { ManualClock } from '#support/manual-clock.js';
import { send, startOrigin } from '#support/origin.js';

const NO_HASH = -1;
const BY_VERSION = { selectors: [{ keys: ['v'] }] };

/** Each server is its fields, under its name. Without an address it is never connected to. */
async function start(t, cluster, servers, listener) {
  const clock = new ManualClock();
  const proxy = await startProxy(t, [], {
    clock,
    cluster: { ...cluster, mayBeEmpty: true },
    listener,
  });
  const specOf = ([name, fields]) => ({ name: `app/${name}`, address: `${name}:80`, ...fields });
  const put = (all) => proxy.push({ servers: Object.entries(all).map(specOf) });
  await put(servers);
  const live = proxy.engine.clusters.live('app');
  const reached = (labels = {}) => {
    const pick = () => live.pick(NO_HASH, null, new Map(Object.entries(labels)))?.name ?? 'none';
    return [...new Set(Array.from({ length: 300 }, pick))].sort();
  };
  const remove = (name) => proxy.push({}, [{ kind: 'server', name: `app/${name}` }]);
  return { ...proxy, clock, live, put, reached, remove };
}

test('subsets follow the labels of servers as they change, come and go', async (t) => {
  const subsets = { ...BY_VERSION, fallback: 'default', defaultLabels: ['v=1'] };
  const servers = { a: { labels: ['v=1'] }, b: { labels: ['v=2', 'v=3'] } };
  const { put, reached, remove } = await start(t, { subsets }, servers);
  t.deepEqual([reached({ v: '2' }), reached({ v: '3' }), reached()], [['b'], ['b'], ['a']]);
  await put({ b: { labels: ['v=1'] }, c: { labels: ['v=3'] } });
  t.deepEqual([reached({ v: '2' }), reached({ v: '3' })], [['a', 'b'], ['c']]);
  await put({ c: { labels: ['v=3'], state: 'maint' } });
  t.deepEqual(reached({ v: '3' }), ['none']);
  await remove('c');
  await remove('a');
  t.deepEqual(reached({ v: '3' }), ['b']);
});

test('a server is in at most 1,024 subsets of one selector', async (t) => {
  const labels = Array.from({ length: 1025 }, (_, at) => `v=${at}`);
  const { reached } = await start(t, { subsets: BY_VERSION }, { a: { labels } });
  t.deepEqual([reached({ v: '1023' }), reached({ v: '1024' })], [['a'], ['none']]);
});

test('a stream waits for a full server of its subset, and gets 503 for an empty one', async (t) => {
  const [a, b] = [await startOrigin(t, 'a'), await startOrigin(t, 'b')];
  const routes = ['1', '9'].map((v) => ({
    match: { path: `/${v}` },
    cluster: 'app',
    subset: [`v=${v}`],
  }));
  const { port, live } = await start(
    t,
    { subsets: BY_VERSION, serverLimits: { maxStreams: 1 } },
    { a: { address: a.address, labels: ['v=1'] }, b: { address: b.address, labels: ['v=2'] } },
    { routes },
  );
  t.is((await send(port, { path: '/9' })).status, 503);
  live.servers.get('a').addLoad(1);
  const response = send(port, { path: '/1' });
  while (live.queued === 0) await new Promise(setImmediate);
  live.servers.get('a').addLoad(-1);
  t.is((await response).body, 'a');
});

test('degraded servers come after every priority, and unhealthy ones only in a panic', async (t) => {
  const { put, reached } = await start(
    t,
    { spillover: { panicPercent: 50 } },
    { a: { reportedHealth: 'degraded' }, b: { priority: 1 } },
  );
  t.deepEqual(reached(), ['b']);
  await put({ b: { priority: 1, reportedHealth: 'unhealthy' } });
  t.deepEqual(reached(), ['a']);
  await put({ a: { reportedHealth: 'draining' }, c: { state: 'maint' } });
  t.deepEqual(reached(), ['a', 'b']);
  await put({ a: {}, c: {} });
  t.deepEqual(reached(), ['a', 'c']);
});

test("a locality's share follows the checks of its servers", async (t) => {
  const inLocality = (name, weight) => ({ locality: { name, weight } });
  const servers = { a: inLocality('x', 1e9), b: inLocality('y', 1) };
  const { live, reached, remove } = await start(t, { spillover: { byLocality: true } }, servers);
  t.deepEqual(reached(), ['a']);
  live.servers.get('a').setDown(Down.Check, true, 'it has failed');
  t.deepEqual(reached(), ['b']);
  await remove('b');
  t.deepEqual(reached(), ['none']);
});

test('a busy server has fewer turns under a load bias', async (t) => {
  const { live } = await start(t, { loadBias: 1 }, { a: {}, b: {} });
  live.servers.get('a').addLoad(3);
  const turns = Array.from({ length: 101 }, () => live.pick(NO_HASH, null).name);
  t.is(turns.filter((name) => name === 'a').length, 21);
});

test('a sweep ejects by the rate of success, and a later one ends the ejection', async (t) => {
  const successRate = { threshold: 1.9, minAttempts: 4, minServers: 5, chance: 100 };
  const outliers = { interval: 1000, ejection: 1500, keepOut: true, sweep: { successRate } };
  const { live, clock, reached } = await start(
    t,
    { outliers },
    { a: {}, b: {}, c: {}, d: {}, e: {} },
  );
  for (const server of live.servers.values())
    for (const status of [200, 200, 200, server.name === 'a' ? 503 : 200])
      live.liveOutliers.observe(
        server,
        { status, grpcCode: -1, connected: true },
        live.settings.outliers,
      );
  const isIn = [0, 1000, 1000, 900, 100].map((time) => {
    clock.advance(time);
    return reached().includes('a');
  });
  t.deepEqual(isIn, [true, false, false, false, true]);
});

test('tables past their limits, and subsets that make no sense, are refused by their field', async (t) => {
  const { push } = await start(t, {}, {});
  const refusalOf = async (fields) =>
    (await t.throwsAsync(push({ clusters: [{ name: 'app', ...fields }] }))).message;
  const hashed = (table) => ({ balance: 'hash', hash: { byRoute: true, ...table } });
  t.regex(
    await refusalOf(hashed({ ring: { minSize: 1_048_577 } })),
    /min_size: must be a whole number from/,
  );
  t.regex(
    await refusalOf(hashed({ maglevSize: 5_000_077 })),
    /maglev_size: must be a whole number from/,
  );
  t.regex(await refusalOf(hashed({ maglevSize: 9 })), /maglev_size: must be a prime/);
  const selectors = [{ keys: ['v'], fallbackKeys: ['v'] }];
  t.regex(await refusalOf({ subsets: { selectors } }), /fallback_keys: must be some/);
  t.regex(await refusalOf({ subsets: { defaultLabels: ['v'] } }), /"key=value"/);
});
