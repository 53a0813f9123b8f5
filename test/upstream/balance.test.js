import test from 'ava';
import fc from 'fast-check';
import { WeightedTree } from '#sidecar/base/weighted-tree.js';
import { Ring, RING_MASK } from '#sidecar/upstream/balance/ring.js';
import { startEngine, startProxy } from '#support/engine.js';
import { ManualClock } from '#support/manual-clock.js';
import { send, startOrigin } from '#support/origin.js';

const NO_HASH = -1;

/** A cluster whose servers are never connected to. Each is its fields, under its name. */
async function startCluster(t, cluster, servers, options) {
  const clock = new ManualClock();
  const { engine, push } = await startEngine(t, { clock, ...options });
  const put = (all) =>
    push({
      servers: Object.entries(all).map(([name, fields]) => ({
        name: `app/${name}`,
        address: `${name}.internal:80`,
        ...fields,
      })),
    });
  await push({ clusters: [{ name: 'app', ...cluster }] });
  await put(servers);
  const live = engine.clusters.live('app');
  const tally = (count, pick = () => live.pick(NO_HASH, null)) => {
    const counts = {};
    for (let at = 0; at < count; at++) {
      const { name } = pick(at);
      counts[name] = (counts[name] ?? 0) + 1;
    }
    return counts;
  };
  const loaded = (hash = NO_HASH) => {
    const server = live.pick(hash, null);
    server.addLoad(1);
    return server;
  };
  return { live, put, push, tally, loaded, clock };
}

const near = (t, actual, expected, slack) =>
  t.true(Math.abs(actual - expected) <= slack, `${actual} is not near ${expected}`);
const fleet = (count) =>
  Object.fromEntries(Array.from({ length: count }, (_, at) => [`s${at}`, {}]));
const HASHED = { balance: 'hash', hash: { keys: ['path'] } };

test('the tree agrees with a sorted list', (t) => {
  const steps = fc.array(fc.tuple(fc.nat(40), fc.integer({ min: 1, max: 5 })), { maxLength: 80 });
  const property = fc.property(steps, (changes) => {
    const tree = new WeightedTree();
    const items = new Map();
    for (const [key, weight] of changes) {
      if (items.has(key)) tree.remove(items.get(key));
      if (!items.delete(key)) tree.add(items.set(key, { key, tie: '', weight }).get(key));
    }
    const sorted = [...items.values()].sort((a, b) => a.key - b.key);
    const laidOut = sorted.flatMap((item) => new Array(item.weight).fill(item));
    t.deepEqual(
      Array.from({ length: tree.total }, (_, point) => tree.atWeight(point)),
      laidOut,
    );
  });
  fc.assert(property, { seed: 5 });
});

test('the ring agrees with a sorted list, as it grows and shrinks', (t) => {
  const key = fc.noBias(fc.nat(RING_MASK));
  const keys = fc.uniqueArray(key, { maxLength: 200, size: 'max' });
  const property = fc.property(keys, fc.nat(200), key, (added, removed, probe) => {
    const ring = new Ring();
    const points = added.map((key) => ({ key, owner: { name: 's' }, next: null }));
    for (const point of points) ring.add(point);
    for (const point of points.splice(0, removed)) ring.remove(point);
    points.sort((a, b) => a.key - b.key);
    for (const from of [probe, RING_MASK + 1, ...added.slice(-3)])
      t.is(ring.from(from), points.find(({ key }) => key >= from) ?? points[0] ?? null);
  });
  fc.assert(property, { seed: 5 });
});

test('leastconn fills servers in proportion to their weights', async (t) => {
  const { tally, loaded } = await startCluster(
    t,
    { balance: 'leastconn' },
    { a: { weight: 3 }, b: {} },
  );
  t.deepEqual(
    tally(40, () => loaded()),
    { a: 30, b: 10 },
  );
});

