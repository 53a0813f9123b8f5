// A listener and a cluster that have one name count apart, unless a bucket joins them.
import test from 'ava';
import { startProxy } from '#support/engine.js';
import { ManualClock } from '#support/manual-clock.js';
import { send, startOrigin } from '#support/origin.js';

const limitOf = (requests, bucket) => [{ rateLimit: { requests, per: 3_600_000, bucket } }];

/** Both are called "in". */
async function startNamesakes(t, ofListener, ofCluster) {
  const { address } = await startOrigin(t);
  const proxy = await startProxy(t, [address], { clock: new ManualClock() });
  const binds = [{ address: '127.0.0.1:0' }];
  const cluster = { name: 'in', filters: ofCluster };
  await proxy.push({
    clusters: [cluster],
    servers: [{ name: 'in/s', address }],
    listeners: [{ name: 'in', binds, defaultCluster: 'in', filters: ofListener }],
  });
  const ask = async () => (await send(proxy.port)).status;
  return { ...proxy, cluster, ask, tables: proxy.engine.shared.tables };
}

test('each has its own allowance, also after an update', async (t) => {
  const { ask, push, cluster } = await startNamesakes(t, limitOf(10), limitOf(2));
  t.is(await ask(), 200);
  await push({ clusters: [{ ...cluster, balance: 'random' }] });
  t.deepEqual([await ask(), await ask()], [200, 429]);
});

test("a bucket with the cluster's default name joins them", async (t) => {
  const { ask } = await startNamesakes(t, limitOf(10, 'in.rate_limit'), limitOf(2));
  t.deepEqual([await ask(), await ask()], [200, 429]);
});

test('a cluster that alone has a limit keeps its table and its keys', async (t) => {
  const { ask, tables } = await startNamesakes(t, undefined, limitOf(2));
  await ask();
  const table = tables.get('in.rate_limit.3600000ms');
  t.deepEqual(
    [...table.rows()].map((row) => table.keyOf(row)),
    ['-'],
  );
});

test('each has its own shared bandwidth', async (t) => {
  const paced = [{ bandwidth: { bytes: 1_000_000, key: 'src' } }];
  const { ask, tables } = await startNamesakes(t, paced, paced);
  await ask();
  t.is(tables.get('in.bandwidth.1000ms').count, 2);
});
