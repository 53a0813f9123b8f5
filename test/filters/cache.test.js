import test from 'ava';
import { storesOf } from '#sidecar/filters/cache/store.js';
import { startWithCli } from '#support/cli.js';
import { ManualClock } from '#support/manual-clock.js';
import { send } from '#support/origin.js';
import { until } from '#support/wire.js';

const MINUTE = { 'cache-control': 'max-age=60' };

/** Unless `answer` ends the response itself, it gives the fields, and the body counts the server's requests. */
async function startCache(t, answer, cache = {}, before = []) {
  const clock = new ManualClock();
  const seen = [];
  const handler = async (request, response) => {
    const count = seen.push(request);
    response.sendDate = false;
    const fields = await answer(request, response);
    if (fields) response.writeHead(response.statusCode, fields).end(String(count));
  };
  const listener = { filters: [...before, { cache }] };
  const proxy = await startWithCli(t, { handler, clock, listener });
  const get = (options) => send(proxy.port, options);
  const bodies = async (...all) => {
    const answers = [];
    for (const options of all) answers.push((await get(options)).body);
    return answers.join(' ');
  };
  const events = proxy.engine.listeners.serving.get('in').listener.settings.filters.at(-1).events;
  return { ...proxy, clock, seen, get, bodies, events, listener };
}

test('a fresh response is served with its age, for HEAD too, through an update, until it expires', async (t) => {
  const { get, bodies, clock, push, listener, ask } = await startCache(t, () => ({
    ...MINUTE,
    age: 10,
  }));
  t.is(await bodies({}, {}, { path: '/?other' }), '1 1 2');
  await push({
    listeners: [
      {
        name: 'in',
        binds: [{ address: '127.0.0.1:0' }],
        defaultCluster: 'app',
        id: 2,
        ...listener,
      },
    ],
  });
  clock.advance(49_000);
  t.like(await get({ method: 'HEAD' }), {
    body: '',
    headers: { age: '59', 'content-length': '1' },
  });
  t.regex(
    await ask('show cache'),
    /^in\.cache \(entries:2,.*\n {2}http:\S+\/ status:200 .* expire:1\n/,
  );
  clock.advance(1000);
  t.is(await bodies({}), '3');
});

for (const [title, fields, request] of [
  ['a bad Age', { ...MINUTE, age: '-1' }],
  ['an expired Age', { ...MINUTE, age: 60 }],
  ['no-store', { 'cache-control': 'max-age=60, no-store' }],
  ['private', { 'cache-control': 'private, max-age=60' }],
  ['a cookie', { ...MINUTE, 'set-cookie': 'a=1' }],
  ['Vary: *', { ...MINUTE, vary: '*' }],
  ['an Expires of 0', { expires: '0' }],
  ['no word on freshness', {}],
  ['credentials', MINUTE, { headers: { authorization: 'x' } }],
  ['no-store in the request', MINUTE, { headers: { 'cache-control': 'no-store' } }],
]) {
  test(`nothing is stored with ${title}`, async (t) => {
    const { bodies } = await startCache(t, () => fields);
    t.is(await bodies(request, {}), '1 2');
  });
}

test("a request's directives and credentials decide whether a stored response will do", async (t) => {
  const { bodies, get, clock } = await startCache(t, () => MINUTE);
  const asking = (value) => ({ headers: { 'cache-control': value } });
  t.is((await get(asking('only-if-cached'))).status, 504);
  await get();
  clock.advance(10_000);
  t.is(
    await bodies(
      asking('max-age=20'),
      asking('min-fresh=55'),
      asking('no-cache'),
      { headers: { authorization: 'x' } },
      {},
    ),
    '1 2 3 4 3',
  );
});

test('a stale response is revalidated, and a client that has it gets 304', async (t) => {
  const { get, clock, seen } = await startCache(t, ({ headers }, response) => {
    if (headers['if-none-match'] === '"v"') response.statusCode = 304;
    return { ...MINUTE, etag: '"v"', turn: seen.length };
  });
  await get();
  clock.advance(61_000);
  t.like(await get(), { status: 200, body: '1', headers: { turn: '2' } });
  t.like(await get({ headers: { 'if-none-match': '"u", W/"v"' } }), {
    status: 304,
    headers: { turn: '2', age: '0' },
  });
});

test('a successful unsafe method invalidates, and a failed one does not', async (t) => {
  const { bodies } = await startCache(t, ({ method }, response) => {
    if (method === 'PUT') response.statusCode = 500;
    return { ...MINUTE, location: '/b' };
  });
  const b = { path: '/b' };
  t.is(await bodies({}, b, { method: 'PUT' }, {}, { method: 'POST' }, {}, b), '1 2 3 1 4 5 6');
});

test('concurrent misses are collapsed, and with Vary all are served', async (t) => {
  let open;
  const gate = new Promise((resolve) => (open = resolve));
  const { get, events, seen } = await startCache(
    t,
    async ({ headers }) => (await gate, { ...MINUTE, vary: 'k', echo: headers.k }),
  );
  const first = get({ headers: { k: 'a' } });
  await until(() => seen.length === 1);
  const others = [...'aaab'].map((k) => get({ headers: { k } }));
  await until(() => events.collapsed === 4);
  open();
  t.deepEqual(
    (await Promise.all([first, ...others])).map(({ headers }) => headers.echo),
    [...'aaaab'],
  );
  t.is(seen.length, 2);
});

test('a request stops waiting for a miss that takes too long', async (t) => {
  const { get, events, seen, clock } = await startCache(t, () => seen.length > 1 && MINUTE);
  get().catch(() => {});
  await until(() => seen.length === 1);
  const second = get();
  await until(() => events.collapsed === 1);
  clock.advance(5000);
  t.is((await second).body, '2');
});

test('it keeps within its sizes, and never stores a truncated body', async (t) => {
  const { get, engine, seen } = await startCache(
    t,
    ({ url }, response) => {
      response
        .writeHead(200, MINUTE)
        .write('x'.repeat(url === '/large' ? 400_001 : 400_000), () =>
          url === '/cut' ? response.destroy() : response.end(),
        );
    },
    { maxMemoryMib: 1, maxObjectBytes: 400_000 },
  );
  for (const path of ['/a', '/b', '/a', '/c', '/large']) await get({ path });
  await t.throwsAsync(get({ path: '/cut' }));
  const store = storesOf(engine.shared).get('in.cache');
  await until(() => store.misses.size === 0);
  t.deepEqual(
    [[...store.entries].map(({ key }) => key.at(-1)), store.filling, seen.length],
    [['a', 'c'], 0, 5],
  );
});

test('a stored response is compressed for each client that asks', async (t) => {
  const text = 'words '.repeat(1000);
  const { port, get, seen } = await startCache(
    t,
    (_, response) =>
      void response.writeHead(200, { ...MINUTE, 'content-type': 'text/plain' }).end(text),
    {},
    [{ compression: { algorithms: ['gzip'] } }],
  );
  for (let turn = 0; turn < 2; turn++) {
    const response = await fetch(`http://127.0.0.1:${port}`);
    t.deepEqual([response.headers.get('content-encoding'), await response.text()], ['gzip', text]);
  }
  t.deepEqual([(await get()).body, seen.length], [text, 1]);
});