test('first fills each server to its limit, and backups wait until no other is usable', async (t) => {
  const servers = { a: {}, b: {}, spare: { backup: true }, last: { backup: true } };
  const { tally, loaded, live, put } = await startCluster(
    t,
    { balance: 'first', serverLimits: { maxStreams: 2 } },
    servers,
  );
  t.deepEqual(
    tally(3, () => loaded()),
    { a: 2, b: 1 },
  );
  loaded();
  t.is(live.pick(NO_HASH, null), null);
  await put({ a: { state: 'drain' }, b: { state: 'maint' } });
  t.deepEqual(tally(4), { spare: 4 });
});

test('random follows weights, and its second draw avoids a loaded server', async (t) => {
  const { tally, live } = await startCluster(t, { balance: 'random' }, { a: { weight: 3 }, b: {} });
  near(t, tally(20_000).b, 5000, 600);
  live.servers.get('b').addLoad(1);
  near(t, tally(20_000).b, 1250, 350);
});

test('peak EWMA shuns a slow or failing server, and tries it again later', async (t) => {
  const { tally, live, clock } = await startCluster(
    t,
    { balance: 'peak_ewma' },
    { fast: {}, slow: {}, failing: {} },
  );
  const observe = (name, status, latency) =>
    live.onOutcome(live.servers.get(name), status, null, latency);
  observe('fast', 200, 5);
  observe('slow', 200, 200);
  observe('failing', 503, 1);
  const counts = tally(9000);
  near(t, counts.fast, 5000, 400);
  near(t, counts.failing, 1000, 300);
  clock.advance(120_000);
  observe('fast', 200, 5);
  near(t, tally(9000).fast, 1000, 300);
});

for (const mapBased of [false, true]) {
  test(`two sidecars that learned the same servers in another order hash alike (${mapBased ? 'map' : 'ring'})`, async (t) => {
    const cluster = { ...HASHED, hash: { ...HASHED.hash, mapBased } };
    const one = await startCluster(t, cluster, fleet(9));
    const other = await startCluster(
      t,
      cluster,
      Object.fromEntries(Object.entries(fleet(9)).reverse()),
    );
    const names = ({ live }) =>
      Array.from({ length: 500 }, (_, hash) => live.pick(hash, null).name);
    t.deepEqual(names(one), names(other));
    t.is(new Set(names(one)).size, 9);
  });
}

test("on the ring shares are even, and only a changed server's keys move", async (t) => {
  const { live, put, tally } = await startCluster(t, HASHED, fleet(10));
  for (const count of Object.values(tally(20_000, (hash) => live.pick(hash, null))))
    near(t, count, 2000, 600);
  const names = () => Array.from({ length: 3000 }, (_, hash) => live.pick(hash, null).name);
  const before = names();
  await put({ s3: { address: '10.0.0.3:81' } });
  const moved = names().flatMap((name, hash) =>
    name === before[hash] ? [] : [[before[hash], name]],
  );
  t.true(moved.length > 300);
  t.deepEqual(
    moved.filter((pair) => !pair.includes('s3')),
    [],
  );
});

test('bounded load spreads a hot key', async (t) => {
  const { tally, loaded } = await startCluster(
    t,
    { ...HASHED, hash: { ...HASHED.hash, boundedLoad: 150 } },
    fleet(5),
  );
  t.is(Math.max(...Object.values(tally(100, () => loaded(7)))), 30);
});

test('its own zone keeps all traffic until too little of it is usable, and then spills over', async (t) => {
  const servers = {
    a: { zone: 'here' },
    b: { zone: 'here' },
    c: { zone: 'here' },
    d: { zone: 'here' },
    far: { zone: 'there' },
    next: { priority: 1 },
  };
  const { tally, put } = await startCluster(t, { spillover: { preferZone: true } }, servers, {
    zone: 'here',
  });
  await put({ a: { zone: 'here', state: 'maint' } });
  t.deepEqual(tally(300), { b: 100, c: 100, d: 100 });
  await put({ b: { zone: 'here', state: 'maint' } });
  near(t, tally(10_000).far, 3000, 400);
  await put({ far: { state: 'maint' } });
  near(t, tally(10_000).next, 3000, 400);
});

