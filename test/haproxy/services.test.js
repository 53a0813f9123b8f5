import { once } from 'node:events';
import test from 'ava';
import { CliHost } from '#sidecar/haproxy/cli/command.js';
import { translate } from '#sidecar/haproxy/config/translate.js';
import { registerServices } from '#sidecar/haproxy/services/index.js';
import { rowsOf } from '#support/cli.js';
import { startProxy } from '#support/engine.js';
import { startConfig } from '#support/haproxy.js';
import { send, startOrigin } from '#support/origin.js';

async function startPage(t, lines, handler = 'origin') {
  const origin = await startOrigin(t, handler);
  const { ports } = await startConfig(
    t,
    'pillion',
    `defaults
      mode http
    frontend in
      bind 127.0.0.1:PORT_IN
      stats uri /s
      ${lines.join('\n')}
      default_backend app
    backend app
      server a ${origin.address}
      server b ${origin.address} disabled
    backend other
      server a ${origin.address}`,
  );
  const get = (path, headers) => send(ports.IN, { path, headers });
  const post = (body, headers, path = '/s') =>
    send(ports.IN, { method: 'POST', path, body, headers });
  const states = async (options = '') =>
    rowsOf((await get(`/s;csv${options}`)).body)
      .filter(({ type }) => type === '2')
      .map((row) => `${row.pxname}/${row.svname} ${row.status}`);
  return { get, post, states, origin };
}

async function startPushed(t, httpRequest) {
  const proxy = await startProxy(t, ['127.0.0.1:1'], { listener: { httpRequest } });
  registerServices(proxy.engine, () => new CliHost('node'));
  return proxy;
}

const login = (text) => ({ authorization: `Basic ${btoa(text)}` });

test('the prefix leads to each format, and other requests to the servers', async (t) => {
  const { get, states } = await startPage(t, [
    'stats refresh 2m',
    'http-request allow if TRUE',
    'http-request deny',
  ]);
  t.is((await get('/')).body, 'origin');
  t.like((await get('/s')).headers, { 'content-type': 'text/html; charset=utf-8', refresh: '120' });
  t.is((await get('/s;norefresh')).headers.refresh, undefined);
  t.is(JSON.parse((await get('/s;json')).body)[0][0].value.value, 'in');
  t.truthy(JSON.parse((await get('/s;json-schema')).body).$schema);
  t.regex((await get('/s;typed')).body, /^F\.1\.0\.0\.pxname\.1:KNSV:str:in\n/);
  t.deepEqual(await states(';scope=AP'), ['app/a no check', 'app/b MAINT']);
  t.deepEqual(await states(';up'), ['app/a no check', 'other/a no check']);
});

test('addresses and the version are shown only where asked for', async (t) => {
  const bare = await startPage(t, []);
  const full = await startPage(t, [
    'stats show-legends',
    'stats show-version',
    'stats show-node n1',
    'stats show-desc café if',
  ]);
  t.notRegex(
    (await bare.get('/s')).body + (await bare.get('/s;csv')).body,
    /127\.0\.0\.1|Pillion \d/,
  );
  t.regex((await full.get('/s')).body, /of n1.*café if.*Pillion \d.*127\.0\.0\.1/s);
});

test('access rules come before the password', async (t) => {
  const { get } = await startPage(t, [
    'stats auth ann:a:b',
    'stats realm Our\\ mesh',
    'stats http-request deny if { hdr(x) deny }',
    'stats http-request allow if { hdr(x) allow }',
  ]);
  t.like(await get('/s'), {
    status: 401,
    headers: { 'www-authenticate': 'Basic realm="Our mesh"' },
  });
  t.is((await get('/s', login('ann:a'))).status, 401);
  t.is((await get('/s', login('ann:a:b'))).status, 200);
  t.is((await get('/s', { ...login('ann:a:b'), x: 'deny' })).status, 403);
  t.regex((await get('/s', { x: 'allow' })).body, /Statistics/);
  t.is((await get('/')).body, 'origin');
});

