import { createHmac } from 'node:crypto';
import { once } from 'node:events';
import net from 'node:net';
import { text } from 'node:stream/consumers';
import tls from 'node:tls';
import grpc from '@grpc/grpc-js';
import test from 'ava';
import protobuf from 'protobufjs';
import { loadChecked } from '#sidecar/config/file-source.js';
import { descriptor } from '#sidecar/model/generated/authorization.js';
import { startEngine } from '#support/engine.js';
import { scratchFile } from '#support/files.js';
import { connectH2 } from '#support/h2.js';
import { freePort, send, startOrigin } from '#support/origin.js';
import { asOptions, Authority } from '#support/pki.js';
import { Peer } from '#support/wire.js';

const CLIENT_CERT = 'x-forwarded-client-cert';

function spellingsOf(name) {
  const joined = (separator) => name.replace(/[-_]/g, separator);
  return [joined('-'), joined('_'), joined('.'), joined('~'), joined('_').toUpperCase()];
}

/** The origin answers with each field that it got, be it in the head or a trailer, as "name: value". */
async function start(t, listener, { cluster, judge, transport, secrets } = {}) {
  const origin = await startOrigin(t, async (request, response) => {
    await text(request);
    const raw = [...request.rawHeaders, ...request.rawTrailers];
    const lines = raw.flatMap((name, at) => (at % 2 === 0 ? `${name}: ${raw[at + 1]}` : []));
    response.end(`${JSON.stringify(lines)}\n\n`);
  });
  const proxy = await startEngine(t);
  await proxy.push({
    secrets,
    clusters: [
      { name: 'app', ...cluster },
      { name: 'judge', transport },
    ],
    servers: [
      { name: 'app/a', address: origin.address },
      { name: 'judge/a', address: judge ?? origin.address },
    ],
    listeners: [
      { name: 'in', binds: [{ address: '127.0.0.1:0' }], defaultCluster: 'app', ...listener },
    ],
  });
  return proxy.portOf('in');
}

/** Sends the names in the head and as trailers, all in one write, and returns what the origin saw. */
async function forge(t, socket, inHead, { asTrailers = inHead, more = '' } = {}) {
  t.teardown(() => socket.destroy());
  const lines = (names) => names.map((name) => `${name}: forged\r\n`).join('');
  const head = `POST / HTTP/1.1\r\nhost: a\r\ntransfer-encoding: chunked\r\n${more}${lines(inHead)}`;
  const client = new Peer(socket);
  client.write(`${head}\r\n1\r\nx\r\n0\r\n${lines(asTrailers)}checksum: 7\r\n\r\n`);
  t.is(await client.status(), 200);
  const seen = JSON.parse(await client.through('\n\n'));
  t.true(seen.includes('checksum: 7'));
  return seen;
}

const forgeries = (seen) => seen.filter((line) => line.includes('forged'));
const connect = (port) => net.connect(port, '127.0.0.1');

test('no spelling of x-forwarded-client-cert passes, in the head or as a trailer', async (t) => {
  const seen = await forge(t, connect(await start(t, {})), spellingsOf(CLIENT_CERT));
  t.deepEqual(forgeries(seen), []);
});

test('a listener that keeps x-forwarded-client-cert keeps every spelling', async (t) => {
  const port = await start(t, { clientCertHeader: 'keep' });
  t.is(forgeries(await forge(t, connect(port), spellingsOf(CLIENT_CERT))).length, 10);
});

test('a verified client can neither respell its identity nor have Connection remove it', async (t) => {
  const authority = await Authority.create('mesh');
  const secrets = [
    { name: 'ca', trustedCa: authority.pem },
    { name: 'own', ...(await authority.issue({})) },
  ];
  const secure = { certificates: [{ secret: 'own' }], clientAuth: { ca: 'ca' } };
  const port = await start(t, { binds: [{ address: '127.0.0.1:0', tls: secure }] }, { secrets });
  const own = asOptions(await authority.issue({ names: ['spiffe://mesh/web'] }));
  const socket = tls.connect({ host: '127.0.0.1', port, rejectUnauthorized: false, ...own });
  const more = `connection: ${CLIENT_CERT}\r\n`;
  const seen = await forge(t, socket, spellingsOf(CLIENT_CERT), { more });
  t.deepEqual(forgeries(seen), []);
  t.regex(seen.join('\n'), /^x-forwarded-client-cert: .*URI=spiffe:\/\/mesh\/web$/m);
  t.notRegex(seen.join('\n'), /^connection:.*client-cert/m);
});

