import test from 'ava';
import { Guard } from '#sidecar/admin/port/guards.js';
import { scratchFile } from '#support/files.js';
import { send, startOrigin } from '#support/origin.js';
import { pillion, simpleYaml, startSidecar } from '#support/process.js';

const TOKEN = 'correct-horse-battery-staple';
const DRAIN = { server: 'app/a', state: 'drain' };

async function start(t, args = []) {
  const { address } = await startOrigin(t);
  const sidecar = await startSidecar(t, ['--config', scratchFile(t, simpleYaml(address)), ...args]);
  const post = (field, body, headers) =>
    sidecar.admin(`/servers/${field}`, {
      method: 'POST',
      headers: { 'content-type': 'application/json', ...headers },
      body: typeof body === 'string' ? body : JSON.stringify(body),
    });
  const server = async () => (await sidecar.config()).servers[0].effective;
  return { ...sidecar, post, server };
}

test('loopback drains a server, brings it back and sets its weight', async (t) => {
  const { post, server, portOf } = await start(t);
  const drained = JSON.parse((await post('state', DRAIN)).body);
  t.deepEqual(drained, { ...DRAIN, status: 'drain', weight: 1 });
  t.is((await send(await portOf('in'))).status, 503);
  await post('state', { server: 'app/a', state: 'ready' });
  await post('weight', { server: 'app/a', weight: 7 });
  t.is((await send(await portOf('in'))).status, 200);
  t.like(await server(), { status: 'ready', weight: 7 });
});

test('a bad change says what is wrong, and changes nothing', async (t) => {
  const { post, server, admin } = await start(t);
  for (const [field, body, status, message] of [
    ['state', '{', 400, /not JSON/],
    ['state', 'null', 400, /cluster\/name/],
    ['state', { ...DRAIN, state: 'off' }, 400, /ready, drain, maint/],
    ['state', { ...DRAIN, weight: 3 }, 400, /unknown field "weight"/],
    ['state', { ...DRAIN, server: 'app/b' }, 404, /app\/b: there is no such server/],
    ['weight', { server: 'app/a', weight: -1 }, 400, /whole number/],
    ['weight', { server: 'app/a', weight: 1.5 }, 400, /whole number/],
    ['state', ' '.repeat(5000), 413, /4096/],
  ]) {
    const answer = await post(field, body);
    t.is(answer.status, status, answer.body);
    t.regex(answer.body, message);
  }
  t.like(await admin('/servers/state'), { status: 405, headers: { allow: 'POST' } });
  t.like(await server(), { status: 'ready', weight: 1 });
});

test('other origins, other names, forms and relayed requests change nothing', async (t) => {
  const { post, server } = await start(t);
  for (const [headers, status] of [
    [{ origin: 'http://other.example' }, 403],
    [{ origin: 'http://127.0.0.1:1' }, 403],
    [{ origin: 'null' }, 403],
    [{ 'sec-fetch-site': 'same-site' }, 403],
    [{ host: 'rebound.example', origin: 'http://rebound.example' }, 403],
    [{ 'x-forwarded-for': '192.0.2.1' }, 403],
    [{ 'x-forwarded-for': '192.0.2.1', authorization: 'Bearer ' }, 403],
    [{ 'content-type': 'text/plain' }, 415],
  ]) {
    t.is((await post('state', DRAIN, headers)).status, status, JSON.stringify(headers));
  }
  t.is((await server()).status, 'ready');
});

test('the token admits a client from elsewhere, and is never shown', async (t) => {
  const sidecar = await start(t, ['--admin-token-file', scratchFile(t, `${TOKEN}\n`, 'token')]);
  const drain = async (headers) =>
    (await sidecar.post('state', DRAIN, { 'x-forwarded-for': '192.0.2.1', ...headers })).status;
  const authorization = `Bearer ${TOKEN}`;
  t.is(await drain({}), 401);
  t.is(await drain({ authorization: `${authorization}x` }), 401);
  t.is(await drain({ authorization, origin: 'http://other.example' }), 403);
  t.is((await sidecar.server()).status, 'ready');
  t.is(await drain({ authorization, host: 'pod.example' }), 200);
  await sidecar.printed(/set the state of app\/a to drain/);
  t.false(sidecar.output().includes(TOKEN));
});

