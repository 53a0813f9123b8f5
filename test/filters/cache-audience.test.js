import { createHmac } from 'node:crypto';
import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import { text } from 'node:stream/consumers';
import test from 'ava';
import { startEngine, startProxy } from '#support/engine.js';
import { send, startOrigin } from '#support/origin.js';
import { asOptions, Authority } from '#support/pki.js';
import { until } from '#support/wire.js';

const MINUTE = { 'cache-control': 'max-age=60' };
const PUBLIC = { 'cache-control': 'public, max-age=60' };
const KEY = Buffer.alloc(32, 'k');
const JWKS = JSON.stringify({ keys: [{ kty: 'oct', k: KEY.toString('base64url') }] });
const CACHE = { cache: {} };

function token(sub) {
  const parts = [{ alg: 'HS256' }, { sub }].map((part) => Buffer.from(JSON.stringify(part)));
  const body = parts.map((part) => part.toString('base64url')).join('.');
  return `${body}.${createHmac('sha256', KEY).update(body).digest('base64url')}`;
}

const jwt = (places) => ({ jwt: { providers: [{ jwks: JWKS, ...places }] } });
const rules = (...httpRequest) => ({ rules: { httpRequest } });

/** The body of each response counts the requests that the server has had. */
function startCounter(t, fields) {
  let count = 0;
  return startOrigin(t, (_, response) => response.writeHead(200, fields).end(String(++count)));
}

async function bodiesOf(t, listener, fields, requests) {
  const origin = await startCounter(t, fields);
  const { port } = await startProxy(t, [origin.address], { listener });
  const bodies = [];
  for (const request of requests) bodies.push((await send(port, request)).body);
  return bodies.join(' ');
}

const bearer = (user) => ({ headers: { authorization: `Bearer ${token(user)}` } });
const having = (name) => (user) => ({ headers: { [name]: user } });

for (const [title, filters, as] of [
  ['a token that jwt has removed', [jwt(), CACHE], bearer],
  [
    'a token in a header of its own',
    [jwt({ fromHeaders: [{ name: 'x-token' }] }), CACHE],
    (user) => ({ headers: { 'x-token': token(user) } }),
  ],
  [
    'a token in the query',
    [jwt({ fromQuery: ['token'] }), CACHE],
    (user) => ({ path: `/?token=${token(user)}` }),
  ],
  ['a deleted Authorization', [rules('del-header authorization'), CACHE], having('authorization')],
  ['Proxy-Authorization', [CACHE], having('proxy-authorization')],
  ['a cookie', [CACHE], having('cookie')],
  ['a deleted cookie', [rules('del-header cookie'), CACHE], having('cookie')],
]) {
  test(`with ${title}, only a public response is shared`, async (t) => {
    const requests = [as('alice'), as('bob')];
    t.is(await bodiesOf(t, { filters }, MINUTE, requests), '1 2');
    t.is(await bodiesOf(t, { filters }, PUBLIC, requests), '1 1');
  });
}

test('a response for a user whom an authorization service has named is not shared', async (t) => {
  const policy = await startOrigin(t, (request, response) =>
    response.writeHead(200, { 'x-user': request.headers['x-key'] }).end(),
  );
  const { port, push } = await startProxy(t, [(await startCounter(t, MINUTE)).address]);
  const externalAuthorization = {
    cluster: 'policy',
    sendHeaders: [{ exact: 'x-key' }],
    http: { upstreamHeaders: [{ exact: 'x-user' }] },
  };
  const filters = [{ externalAuthorization }, CACHE];
  await push({
    clusters: [{ name: 'policy' }],
    servers: [{ name: 'policy/s', address: policy.address }],
    listeners: [
      { name: 'in', binds: [{ address: '127.0.0.1:0' }], defaultCluster: 'app', filters },
    ],
  });
  t.is((await send(port, having('x-key')('alice'))).body, '1');
  t.is((await send(port, having('x-key')('bob'))).body, '2');
});

test('Vary goes by what the client sent', async (t) => {
  for (const name of ['authorization', 'cookie', 'x-api-key']) {
    const filters = [rules(`del-header ${name}`), CACHE];
    const requests = ['alice', 'bob', 'alice'].map(having(name));
    t.is(await bodiesOf(t, { filters }, { ...PUBLIC, vary: name }, requests), '1 2 1');
  }
});

