import test from 'ava';
import { startProxy } from '#support/engine.js';
import { ManualClock } from '#support/manual-clock.js';
import { send, startOrigin } from '#support/origin.js';

const LIMIT = [{ rateLimit: { requests: 1, per: 3_600_000 } }];

async function startRoutes(t) {
  const origin = await startOrigin(t, (request, response) => {
    response.sendDate = false;
    response.writeHead(200, { 'cache-control': 'max-age=60' }).end(request.headers['x-tenant']);
  });
  const proxy = await startProxy(t, [origin.address], { clock: new ManualClock() });
  const binds = [{ address: '127.0.0.1:0' }];
  return {
    ...proxy,
    setRoutes: (...routes) => proxy.push({ listeners: [{ name: 'in', binds, routes }] }),
    ask: (tenant) => send(proxy.port, { headers: { 'x-tenant': tenant } }),
  };
}

function routeOf(name, tenant, filters) {
  const match = { headers: [{ name: 'x-tenant', exact: tenant }] };
  return { name, match, cluster: 'app', filters };
}

for (const [title, nameOf] of [
  ['names of their own', (tenant) => tenant],
  ['names with spaces', (tenant) => `for ${tenant}`],
  ['no names', () => undefined],
  ['one name', () => 'default'],
]) {
  const routesOf = (tenants, filters) => tenants.map((one) => routeOf(nameOf(one), one, filters));

  test(`routes with ${title} keep their caches when another is put first`, async (t) => {
    const { setRoutes, ask } = await startRoutes(t);
    await setRoutes(...routesOf(['a', 'b'], [{ cache: {} }]));
    await ask('a');
    await ask('b');
    await setRoutes(...routesOf(['c', 'a', 'b'], [{ cache: {} }]));
    t.is((await ask('c')).body, 'c');
    for (const body of ['a', 'b']) t.like(await ask(body), { body, headers: { age: '0' } });
  });

  test(`routes with ${title} keep their rate limits when another is put first`, async (t) => {
    const { setRoutes, ask } = await startRoutes(t);
    await setRoutes(...routesOf(['a', 'b'], LIMIT));
    await ask('a');
    await setRoutes(...routesOf(['c', 'a', 'b'], LIMIT));
    const statuses = [];
    for (const tenant of ['c', 'a', 'b']) statuses.push((await ask(tenant)).status);
    t.deepEqual(statuses, [200, 429, 200]);
  });
}

test('a named route keeps its limit when its match changes', async (t) => {
  const { setRoutes, ask } = await startRoutes(t);
  await setRoutes(routeOf('login', 'a', LIMIT));
  t.is((await ask('a')).status, 200);
  await setRoutes(routeOf('login', 'b', LIMIT));
  t.is((await ask('b')).status, 429);
});

test("a route's shared bandwidth has a table by the route's name", async (t) => {
  const { setRoutes, engine } = await startRoutes(t);
  const paced = routeOf('files', 'a', [{ bandwidth: { bytes: 1000, key: 'src' } }]);
  await setRoutes(routeOf('other', 'b'), paced);
  t.deepEqual([...engine.shared.tables.keys()], ['in.routes.files.bandwidth.1000ms']);
});
