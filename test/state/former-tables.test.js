// Counts that the first release saved under a route's index go to that route's table.
import test from 'ava';
import { translateStatic } from '#sidecar/envoy/config/static.js';
import { TableKeeper } from '#sidecar/state/table-keeper.js';
import { startEngine } from '#support/engine.js';
import { httpFilter, listener, manager } from '#support/envoy.js';
import { scratchFolder } from '#support/files.js';
import { ManualClock } from '#support/manual-clock.js';
import { send, startOrigin } from '#support/origin.js';

const HOUR = 3_600_000;

const limited = (name, more) => ({
  name,
  match: { pathPrefix: `/${name}` },
  cluster: 'app',
  filters: [{ rateLimit: { requests: 1, per: HOUR, ...more } }],
});

async function start(t, folder) {
  const { engine, push, portOf } = await startEngine(t, { clock: new ManualClock() });
  const keeper = new TableKeeper(engine, folder);
  const { address } = await startOrigin(t);
  return {
    engine,
    keeper,
    async serve(...routes) {
      await push({
        clusters: [{ name: 'app' }],
        servers: [{ name: 'app/s', address }],
        listeners: [{ name: 'in', binds: [{ address: '127.0.0.1:0' }], routes }],
      });
      await keeper.settled();
    },
    ask: async (name) => (await send(portOf('in'), { path: `/${name}` })).status,
    stop: () => keeper.closeAround(() => engine.close()),
  };
}

/** It has one request counted in that bucket. */
async function folderWith(t, bucket) {
  const folder = scratchFolder(t);
  const { serve, ask, stop } = await start(t, folder);
  await serve(limited('a', { bucket }));
  t.is(await ask('a'), 200);
  await stop();
  return folder;
}

test('the route at that index takes the counts, and keeps them when it moves', async (t) => {
  const folder = await folderWith(t, 'in.routes.1.rate_limit');
  const first = await start(t, folder);
  await first.serve(limited('a'), limited('b'));
  t.is(await first.ask('b'), 429);
  await first.stop();
  const second = await start(t, folder);
  await second.serve(limited('b'), limited('c'), limited('a'));
  t.deepEqual(
    [await second.ask('a'), await second.ask('b'), await second.ask('c')],
    [200, 429, 200],
  );
});

test('a bucket that has the old name keeps its file', async (t) => {
  const bucket = 'in.routes.0.rate_limit';
  const { serve, ask } = await start(t, await folderWith(t, bucket));
  await serve(limited('new'), limited('a', { bucket }));
  t.deepEqual([await ask('new'), await ask('a')], [200, 429]);
});

test('a renamed bucket takes the counts of its former_bucket', async (t) => {
  const { serve, ask } = await start(t, await folderWith(t, 'old'));
  await serve(limited('a', { bucket: 'new', formerBucket: 'old' }));
  t.is(await ask('a'), 429);
});

test("a route's shared bandwidth takes the entries saved under its index", async (t) => {
  const folder = scratchFolder(t);
  const paced = { ...limited('a'), filters: [{ bandwidth: { bytes: 1000, key: 'src' } }] };
  const first = await start(t, folder);
  const name = 'in.routes.0.bandwidth.1000ms';
  const spec = { name, keyLength: 64, store: ['bytes_out_rate(1000ms)'] };
  await first.engine.apply({ source: 'file', put: [{ kind: 'stickTable', name, spec }] });
  const old = first.engine.shared.tables.get(name);
  old.touch(old.obtain('client'));
  await first.stop();
  const { serve, engine } = await start(t, folder);
  await serve(paced);
  t.is(engine.shared.tables.get('in.routes.a.bandwidth.1000ms').count, 1);
});

test("Envoy's local rate limit takes the counts saved under its place", async (t) => {
  const folder = await folderWith(t, 'in.0.2ca36a925e602654');
  const { engine, keeper, ask } = await start(t, folder);
  const always = { default_value: { numerator: 100 } };
  const limit = httpFilter('local_ratelimit', 'LocalRateLimit', {
    stat_prefix: 'limit',
    token_bucket: { max_tokens: 1, fill_interval: '3600s' },
    filter_enabled: always,
    filter_enforced: always,
  });
  const routes = [{ match: { prefix: '/' }, direct_response: { status: 200 } }];
  const hosts = [{ name: 'all', domains: ['*'], routes }];
  const filter = manager({ filters: [limit], route_config: { virtual_hosts: hosts } });
  const text = JSON.stringify({ static_resources: { listeners: [listener('in', 0, filter)] } });
  const put = translateStatic(text, 'envoy.json', [], []);
  t.deepEqual(await engine.apply({ source: 'file', put }), []);
  await keeper.settled();
  t.is(await ask('a'), 429);
});