test('a response that varies by a field set after the cache is not stored', async (t) => {
  const filters = [CACHE, rules('set-header x-user %[req.hdr(x-key)]')];
  const requests = ['alice', 'bob'].map(having('x-key'));
  t.is(await bodiesOf(t, { filters }, { ...MINUTE, vary: 'x-user' }, requests), '1 2');
});

test('a request with a cookie is given what was stored for one without', async (t) => {
  t.is(await bodiesOf(t, { filters: [CACHE] }, MINUTE, [{}, having('cookie')('a=1')]), '1 1');
});

test('nothing private is stored from a connection that has logged in', async (t) => {
  const agent = new http.Agent({ keepAlive: true, maxSockets: 1 });
  t.teardown(() => agent.destroy());
  const login = { agent, path: '/login', headers: { authorization: 'NTLM abc' } };
  t.is(await bodiesOf(t, { filters: [CACHE] }, MINUTE, [login, { agent }, {}]), '1 2 3');
});

test('a relayed identity has responses of its own', async (t) => {
  const listener = { filters: [CACHE], clientCertHeader: 'keep' };
  const requests = ['URI=a', 'URI=b', 'URI=a'].map(having('x-forwarded-client-cert'));
  t.is(await bodiesOf(t, listener, MINUTE, requests), '1 2 1');
});

test("a listener's cache keeps routes and formatted clusters apart", async (t) => {
  const match = { headers: [{ name: 'x-tenant', exact: 'acme' }] };
  const requests = ['acme', 'globex', 'acme'].map(having('x-tenant'));
  const listener = { filters: [CACHE], routes: [{ match, cluster: 'app' }] };
  t.is(await bodiesOf(t, listener, PUBLIC, requests), '1 2 1');
  const formatted = { filters: [CACHE], routes: [{ clusterFormat: '%[req.hdr(x-tenant)]' }] };
  t.is(await bodiesOf(t, formatted, PUBLIC, requests), '1 2 1');
});

test('one URL keeps 256 responses over all identities', async (t) => {
  const listener = { filters: [CACHE], clientCertHeader: 'keep' };
  const users = [...Array(257).keys(), 1, 0].map(having('x-forwarded-client-cert'));
  t.regex(await bodiesOf(t, listener, MINUTE, users), / 257 2 258$/);
});

test("one who waited for another's miss is not given that one's private response", async (t) => {
  const held = [];
  const origin = await startOrigin(t, (request, response) => {
    const answer = () => response.writeHead(200, MINUTE).end(request.headers['x-user']);
    if (held.push(answer) > 1) answer();
  });
  const filters = [jwt({ claims: [{ name: 'sub', header: 'x-user' }] }), CACHE];
  const { port, engine } = await startProxy(t, [origin.address], { listener: { filters } });
  const { events } = engine.listeners.serving.get('in').listener.settings.filters.at(-1);
  const alice = send(port, bearer('alice'));
  await until(() => held.length === 1);
  const bob = send(port, bearer('bob'));
  await until(() => events.collapsed === 1);
  held[0]();
  t.deepEqual([(await alice).body, (await bob).body], ['alice', 'bob']);
});

test("a response to a client's certificate goes only to those of the same name", async (t) => {
  const authority = await Authority.create('mesh');
  const issue = (name) => authority.issue({ names: [`spiffe://mesh/${name}`] });
  const origin = await startCounter(t, MINUTE);
  const { push, portOf } = await startEngine(t);
  const tls = { certificates: [{ secret: 'own' }], clientAuth: { ca: 'trust' } };
  await push({
    secrets: [
      { name: 'own', ...(await issue('server')) },
      { name: 'trust', trustedCa: authority.pem },
    ],
    clusters: [{ name: 'app' }],
    servers: [{ name: 'app/s', address: origin.address }],
    listeners: [
      {
        name: 'in',
        binds: [{ address: '127.0.0.1:0', tls }],
        defaultCluster: 'app',
        filters: [CACHE],
      },
    ],
  });
  const bodies = [];
  for (const name of ['alice', 'bob', 'alice']) {
    const own = asOptions(await issue(name));
    const where = { host: '127.0.0.1', port: portOf('in'), agent: false };
    const request = https.get({ ...where, ...own, ca: authority.pem, checkServerIdentity() {} });
    bodies.push(await text((await once(request, 'response'))[0]));
  }
  t.is(bodies.join(' '), '1 2 1');
});
