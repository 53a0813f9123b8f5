// What a route of our own does besides choosing a cluster.
import { EventEmitter, once } from 'node:events';
import http from 'node:http';
import test from 'ava';
import { explain } from '#sidecar/admin/explain/index.js';
import { startProxy } from '#support/engine.js';
import { ManualClock } from '#support/manual-clock.js';
import { send, startOrigin } from '#support/origin.js';

function echo({ url, headers }, response) {
  response.setHeader('x-secret', '1').end(JSON.stringify({ url, headers }));
}

async function start(t, listener, { handler = echo, ...options } = {}) {
  const { address } = await startOrigin(t, handler);
  const proxy = await startProxy(t, [address], {
    listener: { defaultCluster: undefined, ...listener },
    ...options,
  });
  const get = (path, headers) => send(proxy.port, { path, headers: { host: 'h:80', ...headers } });
  return { ...proxy, get, seen: async (...request) => JSON.parse((await get(...request)).body) };
}

test('fields, parameters and segments are matched as they were sent', async (t) => {
  const matches = {
    segments: { pathPrefix: '/v2', wholeSegments: true },
    range: { fields: [{ name: 'n', range: { start: -1, end: 10 } }] },
    other: { path: '/other', fields: [{ name: 'k', text: { exact: 'a' }, invert: true }] },
    scheme: { fields: [{ name: ':scheme', text: { exact: 'https' } }] },
    first: { parameters: [{ name: 'p', text: { exact: 'a%20b' } }] },
    never: { percent: 0 },
    none: {},
  };
  const routes = Object.entries(matches).map(([body, match]) => ({ match, respond: { body } }));
  const { get } = await start(t, { routes });
  const cases = [
    ['segments', '/v2'],
    ['segments', '/v2/a'],
    ['none', '/v2beta'],
    ['range', '/', { n: ['x', '-1'] }],
    ['none', '/', { n: '10' }],
    ['other', '/other', { k: 'b' }],
    ['none', '/other', { k: ['b', 'a'] }],
    ['none', '/other'],
    ['scheme', '/', { 'x-forwarded-proto': 'https' }],
    ['first', '/?p=a%20b&p=c'],
    ['none', '/?p=c&p=a%20b'],
  ];
  for (const [route, ...request] of cases) t.is((await get(...request)).body, route, request[0]);
});

test('headers are edited, and then the path and host rewritten', async (t) => {
  const route = {
    cluster: 'app',
    requestHeaders: [
      { name: 'x-user', value: 'é' },
      { name: 'x-path', format: '%[path]' },
      { name: 'x-list', action: 'append', value: 'b' },
      { name: 'x-absent', action: 'set_if_present', value: 'b' },
    ],
    responseHeaders: [{ name: 'x-secret', action: 'remove' }],
    rewrite: {
      host: 'new',
      forwardedHost: true,
      path: { regex: { pattern: '/(\\d+)', replacement: '/n \\1' } },
    },
  };
  const { get, seen } = await start(t, { routes: [route] });
  t.like(await seen('/1/2?q=/3', { x_user: 'forged', 'x-list': 'a' }), {
    url: '/n%201/n%202?q=/3',
    headers: {
      host: 'new',
      'x-forwarded-host': 'h:80',
      'x-user': 'Ã©',
      x_user: undefined,
      'x-path': '/1/2',
      'x-list': 'a,b',
      'x-absent': undefined,
    },
  });
  t.is((await get('/')).headers['x-secret'], undefined);
});

