// Users' modules, in an engine in the test's own process.
import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import net from 'node:net';
import { dirname, join } from 'node:path';
import { text } from 'node:stream/consumers';
import test from 'ava';
import { startEngine, testOnEachDriver } from '#support/engine.js';
import { scratchFile, scratchFolder } from '#support/files.js';
import { ManualClock } from '#support/manual-clock.js';
import { send } from '#support/origin.js';
import { startTracing } from '#support/tracing.js';
import { until } from '#support/wire.js';

const FILTERED = { filters: [{ module: { name: 'm' } }] };

async function echo(request, response) {
  const body = await text(request).catch(() => '');
  response.end(JSON.stringify({ url: request.url, body, ...request.headers }));
}

/** Module "m" is the file m.ts, and listener "in" has `listener`. */
async function start(t, source, listener = FILTERED, { spec, ...options } = {}) {
  const folder = scratchFolder(t);
  const proxy = await startTracing(t, { moduleFolders: [folder], handler: echo, ...options });
  const write = (name, content) => {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), content);
  };
  let revision = 0;
  const load = (more) =>
    proxy.push({
      modules: [{ name: 'm', file: 'm.ts', revision: `${++revision}`, ...spec, ...more }],
    });
  const swap = (next) => (write('m.ts', next), load());
  const listen = (more) =>
    proxy.push({
      listeners: [
        { name: 'in', binds: [{ address: '127.0.0.1:0' }], defaultCluster: 'app', ...more },
      ],
    });
  await swap(source);
  await listen(listener);
  const ask = (path, more) => send(proxy.port, { path, ...more });
  const said = (pattern) => proxy.messages.some((line) => pattern.test(line));
  const logged = (pattern) => until(() => said(pattern));
  return { ...proxy, folder, write, load, swap, listen, ask, said, logged };
}

testOnEachDriver('async hooks edit both heads, and both bodies', async (t, io) => {
  const source = `
    import type { Module } from 'pillion/module';
    import { setImmediate } from 'node:timers/promises';
    export default {
      filter: {
        async onRequest({ request }) {
          await setImmediate();
          request.target = '/v2' + request.path + ' é';
          request.headers.set('X-Seen', request.method);
          request.transformBody((piece, last) => (last ? '!' : piece));
        },
        async onResponse({ response, cluster }) {
          await setImmediate();
          response.status = 201;
          response.headers.append('x-cluster', cluster);
          response.transformBody((piece) => Buffer.from(piece).toString().replaceAll('z', 'y'));
        },
      },
    } satisfies Module;`;
  const { ask } = await start(t, source, FILTERED, { io });
  const { status, headers, body } = await ask('/a', { method: 'POST', body: 'z'.repeat(300_000) });
  t.deepEqual([status, headers['x-cluster']], [201, 'app']);
  t.like(JSON.parse(body), {
    url: '/v2/a%20%C3%A9',
    'x-seen': 'POST',
    body: `${'y'.repeat(300_000)}!`,
  });
});

test('actions, fetches and converters take arguments, and share variables with rules', async (t) => {
  const source = `export default ({ config }) => ({
    actions: {
      async note(stream, name, value) { await null; stream.setVariable(name, value + config.mark); },
      async refuse(stream) { await null; stream.respond(418, stream.getVariable('txn.a'), { 'x-by': 'm' }); },
      stamp: (stream) => stream.response.headers.set('x-status', String(stream.response.status)),
    },
    fetches: { depth: (stream, extra) => stream.request.path.split('/').length + Number(extra) },
    converters: { wrap: (input, left, right) => left + input + right },
  });`;
  const listener = {
    httpRequest: [
      'js.m.note txn.a %[path]',
      'js.m.note txn.b %[var(txn.a)]',
      'js.m.refuse if { js.m.depth(10) -m int gt 12 }',
      'set-header x-b %[var(txn.b),js.m.wrap(<,>)]',
    ],
    httpAfterResponse: ['js.m.stamp'],
  };
  const { ask } = await start(t, source, listener, {
    spec: { config: [{ name: 'mark', value: '+' }] },
  });
  t.is(JSON.parse((await ask('/a')).body)['x-b'], '</a++>');
  t.like(await ask('/a/b'), {
    status: 418,
    body: '/a/b+',
    headers: { 'x-by': 'm', 'x-status': '418' },
  });
});

test('a filter can close a TCP session, or let it pass', async (t) => {
  const source = `let count = 0;
    export default { filter: { async onRequest(stream) { if (count++ === 0) stream.respond(403); } } };`;
  const proxy = await start(t, source, FILTERED);
  await proxy.push({
    clusters: [{ name: 'raw', mode: 'tcp' }],
    servers: [{ name: 'raw/a', address: proxy.origin.address }],
  });
  await proxy.listen({ ...FILTERED, mode: 'tcp', defaultCluster: 'raw' });
  t.is(await text(net.connect(proxy.port, '127.0.0.1')), '');
  t.like(await proxy.ask('/'), { status: 200 });
});