test('a new server starts slowly in a cluster that has traffic', async (t) => {
  const { tally, put, live, clock } = await startCluster(
    t,
    { serverLimits: { slowStart: 19_000 } },
    { old: {} },
  );
  live.liveCounters.begin(0);
  await put({ fresh: {} });
  near(t, tally(210).fresh, 10, 1);
  for (let second = 0; second < 19; second++) clock.advance(1000);
  near(t, tally(200).fresh, 100, 1);
});

test('hashing and the server-name header work on a short POST, after a redispatch too', async (t) => {
  const origins = await Promise.all(
    [0, 1].map(() => startOrigin(t, ({ headers }, response) => response.end(headers.to))),
  );
  const cluster = {
    balance: 'hash',
    hash: { keys: ['urlp(id)', 'req.body_param(id)'] },
    serverNameHeader: 'to',
    httpRequest: ['wait-for-body time 1m'],
  };
  const { port } = await startProxy(
    t,
    origins.map(({ address }) => address),
    { cluster },
  );
  const post = async () => (await send(port, { method: 'POST', body: 'id=7' })).body;
  const own = (await send(port, { path: '/?id=7' })).body;
  t.deepEqual([await post(), await post()], [own, own]);
  origins[Number(own[1])].stop();
  await send(port, { path: '/?id=7' });
  t.is(await post(), own === 's0' ? 's1' : 's0');
});

async function startSticky(t, cookie, serverCookie) {
  const answer =
    (name) =>
    ({ headers }, response) =>
      response
        .writeHead(200, serverCookie ? { 'set-cookie': serverCookie } : {})
        .end(`${name} ${headers.cookie}`);
  const origins = await Promise.all(['a', 'b'].map((name) => startOrigin(t, answer(name))));
  const clock = new ManualClock();
  const proxy = await startProxy(t, [origins[0].address], { clock, cluster: { cookie } });
  const put = (at, fields) =>
    proxy.push({
      servers: [
        {
          name: `app/s${at}`,
          address: origins[at].address,
          cookie: cookie.dynamicKey ? undefined : 'ab'[at],
          ...fields,
        },
      ],
    });
  await put(0);
  await put(1);
  const visit = async (sent) => {
    const { body, headers } = await send(proxy.port, { headers: sent ? { cookie: sent } : {} });
    return [body, ...(headers['set-cookie'] ?? [])];
  };
  return { visit, put, clock };
}

test('an inserted cookie keeps a client on its server, through a drain and until that is out', async (t) => {
  const { visit, put } = await startSticky(t, {
    name: 'S',
    indirect: true,
    attributes: ['HttpOnly'],
  });
  t.deepEqual(await visit(), ['a undefined', 'S=a; path=/; HttpOnly']);
  await put(0, { state: 'drain' });
  t.deepEqual(await visit('x=1; S=a; y=2'), ['a x=1; y=2']);
  await put(0, { state: 'maint' });
  t.deepEqual(await visit('S=a'), ['b undefined', 'S=b; path=/; HttpOnly']);
});

test("a prefix rides on the application's cookie, and a rewrite replaces it", async (t) => {
  const prefixed = await startSticky(t, { name: 'S', mode: 'prefix' }, 'S=123; Secure');
  t.deepEqual(await prefixed.visit('S=b~123'), ['b S=123', 'S=b~123; Secure']);
  const rewritten = await startSticky(t, { name: 'S', mode: 'rewrite' }, 'S=123; Secure');
  t.deepEqual(await rewritten.visit('S=b'), ['b S=b', 'S=b; Secure']);
});

test('a dynamic cookie needs no value on the server, and an idle one expires', async (t) => {
  const { visit, clock } = await startSticky(t, {
    name: 'S',
    dynamicKey: 'k',
    maxIdle: 60_000,
    indirect: true,
  });
  const [, set] = await visit();
  const cookie = set.split(';')[0];
  t.regex(cookie, /^S=[\da-f]{16}\|[\w+/]{5}$/);
  t.deepEqual([(await visit(cookie))[0], (await visit(cookie))[0]], ['a undefined', 'a undefined']);
  clock.advance(70_000);
  t.is((await visit(cookie))[0], 'b undefined');
});