test('trailers that come after the head has gone on are screened too, over HTTP/2', async (t) => {
  const port = await start(t, { forwardedFor: {} });
  const session = await connectH2(t, port);
  const fields = { ':method': 'POST', expect: '100-continue', x_forwarded_client_cert: 'forged' };
  const stream = session.request(fields, { waitForTrailers: true });
  await once(stream, 'continue');
  const trailers = { [CLIENT_CERT]: 'forged', 'x-forwarded-for': 'forged', checksum: '7' };
  stream.on('wantTrailers', () => stream.sendTrailers(trailers)).end('x');
  const seen = JSON.parse(await text(stream));
  t.deepEqual(forgeries(seen), []);
  t.true(seen.includes('checksum: 7'));
});

for (const [name, listener, cluster] of [
  ['x-forwarded-for', { forwardedFor: {} }],
  ['x-real-ip', {}, { forwardedFor: { header: 'X-Real-IP' } }],
  ['x-original-to', { originalTo: {} }],
  ['x-request-id', { uniqueId: { format: 'id', header: 'x-request-id' } }],
  ['x-server', {}, { serverNameHeader: 'x-server' }],
]) {
  test(`the proxy's own ${name} has the last word`, async (t) => {
    const port = await start(t, listener, { cluster });
    const options = { asTrailers: spellingsOf(name), more: `connection: ${name}\r\n` };
    const seen = await forge(t, connect(port), spellingsOf(name), options);
    t.deepEqual(forgeries(seen), []);
    t.is(seen.filter((line) => line.startsWith(`${name}: `)).length, 1);
  });
}

test('odd_header_names covers trailers', async (t) => {
  const port = await start(t, { oddHeaderNames: 'delete' });
  t.deepEqual(forgeries(await forge(t, connect(port), ['x_user', 'x.user'])), []);
});

test("a JWT's claim, payload and token fields cannot be forged", async (t) => {
  const secret = Buffer.alloc(32, 7);
  const encode = (value) => Buffer.from(JSON.stringify(value)).toString('base64url');
  const signed = `${encode({ alg: 'HS256' })}.${encode({ iss: 'us', sub: 'ann', exp: 2 ** 32 })}`;
  const token = `${signed}.${createHmac('sha256', secret).update(signed).digest('base64url')}`;
  const provider = {
    issuer: 'us',
    jwks: JSON.stringify({ keys: [{ kty: 'oct', alg: 'HS256', k: secret.toString('base64url') }] }),
    fromHeaders: [{ name: 'x-token' }],
    claims: [{ name: 'sub', header: 'x_user' }],
    payloadHeader: 'x-jwt-payload',
  };
  const port = await start(t, { filters: [{ jwt: { providers: [provider], mode: 'optional' } }] });
  const names = [...spellingsOf('x-user'), ...spellingsOf('x-jwt-payload'), 'x_token'];
  const asTrailers = [...names, 'x-token'];
  t.deepEqual(forgeries(await forge(t, connect(port), names, { asTrailers })), []);
  const seen = await forge(t, connect(port), names, { more: `x-token: ${token}\r\n` });
  t.deepEqual(forgeries(seen), []);
  t.true(seen.includes('x_user: ann'));
});

test("an HTTP authorization service's fields cannot be forged", async (t) => {
  const judge = await startOrigin(t, (_, response) => response.setHeader('x_user', 'ann').end());
  const upstreamHeaders = [{ exact: 'X_User' }, { prefix: 'x-auth-' }, { regex: 'x-role-[a-z]+' }];
  const spec = { cluster: 'judge', failOpenHeader: 'x-failed-open', http: { upstreamHeaders } };
  const listener = { filters: [{ externalAuthorization: spec }] };
  const port = await start(t, listener, { judge: judge.address });
  const names = ['x-user', 'x-auth-group', 'x-role-admin', 'x-failed-open'].flatMap(spellingsOf);
  const seen = await forge(t, connect(port), names);
  t.deepEqual(forgeries(seen), []);
  t.true(seen.includes('x_user: ann'));
});