test('an error fails only its own stream, and is logged with the file and line', async (t) => {
  const source = `interface Unused { a: 1 }
    const on = (stream, path: string) => stream.request.path === path;
    export default {
      filter: {
        onRequest(s) { if (on(s, '/throw')) throw new Error('thrown'); if (on(s, '/split')) s.request.headers.set('a', 'b\\r\\nc: d'); },
        async onResponse(s) { await null; if (on(s, '/reject')) throw new Error('rejected'); if (on(s, '/frame')) s.response.headers.set('Content-Length', '1'); },
      },
      actions: { act: async (s) => { if (on(s, '/odd')) throw Object.create(null); }, late: async () => {} },
      fetches: { get: (s) => (on(s, '/fetch') ? s.no.such : on(s, '/promise') ? Promise.reject(1) : false) },
    };`;
  const { ask, said } = await start(t, source, {
    ...FILTERED,
    httpRequest: ['js.m.act', 'deny if { js.m.get -m bool }'],
    httpAfterResponse: ['js.m.late if { status 200 } { var(txn.late) -m found }'],
    httpResponse: ['set-var(txn.late) int(1) if { path /late }'],
  });
  for (const [path, pattern] of Object.entries({
    '/throw': /module m, onRequest: \S+m\.ts:5: thrown/,
    '/split': /m\.ts:5: the value for "a" has a control character/,
    '/reject': /onResponse: \S+m\.ts:6: rejected/,
    '/frame': /m\.ts:6: the header "content-length" is the sidecar's/,
    '/odd': /action act: \S+m\.ts: \[Object: null prototype]/,
    '/fetch': /fetch get: \S+m\.ts:9: Cannot read/,
    '/promise': /fetch get: .* a promise cannot be waited for here/,
    '/late': /action late: .* these rules cannot wait/,
  })) {
    t.is((await ask(path)).status, 500, path);
    t.true(said(pattern), path);
    t.is((await ask('/')).status, 200);
  }
});

for (const [kind, listener] of Object.entries({
  hook: FILTERED,
  action: { httpRequest: ['js.m.hang'] },
})) {
  test(`a slow ${kind} fails its stream at the timeout, and is told by its signal`, async (t) => {
    const source = `export default ({ log }) => {
      const hang = ({ signal }) => new Promise(() => {
        signal.onabort = () => log('info', 'aborted');
        log('info', 'waiting');
      });
      return { filter: { onRequest: hang }, actions: { hang } };
    };`;
    const clock = new ManualClock();
    const { ask, logged, said } = await start(t, source, listener, {
      clock,
      spec: { timeout: 200 },
    });
    const answer = ask('/');
    await logged(/waiting/);
    clock.advance(199);
    t.false(said(/aborted/));
    clock.advance(1);
    t.is((await answer).status, 500);
    t.true(said(/it took more than 200 ms/) && said(/module m: aborted/));
  });
}

test('a client that leaves aborts the call, which is not logged as an error', async (t) => {
  const source = `import { setTimeout } from 'node:timers/promises';
    export default ({ log }) => ({
      actions: { wait: ({ signal }) => (log('info', 'waiting'), setTimeout(1e6, 0, { signal })) },
      close: () => log('info', 'closed'),
    });`;
  const spec = { timeout: 1e6 };
  const proxy = await start(t, source, { httpRequest: ['js.m.wait'] }, { spec });
  const client = net.connect(proxy.port, '127.0.0.1');
  client.write('GET / HTTP/1.1\r\nhost: a\r\n\r\n');
  await proxy.logged(/waiting/);
  await proxy.load();
  t.false(proxy.said(/closed/));
  client.resetAndDestroy();
  await proxy.logged(/closed/);
  t.false(proxy.said(/^error/));
});

const versioned = (version) => `export default ({ log }) => ({
  filter: { onResponse: (s) => s.response.headers.set('x-filter', '${version}'), onEnd: () => log('info', 'end ${version}') },
  fetches: { version: () => '${version}' },
  close: () => log('info', 'closed ${version}'),
});`;
const VERSIONED = { ...FILTERED, httpAfterResponse: ['set-header x-fetch %[js.m.version]'] };