test('a password stays out of rules and errors, and one that is set aside is noticed', (t) => {
  const problems = [];
  const text =
    'defaults\nmode http\nstats auth u:hush\nbackend a\nbackend b\nstats uri /\nstats auth u hush\n';
  const { resources, notices } = translate([{ file: 'f', text }], problems);
  t.deepEqual(
    resources.filter((one) => JSON.stringify(one).includes('hush')).map(({ name }) => name),
    ['stats.backend.a'],
  );
  t.deepEqual(problems, ['f:7  write USER:PASSWORD as one word']);
  t.regex(notices.join(), /f:6 .*asks for no password/);
});

test('only an admin of this origin changes servers, and only those in scope', async (t) => {
  const { post, states } = await startPage(t, [
    'stats scope app',
    'stats admin if { hdr(x) admin }',
  ]);
  const admin = { x: 'admin' };
  const drain = 'b=app&s=a&action=drain';
  const result = async (...call) => (await post(...call)).headers.location;
  t.is(await result(drain), '/s;st=DENY');
  for (const foreign of [
    { origin: 'http://other.example' },
    { origin: 'null' },
    { 'sec-fetch-site': 'same-site' },
  ])
    t.is((await post(drain, { ...admin, ...foreign })).status, 403);
  t.is(await result('b=other&s=a&action=maint', admin), '/s;st=ERRP');
  t.is(await result(`${drain}&x=${'x'.repeat(65_520)}`, admin), '/s;st=EXCD');
  t.deepEqual(await states(), ['app/a no check', 'app/b MAINT']);
  const own = { ...admin, host: 'mesh:81', origin: 'http://mesh:81', expect: '100-continue' };
  t.is(await result(drain, own, '/s;up;scope=a'), '/s;st=DONE;up;scope=a');
  t.deepEqual(await states(), ['app/a DRAIN', 'app/b MAINT']);
});

test("shutdown ends a server's streams", async (t) => {
  const { get, post, origin } = await startPage(t, ['stats admin if TRUE'], () => {});
  const held = get('/').then(
    ({ status }) => status,
    () => 'cut',
  );
  await once(origin.server, 'request');
  t.is((await post('b=app&s=a&action=shutdown')).headers.location, '/s;st=DONE');
  t.not(await held, 200);
});

test('a pushed rule can show the page, but not allow changes', async (t) => {
  const { port, engine } = await startPushed(t, ['use-service stats']);
  t.is(
    (await send(port, { method: 'POST', path: '//elsewhere' })).headers.location,
    '/elsewhere;st=DENY',
  );
  for (const [rule, reason] of [
    ['use-service stats admin', /only the sidecar's own files can use/],
    ['use-service stat', /did you mean/],
    ['use-service prometheus-exporter x', /unexpected/],
  ]) {
    const spec = { name: 'x', binds: [{ address: '127.0.0.1:0' }], httpRequest: [rule] };
    const rejections = await engine.store.edit(() => ({
      source: 'control',
      put: [{ kind: 'listener', name: 'x', spec }],
    }));
    t.regex(JSON.stringify(rejections), reason);
  }
});

test('what a user wrote stays text', async (t) => {
  const { port } = await startPushed(t, ['use-service stats desc <i> node <i>']);
  const { body, headers } = await send(port, {
    path: `/"><i>;st=<i>;scope=${encodeURIComponent('"><i>')}`,
  });
  t.false(body.includes('<i>'));
  t.true(body.includes('&#60;i&#62;'));
  t.regex(headers['content-security-policy'], /^default-src 'none'/);
});

test('the exporter filters, and gives a large report whole', async (t) => {
  const { port, push } = await startPushed(t, ['use-service prometheus-exporter']);
  const servers = Array.from({ length: 300 }, (_, at) => ({
    name: `app/n${at}`,
    address: '127.0.0.1:1',
    state: 'maint',
  }));
  await push({ servers });
  const samples = async (query) =>
    (await send(port, { path: `/?${query}` })).body.match(/^haproxy.*/gm) ?? [];
  t.is(
    (await samples('')).filter((line) => /^haproxy_server_status.*MAINT"} 1/.test(line)).length,
    300,
  );
  t.deepEqual(await samples('no-maint&metrics=haproxy_server_weight'), [
    'haproxy_server_weight{proxy="app",server="s0"} 1',
  ]);
  t.notRegex(
    (await samples('scope=global&metrics=-haproxy_process_nbproc')).join(),
    /nbproc|frontend/,
  );
  t.deepEqual(await samples('scope=server&scope='), []);
  t.is((await send(port, { path: '/?scope=servers' })).status, 400);
});
