import test from 'ava';
import { translateStatic } from '#sidecar/envoy/config/static.js';
import { startEngine } from '#support/engine.js';
import { httpFilter, listener, manager } from '#support/envoy.js';
import { ManualClock } from '#support/manual-clock.js';
import { send } from '#support/origin.js';

const ALWAYS = { default_value: { numerator: 100 } };
const LIMIT = httpFilter('local_ratelimit', 'LocalRateLimit', {
  stat_prefix: 'limit',
  token_bucket: { max_tokens: 1, fill_interval: '3600s' },
  filter_enabled: ALWAYS,
  filter_enforced: ALWAYS,
});
const OWN_LIMIT = { typed_per_filter_config: { local_ratelimit: LIMIT.typed_config } };
const ANSWER = { direct_response: { status: 200 } };
const ANY_PATH = [{ match: { prefix: '/' }, ...ANSWER }];

/** Each gives the manager's fields, with a limit for each of the names. A request names one in its path and host. */
const PLACES = {
  route(names) {
    const routes = names.map((name) => ({ match: { path: `/${name}` }, ...ANSWER, ...OWN_LIMIT }));
    return { filters: [LIMIT], hosts: [{ name: 'all', domains: ['*'], routes }] };
  },
  'virtual host'(names) {
    const hosts = names.map((name) => ({ name, domains: [name], routes: ANY_PATH, ...OWN_LIMIT }));
    return { filters: [LIMIT], hosts };
  },
};

async function startLimited(t) {
  const { engine, portOf } = await startEngine(t, { clock: new ManualClock() });
  return {
    async apply({ filters, hosts }) {
      const filter = manager({ filters, route_config: { virtual_hosts: hosts } });
      const text = JSON.stringify({ static_resources: { listeners: [listener('in', 0, filter)] } });
      const problems = [];
      const put = translateStatic(text, 'envoy.json', problems, []);
      t.deepEqual([...problems, ...(await engine.apply({ source: 'file', put }))], []);
    },
    async ask(name) {
      return (await send(portOf('in'), { path: `/${name}`, headers: { host: name } })).status;
    },
  };
}

for (const [place, fieldsOf] of Object.entries(PLACES)) {
  test(`a ${place} keeps its own rate limit when another is put first`, async (t) => {
    const { apply, ask } = await startLimited(t);
    await apply(fieldsOf(['a', 'b']));
    t.is(await ask('a'), 200);
    await apply(fieldsOf(['c', 'a', 'b']));
    t.deepEqual([await ask('c'), await ask('a'), await ask('b')], [200, 429, 200]);
  });
}

test('a rate limit keeps its count when a filter is put before it', async (t) => {
  const { apply, ask } = await startLimited(t);
  const hosts = [{ name: 'all', domains: ['*'], routes: ANY_PATH }];
  await apply({ filters: [LIMIT], hosts });
  t.is(await ask('a'), 200);
  await apply({ filters: [httpFilter('cors', 'Cors'), LIMIT], hosts });
  t.is(await ask('b'), 429);
});