test('a stream in flight keeps its version, which is closed after it', async (t) => {
  let held;
  const handler = ({ url }, response) => (url === '/held' ? (held = response) : response.end());
  const { ask, swap, said, logged } = await start(t, versioned('a'), VERSIONED, { handler });
  const slow = ask('/held');
  await until(() => held);
  await swap(versioned('b'));
  t.like((await ask('/')).headers, { 'x-filter': 'b', 'x-fetch': 'b' });
  t.false(said(/closed a/));
  held.end();
  t.like((await slow).headers, { 'x-filter': 'a', 'x-fetch': 'a' });
  await logged(/closed a/);
  t.true(said(/end a/) && !said(/closed b/));
});

test('a version that cannot be loaded or used is refused, and the old one stays', async (t) => {
  const { ask, swap, logged, listen } = await start(t, versioned('a'), VERSIONED);
  for (const [source, message] of [
    ['\n\nexport default {{', /modules\[m]\.file: \S+m\.ts:3: .*Unexpected token/],
    ['\nlet a; let a;', /m\.ts:2: .*already been declared/],
    ['\nthrow new Error("no")', /m\.ts:2: no/],
    ['export default async () => {\nawait null;\nthrow new Error("later") }', /m\.ts:3: later/],
    ['import "./gone.js"', /m\.ts:1: there is no file \.\/gone\.js/],
    ['export const filter2 = 1', /unknown key "filter2"/],
    ['export default { filter: { onReqest() {} } }', /did you mean "onRequest"/],
    ['export default { fetches: { version: 1 } }', /fetches\.version must be a function/],
    [versioned('c').replace('version:', 'other:'), /"in" cannot use it: it has no fetch "version"/],
  ]) {
    await t.throwsAsync(swap(source), { message });
    t.like((await ask('/')).headers, { 'x-filter': 'a', 'x-fetch': 'a' });
  }
  await logged(/closed c/);
  await t.throwsAsync(listen({ httpRequest: ['js.m.nope'] }), { message: /no action "nope"/ });
  await t.throwsAsync(listen({ httpRequest: ['js.m'] }), { message: /js\.MODULE\.NAME/ });
});

test('a new revision reads imported files again, of every kind', async (t) => {
  const { ask, write, load, swap } = await start(t, versioned('a'), VERSIONED);
  write('lib/a.ts', 'export enum E { One = 1 }');
  write('b.json', '2');
  write('c.cjs', 'module.exports = 3');
  write('d.mjs', 'export const d = 4');
  write('node_modules/e/index.js', 'exports.e = 5');
  await swap(`import { E } from './lib/a.js'; import b from './b.json'; import c from './c.cjs';
    import { d } from './d.mjs'; import { e } from 'e';
    export default { filter: {}, fetches: { version: () => [E.One, b, c, d, e].join('') } };`);
  t.is((await ask('/')).headers['x-fetch'], '12345');
  write('lib/a.ts', 'export enum E { One = 9 }');
  await load();
  t.is((await ask('/')).headers['x-fetch'], '92345');
});

test('nothing is loaded from outside the allowed folder', async (t) => {
  const { folder, load, swap } = await start(t, versioned('a'));
  const outside = scratchFile(t, versioned('x'), 'x.js');
  const upward = `../${outside.split('/').slice(-2).join('/')}`;
  symlinkSync(outside, join(folder, 'link.js'));
  symlinkSync(dirname(outside), join(folder, 'linked'));
  mkdirSync(join(folder, 'node_modules'));
  symlinkSync(outside, join(folder, 'node_modules/p.js'));
  const refusal = { message: /is not under a folder that --module-dir allows/ };
  for (const file of [outside, upward, 'link.js', 'linked/x.js', `${folder}-sibling/x.js`])
    await t.throwsAsync(load({ file }), refusal, file);
  for (const specifier of [outside, upward, './link.js', 'p'])
    await t.throwsAsync(swap(`export { default } from '${specifier}'`), refusal, specifier);

  const { push } = await startEngine(t);
  await t.throwsAsync(push({ modules: [{ name: 'm', file: outside }] }), {
    message: /start the sidecar with --module-dir/,
  });
});

test('a hook writes to its own span, and can pass the trace on', async (t) => {
  const source = `export default { filter: { async onRequest({ span, request }) {
    await null;
    span.setAttribute('app.tenant', 'acme');
    span.addEvent('looked up', { hit: true });
    request.headers.set('x-parent', span.traceparent);
  } } };`;
  const { ask, traces } = await start(t, source);
  const seen = JSON.parse((await ask('/')).body);
  await until(() => traces().length > 0);
  const [{ id, spans }] = traces();
  const span = spans.find(({ name }) => name === 'filter m');
  t.is(span.attributes['app.tenant'], 'acme');
  t.like(span.events, [{ name: 'looked up', attributes: { hit: true } }]);
  t.is(seen['x-parent'], `00-${id}-${spans[0].id}-01`);
});
