import test from 'ava';
import { startEngine } from '#support/engine.js';
import { send, startOrigin } from '#support/origin.js';

/** A proxy with these routes and the clusters "yes" and "no". Returns who answers a request. */
async function startRoutes(t, routes, defaultCluster) {
  const { push, portOf } = await startEngine(t);
  const names = ['yes', 'no'];
  const origins = await Promise.all(names.map((name) => startOrigin(t, name)));
  await push({
    clusters: names.map((name) => ({ name })),
    servers: names.map((name, index) => ({ name: `${name}/a`, address: origins[index].address })),
    listeners: [{ name: 'in', binds: [{ address: '127.0.0.1:0' }], routes, defaultCluster }],
  });
  return async (options) => (await send(portOf('in'), options)).body;
}

const matches = test.macro(async (t, match, matching, others) => {
  const answer = await startRoutes(t, [{ match, cluster: 'yes' }], 'no');
  for (const request of matching) t.is(await answer(request), 'yes', JSON.stringify(request));
  for (const request of others) t.is(await answer(request), 'no', JSON.stringify(request));
});

const paths = (...list) => list.map((path) => ({ path }));
const header = (name, ...values) => values.map((value) => ({ headers: { [name]: value } }));

test('routes by exact path', matches, { path: '/a' }, paths('/a', '/a?x=/b'), paths('/a/', '/A'));
test(
  'routes by prefix',
  matches,
  { pathPrefix: '/v2' },
  paths('/v2', '/v2/a'),
  paths('/v', '/?/v2'),
);
test(
  'routes by a whole-path expression',
  matches,
  { pathRegex: '/u/\\d+' },
  paths('/u/7'),
  paths('/u/7/x'),
);
test('routes by method', matches, { methods: ['PUT', 'POST'] }, [{ method: 'POST' }], [{}]);
test(
  'routes an absolute target by its path',
  matches,
  { path: '/a', hosts: ['shop.example'] },
  [{ path: 'http://shop.example/a', headers: { host: 'shop.example' } }],
  [{ path: 'http://shop.example/b?/a', headers: { host: 'shop.example' } }],
);
test(
  'routes by host, in any case, with or without a port',
  matches,
  { hosts: ['Shop.example', '*.api.example', 'only.example:8443', '[::1]'] },
  header('host', 'SHOP.example:80', 'a.b.api.example', 'only.example:8443', '[::1]:80'),
  header('host', 'shop.example.org', 'api.example', 'xapi.example', 'only.example'),
);
test(
  'routes by header value',
  matches,
  { headers: [{ name: 'X-Ring', prefix: 'Can', ignoreCase: true }] },
  header('x-ring', 'canary', 'CAN'),
  [...header('x-ring', 'stable', ['stable', 'canary']), {}],
);
test(
  'routes by an absent header',
  matches,
  { headers: [{ name: 'a', invert: true }] },
  [{}],
  header('a', ''),
);
test(
  'routes by any repeat of a decoded query parameter',
  matches,
  { query: [{ name: 'q', exact: 'é x' }] },
  paths('/?q=%C3%A9+x', '/?q=1&%71=%c3%a9%20x'),
  paths('/?qq=%C3%A9+x', '/?q', '/'),
);
test(
  'an empty parameter matches ""',
  matches,
  { query: [{ name: 'a', exact: '' }] },
  paths('/?a='),
  paths('/?b='),
);
test(
  'an expression that would backtrack for ever does not stall',
  matches,
  { pathRegex: '/(a+)+' },
  paths('/aaa'),
  paths(`/${'a'.repeat(200)}!`),
);

test('the first route that matches wins, and with none there is a 404', async (t) => {
  const answer = await startRoutes(t, [
    { match: { pathPrefix: '/a' }, cluster: 'yes' },
    { match: { pathPrefix: '/ab' }, cluster: 'no' },
  ]);
  t.is(await answer({ path: '/abc' }), 'yes');
  t.is(await answer({ path: '/b' }), '404 Not Found (no_route)\n');
});

test('weighted clusters get exactly their shares', async (t) => {
  const clusters = [
    { name: 'yes', weight: 90 },
    { name: 'no', weight: 10 },
    { name: 'absent', weight: 0 },
  ];
  const answer = await startRoutes(t, [{ clusters }]);
  const counts = { yes: 0, no: 0 };
  for (let i = 0; i < 20; i++) counts[await answer()]++;
  t.deepEqual(counts, { yes: 18, no: 2 });
});