test('only loopback addresses and Unix sockets need no token', (t) => {
  const from = (remoteAddress) => ({ socket: { remoteAddress }, headers: {} });
  const guard = new Guard(undefined, false);
  for (const address of ['127.0.0.1', '127.0.0.6', '::1', '::ffff:127.0.0.1'])
    t.notThrows(() => guard.checkChange(from(address)));
  for (const address of ['192.0.2.1', '::ffff:192.0.2.1', '::1:2', '2001:db8::1', undefined])
    t.throws(() => guard.checkChange(from(address)), { message: /loopback only/ });
  t.notThrows(() => new Guard(undefined, true).checkChange(from(undefined)));
});

test('a short token stops the start, and is not printed', async (t) => {
  const config = scratchFile(t, simpleYaml('127.0.0.1:1'));
  const token = scratchFile(t, 'hunter2', 'token');
  const flags = ['--config', config, '--admin', '127.0.0.1:0', '--admin-token-file', token];
  const { code, stderr } = await pillion('run', ...flags);
  t.not(code, 0);
  t.regex(stderr, /--admin-token-file \S+: a token is 16 to 1024/);
  t.notRegex(stderr, /hunter2/);
});

test('what reveals configuration or traces refuses other names and origins', async (t) => {
  const { admin } = await start(t);
  for (const path of ['/config', '/explain?url=http://a/', '/page/status', '/page/trace?span=1']) {
    for (const headers of [{ host: 'rebound.example' }, { 'sec-fetch-site': 'cross-site' }])
      t.is((await admin(path, { headers })).status, 403, path);
  }
  t.is((await admin('/metrics', { headers: { host: 'pod.example' } })).status, 200);
  t.regex((await admin('/')).headers['content-security-policy'], /^default-src 'none'/);
  t.like(await admin('/explain'), { status: 400 });
});

test("/config hides a token's keys, in a filter and in a rule", async (t) => {
  const k = Buffer.alloc(32, 'k').toString('base64url');
  const listener = {
    name: 'in',
    binds: [{ address: '127.0.0.1:0' }],
    http_request: [`deny unless { http_auth_bearer,jwt_verify(HS256,${k}) -m int 1 }`],
    filters: [
      {
        jwt: {
          providers: [
            {
              name: 'own',
              issuer: 'shop',
              jwks: JSON.stringify({ keys: [{ kty: 'oct', alg: 'HS256', k }] }),
            },
          ],
        },
      },
    ],
  };
  const file = scratchFile(t, JSON.stringify({ listeners: [listener] }), 'mesh.json');
  const { body } = await (await startSidecar(t, ['--config', file])).admin('/config');
  t.true(body.includes('jwt_verify([redacted])'));
  t.false(body.includes(k));
});

test('/config hides credentials of any scheme', async (t) => {
  const set_headers = [
    { name: 'authorization', value: 'Bearer sesame' },
    { name: 'Proxy-Authorization', value: 'Basic sesame' },
    { name: 'x-team-token', value: 'sesame' },
  ];
  const filters = [{ name: 'ask', external_authorization: { cluster: 'app', set_headers } }];
  const config = {
    listeners: [{ name: 'in', binds: [{ address: '127.0.0.1:0' }], filters }],
    clusters: [{ name: 'app', servers: [{ name: 'a', address: '127.0.0.1:1' }] }],
  };
  const file = scratchFile(t, JSON.stringify(config), 'mesh.json');
  const { body } = await (await startSidecar(t, ['--config', file])).admin('/config');
  t.true(body.includes('Bearer [redacted]'));
  t.false(body.includes('sesame'));
});