test('what a gRPC authorization service sets or removes has no other spelling', async (t) => {
  const root = protobuf.Root.fromJSON(JSON.parse(descriptor));
  const okResponse = {
    headers: [{ header: { key: 'X-User', value: 'ann' } }],
    headersToRemove: ['x-admin'],
  };
  const verdict = root.lookupType('envoy.service.auth.v3.CheckResponse').encode({ okResponse });
  const server = new grpc.Server();
  t.teardown(() => server.forceShutdown());
  const check = (_, answer) => answer(null, verdict.finish());
  server.register(
    '/envoy.service.auth.v3.Authorization/Check',
    check,
    Buffer.from,
    String,
    'unary',
  );
  const judgePort = await new Promise((resolve) =>
    server.bindAsync('127.0.0.1:0', grpc.ServerCredentials.createInsecure(), (_, n) => resolve(n)),
  );
  const port = await start(
    t,
    { filters: [{ externalAuthorization: { cluster: 'judge', grpc: {}, timeout: 60_000 } }] },
    { judge: `127.0.0.1:${judgePort}`, transport: { protocol: 'http2' } },
  );
  const seen = await forge(t, connect(port), ['x-user', 'x-admin'].flatMap(spellingsOf));
  t.deepEqual(forgeries(seen), []);
  t.true(seen.includes('x-user: ann'));
});

const USER_RULES = {
  'set-header': { httpRequest: ['set-header x-user ann'] },
  'set-header of an odd name': { httpRequest: ['set-header x_user ann'] },
  'del-header': { httpRequest: ['del-header X-User'] },
  'del-header by a prefix': { httpRequest: ['del-header x-us -m beg'] },
  'a rule before allow': { httpRequest: ['del-header x-user', 'allow'] },
  "a filter's rule": { filters: [{ rules: { httpRequest: ['del-header x-user'] } }] },
};

for (const [title, listener] of Object.entries(USER_RULES)) {
  test(`${title} leaves a client no spelling and no trailer`, async (t) => {
    const seen = await forge(t, connect(await start(t, listener)), spellingsOf('x-user'));
    t.deepEqual(forgeries(seen), []);
    t.is(seen.filter((line) => line.endsWith(': ann')).length, title.startsWith('set') ? 1 : 0);
  });
}

test("a cluster's rule drops other spellings, unless the listener's rules are literal", async (t) => {
  const cluster = { httpRequest: ['del-header x-user'] };
  const passed = async (listener) =>
    forgeries(await forge(t, connect(await start(t, listener, { cluster })), ['x-user', 'x_user']));
  t.deepEqual(await passed({}), []);
  t.deepEqual(await passed({ literalHeaderRules: true }), [
    'x_user: forged',
    'x-user: forged',
    'x_user: forged',
  ]);
});

test('rules can read another spelling, write several, and remove only a lookalike', async (t) => {
  const httpRequest = [
    ...['del-header x-a', 'set-header x-a %[req.hdr(x_a)]'],
    'set-header x_b %[req.hdr(x-b)]',
    ...['set-header x_c own', 'set-header x-c own'],
    'del-header x_d',
  ];
  const socket = connect(await start(t, { httpRequest }));
  const seen = await forge(t, socket, ['x_a', 'x-b', 'x.c', 'x-d', 'x_d'], { asTrailers: [] });
  t.deepEqual(seen.filter((line) => /^x.[a-d]:/.test(line)).sort(), [
    ...['x-a: forged', 'x-b: forged', 'x-c: own', 'x-d: forged'],
    ...['x_b: forged', 'x_c: own'],
  ]);
});

test("a haproxy.cfg's rules act on one spelling", async (t) => {
  const { address } = await startOrigin(t, ({ headers }, response) => response.end(headers.x_user));
  const port = await freePort();
  const lines = ['mode http', `bind 127.0.0.1:${port}`, 'http-request del-header x-user'];
  const config = ['listen in', ...lines, `server a ${address}`, ''].join('\n');
  const { resources: put } = await loadChecked([scratchFile(t, config, 'haproxy.cfg')], 'whole');
  const { engine } = await startEngine(t);
  t.deepEqual(await engine.apply({ source: 'file', put, complete: true }), []);
  t.is(String((await send(port, { headers: { x_user: 'ann' } })).body), 'ann');
});