test('a redirect changes only the parts that it names', async (t) => {
  const redirects = [
    [{ scheme: 'https' }, 'https://h/0/a?b'],
    [{ port: 8080, stripQuery: true }, 'http://h:8080/1/a'],
    [{ host: 'n', path: { whole: 'new' } }, 'http://n/new?b'],
    [{ path: { whole: '/new?own' }, stripQuery: true }, 'http://h:80/new?own'],
    [{ path: { prefix: { from: '/4/', to: '/' } } }, 'http://h:80/a?b'],
  ];
  const routes = redirects.map(([redirect], at) => ({ match: { pathPrefix: `/${at}` }, redirect }));
  const { get } = await start(t, { routes });
  for (const [at, [, location]] of redirects.entries())
    t.like(await get(`/${at}/a?b`), { status: 301, headers: { location } });
});

test('routes share filters, and may replace one, leave it out or fill its place', async (t) => {
  const mark = (name, text = name) => ({ name, rules: { httpRequest: [`add-header x ${text}`] } });
  const route = (path, filters) => ({ match: { path }, filters, cluster: 'app' });
  const { seen, engine } = await start(t, {
    routeFilters: [mark('a'), { name: 'b' }, mark('c')],
    routes: [
      route('/one'),
      route('/two'),
      route('/own', [mark('d'), mark('b'), mark('a', 'A')]),
      route('/less', [{ name: 'a' }]),
    ],
  });
  const marks = { '/one': 'a, c', '/own': 'A, b, c, d', '/less': 'c' };
  for (const [path, wanted] of Object.entries(marks)) t.is((await seen(path)).headers.x, wanted);
  const [one, two] = engine.shared.listeners.get('in').listener.settings.router.routes;
  t.is(one.filters, two.filters);
});

test('the response timeout starts with the end of the request, and covers the body', async (t) => {
  const clock = new ManualClock();
  const arrivals = new EventEmitter();
  const handler = (request, response) => {
    response.write('a');
    request.resume().on('end', () => arrivals.emit('end'));
  };
  const routes = [{ cluster: 'app', timeouts: { response: 1000 } }];
  const { port } = await start(t, { routes }, { handler, clock });
  const request = http.request({ host: '127.0.0.1', port, method: 'POST', agent: false });
  request.write('a');
  const [response] = await once(request, 'response');
  clock.advance(5000);
  request.end();
  await once(arrivals, 'end');
  clock.advance(1001);
  const [error] = await once(response.resume(), 'error');
  t.is(error.code, 'ECONNRESET');
});

test('explain names the origins of the route and the cluster', async (t) => {
  const routes = [{ cluster: 'app', origin: 'VirtualService default/web' }];
  const cluster = { origin: 'DestinationRule default/web' };
  const { engine } = await start(t, { routes }, { cluster });
  const report = await explain(engine, { listener: 'in', url: 'http://h/' });
  t.regex(report.summary, /VirtualService default\/web and DestinationRule default\/web/);
  t.is(report.steps.find(({ kind }) => kind === 'route').place, 'VirtualService default/web');
});

test('a bad action is refused by its place', async (t) => {
  const { push } = await start(t, { routes: [{ cluster: 'app' }] });
  const faults = [
    [
      { requestHeaders: [{ name: 'a', value: 'b\r\nc: d' }] },
      /request_headers\[0\].value: has a control/,
    ],
    [{ responseHeaders: [{ name: 'content-length', value: '1' }] }, /frames the message/],
    [{ rewrite: { host: 'a b' } }, /rewrite.host: "a b" is not a host/],
    [{ rewrite: { path: { regex: { pattern: '(' } } } }, /rewrite.path.regex.pattern/],
    [{ respond: {} }, /respond: cannot be given with a cluster/],
    [{ cluster: undefined, redirect: { status: 200 } }, /redirect.status: must be one of/],
    [{ hashKeys: [{}] }, /hash_keys\[0\]: needs one of/],
    [{ filters: [{ name: 'unshared' }] }, /filters\[0\]: needs a kind/],
  ];
  for (const [route, message] of faults) {
    const routes = [{ cluster: 'app', ...route }];
    const listeners = [{ name: 'in', binds: [{ address: '127.0.0.1:0' }], routes }];
    await t.throwsAsync(push({ listeners }), { message });
  }
});
