// Token buckets fill with time, and keep a bounded number of keys.
import test from 'ava';
import { startEngine } from '#support/engine.js';
import { ManualClock } from '#support/manual-clock.js';
import { send } from '#support/origin.js';

async function startLimited(t, tokenBuckets) {
  const clock = new ManualClock();
  const { push, portOf } = await startEngine(t, { clock });
  const binds = [{ address: '127.0.0.1:0' }];
  const routes = [{ respond: { status: 200 } }];
  await push({ listeners: [{ name: 'in', binds, routes, filters: [{ tokenBuckets }] }] });
  async function ask(...paths) {
    const statuses = [];
    for (const path of paths) statuses.push((await send(portOf('in'), { path })).status);
    return statuses;
  }
  return { clock, ask };
}

test('a bucket regains one token at a time, and holds no more than its size', async (t) => {
  const { clock, ask } = await startLimited(t, { general: { size: 2, refill: 2, per: 1000 } });
  t.deepEqual(await ask('/', '/', '/'), [200, 200, 429]);
  await clock.advance(490);
  t.deepEqual(await ask('/'), [429]);
  await clock.advance(20);
  t.deepEqual(await ask('/', '/'), [200, 429]);
  await clock.advance(1900);
  t.deepEqual(await ask('/', '/', '/'), [200, 200, 429]);
});

test('a bucket of no size refuses everything', async (t) => {
  const { clock, ask } = await startLimited(t, { general: {} });
  await clock.advance(2000);
  t.deepEqual(await ask('/'), [429]);
});

test('of the buckets of open values, the one used longest ago is forgotten', async (t) => {
  const { ask } = await startLimited(t, {
    descriptors: [{ entries: [{ key: 'path', header: ':path' }] }],
    buckets: [{ entries: [{ key: 'path' }], tokens: { size: 1 } }],
    maxKeys: 2,
  });
  t.deepEqual(await ask('/a', '/b', '/a', '/c', '/a', '/b'), [200, 200, 429, 200, 429, 200]);
});
