import { constants, createHmac, generateKeyPairSync, sign } from 'node:crypto';
import test from 'ava';
import nock from 'nock';
import { startEngine, startProxy } from '#support/engine.js';
import { ManualClock } from '#support/manual-clock.js';
import { send, startOrigin } from '#support/origin.js';
import { until } from '#support/wire.js';

const NOW = Date.UTC(2030, 0, 1) / 1000;
const encode = (value) => Buffer.from(JSON.stringify(value)).toString('base64url');

function issuer(kid) {
  const { publicKey, privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const signer = (text) =>
    sign('sha256', Buffer.from(text), { key: privateKey, dsaEncoding: 'ieee-p1363' });
  return {
    publicKey,
    jwks: { keys: [{ ...publicKey.export({ format: 'jwk' }), kid }] },
    token(claims, alg = 'ES256', by = signer) {
      const text = `${encode({ alg, kid })}.${encode({ iss: 'us', aud: 'shop', sub: 'ann', exp: NOW + 9000, ...claims })}`;
      return `${text}.${by(text).toString('base64url')}`;
    },
  };
}

const [first, second] = [issuer('1'), issuer('2')];
const hmac = (secret) => (text) => createHmac('sha256', secret).update(text).digest();

async function startGuarded(t, listener) {
  const origin = await startOrigin(t, ({ headers }, response) =>
    response.end(JSON.stringify(headers)),
  );
  const clock = new ManualClock();
  const proxy = await startProxy(t, [origin.address], { clock, listener });
  const { events } = proxy.engine.listeners.serving.get('in').listener.settings.filters.at(-1);
  const ask = (token, headers) =>
    send(proxy.port, {
      headers: { ...headers, ...(token && { authorization: `Bearer ${token}` }) },
    });
  return { ...proxy, clock, events, ask };
}

const withProvider = (provider, more) => ({
  filters: [{ jwt: { providers: [{ issuer: 'us', audiences: ['shop'], ...provider }], ...more } }],
});

test('a good token passes its claims on, in place of forged ones and of itself', async (t) => {
  const { ask } = await startGuarded(
    t,
    withProvider({ jwks: JSON.stringify(first.jwks), claims: [{ name: 'sub', header: 'x-user' }] }),
  );
  const seen = JSON.parse((await ask(first.token(), { 'x-user': 'root', x_user: 'root' })).body);
  t.like(seen, { 'x-user': 'ann', x_user: undefined, authorization: undefined });
});

test('each bad token is refused for a reason of its own', async (t) => {
  const { ask } = await startGuarded(t, withProvider({ jwks: JSON.stringify(first.jwks) }));
  const pem = first.publicKey.export({ format: 'pem', type: 'spki' });
  const refusalOf = async (token) => {
    const { status, headers } = await ask(token);
    t.true(status === 401 || status === 403);
    return headers['www-authenticate'];
  };
  const reasons = [];
  for (const token of [
    undefined,
    'a.b',
    issuer('1').token(),
    first.token({ exp: NOW - 61 }),
    first.token({ iss: 'them' }),
    first.token({ aud: 'bank' }),
  ])
    reasons.push(await refusalOf(token));
  t.is(new Set(reasons).size, reasons.length);
  t.regex(reasons[1], /malformed/);
  t.regex(reasons[2], /signature/);
  await refusalOf(first.token({}, 'none', () => Buffer.alloc(0)));
  await refusalOf(first.token({}, 'HS256', hmac(pem)));
});

test('an optional token may be absent, but not bad, and a remembered one still expires', async (t) => {
  const { ask, clock } = await startGuarded(
    t,
    withProvider({ jwks: JSON.stringify(first.jwks) }, { mode: 'optional' }),
  );
  const token = first.token({ exp: NOW + 10 });
  t.deepEqual(
    [(await ask()).status, (await ask('a.b.c')).status, (await ask(token)).status],
    [200, 401, 200],
  );
  clock.advance(71_000);
  t.is((await ask(token)).status, 401);
});

test.serial(
  'a key endpoint that is down, slow or throttling is counted, and the last keys serve on',
  async (t) => {
    t.teardown(() => nock.cleanAll());
    const endpoint = () => nock('http://keys.invalid').get('/');
    nock.disableNetConnect();
    nock.enableNetConnect('127.0.0.1');
    const { ask, clock, events } = await startGuarded(
      t,
      withProvider({ remoteJwks: { url: 'http://keys.invalid/' } }),
    );
    const later = async (token) => (clock.advance(11_000), (await ask(token)).status);

    endpoint().replyWithError(Object.assign(new Error('refused'), { code: 'ECONNREFUSED' }));
    t.is(await later(first.token()), 503);
    endpoint().reply(200, first.jwks);
    t.is(await later(first.token()), 200);

    const silent = endpoint().reply(200, () => new Promise(() => {}));
    const waiting = later(second.token());
    await until(() => silent.isDone());
    t.is((await ask(first.token())).status, 200);
    clock.advance(5000);
    t.is(await waiting, 401);

    endpoint().reply(429, '', { 'retry-after': '20' });
    endpoint().reply(200, second.jwks);
    t.deepEqual(
      [await later(second.token()), await later(second.token()), await later(second.token())],
      [401, 401, 200],
    );
    t.like(events, { jwks_failed: 1, jwks_timeout: 1, jwks_throttled: 1, jwks_fetched: 2 });
  },
);

test('jwt_verify tells a malformed token from a wrong signature, and refuses "none"', async (t) => {
  const httpRequest = [
    "set-var(txn.alg) http_auth_bearer,jwt_header_query('$.alg')",
    `return status 200 content-type text/plain lf-string "%[http_auth_bearer,jwt_verify(txn.alg,secret)] %[http_auth_bearer,jwt_payload_query('$.sub')]"`,
  ];
  const { ask } = await startGuarded(t, { httpRequest });
  const good = first.token({}, 'HS256', hmac('secret'));
  const tokens = [
    good,
    first.token({}, 'HS256', hmac('other')),
    good.replace(/[^.]*$/, ''),
    first.token({}, 'none'),
  ];
  t.deepEqual(await Promise.all(tokens.map(async (token) => (await ask(token)).body)), [
    '1 ann',
    '0 ann',
    '-3 ann',
    '-2 ann',
  ]);
});

test('RSA and Edwards keys verify their own algorithms, and no other', async (t) => {
  const [rsa, edwards] = [
    generateKeyPairSync('rsa', { modulusLength: 2048 }),
    generateKeyPairSync('ed25519'),
  ];
  const keys = [rsa, edwards].map(({ publicKey }) => publicKey.export({ format: 'jwk' }));
  const { ask } = await startGuarded(t, withProvider({ jwks: JSON.stringify({ keys }) }));
  const by = (hash, key) => (text) => sign(hash, Buffer.from(text), key);
  const pss = { key: rsa.privateKey, padding: constants.RSA_PKCS1_PSS_PADDING, saltLength: 32 };
  const statusOf = async (alg, signer) => (await ask(first.token({}, alg, signer))).status;
  t.is(await statusOf('RS256', by('sha256', rsa.privateKey)), 200);
  t.is(await statusOf('RS512', by('sha512', rsa.privateKey)), 200);
  t.is(await statusOf('PS256', by('sha256', pss)), 200);
  t.is(await statusOf('EdDSA', by(null, edwards.privateKey)), 200);
  t.is(await statusOf('PS256', by('sha256', rsa.privateKey)), 401);
  t.is(await statusOf('RS256', by('sha512', rsa.privateKey)), 401);
});

test('a token in a cookie or the query is taken out, and what stood beside it stays', async (t) => {
  const origin = await startOrigin(t, ({ url, headers }, response) =>
    response.end(`${url} ${headers.cookie}`),
  );
  const listener = withProvider({
    jwks: JSON.stringify(first.jwks),
    fromCookies: ['id'],
    fromQuery: ['id'],
  });
  const { port } = await startProxy(t, [origin.address], { clock: new ManualClock(), listener });
  const [good, bad] = [first.token(), second.token()];
  t.is((await send(port, { headers: { cookie: `a=1; id=${good}; b=2` } })).body, '/ a=1; b=2');
  t.is(
    (await send(port, { path: `/?a=1&id=${good}`, headers: { cookie: 'b=2' } })).body,
    '/?a=1 b=2',
  );
  t.is((await send(port, { path: `/?id=${bad}` })).status, 401);
  const both = await send(port, { path: `/?a=1&id=${bad}`, headers: { cookie: `id=${good}` } });
  t.is(both.body, '/?a=1 undefined', 'a bad token beside a good one reaches no server');
});

test('keys come through a cluster, once for all who wait', async (t) => {
  const asked = [];
  const keys = await startOrigin(t, ({ url, headers }, response) => {
    asked.push(headers.host + url);
    response.end(JSON.stringify(first.jwks));
  });
  const origin = await startOrigin(t);
  const { push, portOf } = await startEngine(t, { clock: new ManualClock() });
  const guard = withProvider({ remoteJwks: { url: 'http://keys.invalid/set', cluster: 'keys' } });
  await push({
    clusters: [{ name: 'app' }, { name: 'keys' }],
    servers: [
      { name: 'app/a', address: origin.address },
      { name: 'keys/a', address: keys.address },
    ],
    listeners: [
      { name: 'in', binds: [{ address: '127.0.0.1:0' }], defaultCluster: 'app', ...guard },
    ],
  });
  const ask = async () =>
    (await send(portOf('in'), { headers: { authorization: `Bearer ${first.token()}` } })).status;
  t.deepEqual(await Promise.all([ask(), ask(), ask()]), [200, 200, 200]);
  t.deepEqual(asked, ['keys.invalid/set']);
});
