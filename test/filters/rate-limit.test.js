import test from 'ava';
import { startProxy } from '#support/engine.js';
import { ManualClock } from '#support/manual-clock.js';
import { send, startOrigin } from '#support/origin.js';

async function startLimited(t, filter) {
  const clock = new ManualClock();
  const proxy = await startProxy(t, [(await startOrigin(t)).address], {
    clock,
    listener: { filters: [filter] },
  });
  const statuses = async (count, options) => {
    const seen = [];
    while (seen.length < count) seen.push((await send(proxy.port, options)).status);
    return seen.join(' ');
  };
  const update = (filters) =>
    proxy.push({
      listeners: [
        { name: 'in', binds: [{ address: '127.0.0.1:0' }], defaultCluster: 'app', filters },
      ],
    });
  return { ...proxy, clock, statuses, update };
}

test('what exceeds the rate gets 429, and is admitted once Retry-After has passed', async (t) => {
  const { statuses, port, clock } = await startLimited(t, {
    rateLimit: { requests: 2, per: 60_000 },
  });
  t.is(await statuses(4), '200 200 429 429');
  clock.advance(20_000);
  t.like(await send(port), { status: 429, headers: { 'retry-after': '41' } });
  clock.advance(40_000);
  t.is(await statuses(1), '429');
  clock.advance(1000);
  t.is(await statuses(2), '200 429');
});

test('each key has its own allowance, however long it is, and requests with none share one', async (t) => {
  const { statuses } = await startLimited(t, { rateLimit: { requests: 1, key: 'req.hdr(k)' } });
  for (const k of ['a', 'b', `${'x'.repeat(99)}a`, `${'x'.repeat(99)}b`])
    t.is(await statuses(2, { headers: { k } }), '200 429');
  t.is(await statuses(2), '200 429');
});

test('a condition keeps a filter out of other requests', async (t) => {
  const { statuses } = await startLimited(t, {
    condition: 'if { path /a }',
    rateLimit: { requests: 1 },
  });
  t.is(await statuses(2, { path: '/b' }), '200 200');
  t.is(await statuses(2, { path: '/a' }), '200 429');
});

test('counts survive an update of the limit, and its table goes with it', async (t) => {
  const { statuses, update, engine } = await startLimited(t, { rateLimit: { requests: 2 } });
  t.is(await statuses(2), '200 200');
  await update([{ rateLimit: { requests: 3 } }]);
  t.is(await statuses(2), '200 429');
  await update(undefined);
  t.is(engine.shared.tables.size, 0);
});

test('a bad filter is refused with its field', async (t) => {
  const { update } = await startLimited(t, { rateLimit: { requests: 1 } });
  const rateLimit = { requests: 1 };
  await t.throwsAsync(update([{}]), { message: /filters\[0]: needs a kind/ });
  await t.throwsAsync(update([{ rateLimit: {} }]), {
    message: /filters\[0]\.rate_limit\.requests: is required/,
  });
  await t.throwsAsync(update([{ rateLimit }, { rateLimit }]), {
    message: /filters\[1]: another filter/,
  });
  await t.throwsAsync(update([{ rateLimit: { requests: 1, key: 'srcc' } }]), {
    message: /rate_limit\.key: .*"src"/,
  });
});
