import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import https from 'node:https';
import net from 'node:net';
import { dirname } from 'node:path';
import { Duplex } from 'node:stream';
import tls from 'node:tls';
import test from 'ava';
import { startEngine, testOnEachDriver } from '#support/engine.js';
import { scratchFile } from '#support/files.js';
import { askH2, connectH2, startH2Origin } from '#support/h2.js';
import { ManualClock } from '#support/manual-clock.js';
import { listen, send, startOrigin } from '#support/origin.js';
import { asOptions, Authority, revoke } from '#support/pki.js';
import { GET, Peer, until } from '#support/wire.js';

const authority = await Authority.create('mesh');
const stranger = await Authority.create('elsewhere');
const web = await authority.issue({ names: ['spiffe://mesh/web'] });
const api = await authority.issue({
  commonName: 'api',
  names: ['api.example', '127.0.0.1', 'spiffe://mesh/api'],
});
const TRUST = { name: 'trust', trustedCa: authority.pem };
const SERVED = { certificates: [{ secret: 'api' }] };
const MUTUAL = { ...SERVED, clientAuth: { ca: 'trust', allowedIds: ['spiffe://mesh/w*'] } };

/**
 * An engine whose time stands still. These tests share one event loop, so on a loaded machine a
 * handshake of many round trips can outlast the connect timeout.
 */
function startUntimed(t, options) {
  return startEngine(t, { clock: new ManualClock(), ...options });
}

/** An origin that answers with the x-forwarded-client-cert that it got, behind a bind with these fields. */
async function startServing(t, bind, { secrets = [], listener, ...options } = {}) {
  const origin = await startOrigin(t, ({ headers }, response) =>
    response.end(`<${headers['x-forwarded-client-cert'] ?? ''}>`),
  );
  const proxy = await startUntimed(t, options);
  await proxy.push({
    secrets: [{ name: 'api', ...api }, TRUST, ...secrets],
    clusters: [{ name: 'app' }],
    servers: [{ name: 'app/a', address: origin.address }],
    listeners: [
      {
        name: 'in',
        binds: [{ address: '127.0.0.1:0', ...bind }],
        defaultCluster: 'app',
        ...listener,
      },
    ],
  });
  const port = proxy.portOf('in');
  const connect = (more) => {
    const socket = tls.connect({ host: '127.0.0.1', port, ca: authority.pem, ...more });
    t.teardown(() => socket.destroy());
    return new Peer(socket);
  };
  const nameServed = async (more) => {
    const { socket } = connect({ checkServerIdentity() {}, ...more });
    await once(socket, 'secureConnect');
    return socket.getPeerCertificate().subject.CN;
  };
  return { ...proxy, port, origin, connect, nameServed };
}

/** A plain listener in front of `address`, which it reaches by this transport. */
async function startCalling(t, address, transport, options) {
  const proxy = await startUntimed(t, options);
  await proxy.push({
    secrets: [{ name: 'web', ...web }, TRUST],
    clusters: [{ name: 'app', transport, retry: { retries: 0 } }],
    servers: [{ name: 'app/a', address }],
    listeners: [{ name: 'in', binds: [{ address: '127.0.0.1:0' }], defaultCluster: 'app' }],
  });
  return { ...proxy, port: proxy.portOf('in') };
}

testOnEachDriver(
  'two sidecars prove who they are, speak HTTP/2, and tell the server',
  async (t, io) => {
    const inbound = await startServing(
      t,
      { tls: MUTUAL },
      { io, listener: { httpResponse: ['set-header version %[capture.req.ver]'] } },
    );
    const transport = {
      tls: { ca: 'trust', certificate: 'web', allowedIds: ['spiffe://mesh/api'] },
    };
    const { port } = await startCalling(t, `127.0.0.1:${inbound.port}`, transport, { io });
    const answers = await Promise.all(
      [1, 2, 3].map(() => send(port, { headers: { 'x-forwarded-client-cert': 'URI=forged' } })),
    );
    t.regex(
      answers[0].body,
      /^<By=spiffe:\/\/mesh\/api;Hash=[\da-f]{64};Subject="CN=workload";URI=spiffe:\/\/mesh\/web>$/,
    );
    t.is(answers[0].headers.version, 'HTTP/2.0');
    t.is(inbound.engine.shared.connections, 1);
  },
);

test('a bad client certificate fails closed, with a log line that says which fault', async (t) => {
  const revoked = await authority.issue({ names: ['spiffe://mesh/was'] });
  const secrets = [{ name: 'list', crl: await revoke(authority, revoked) }];
  const { connect, messages, origin } = await startServing(
    t,
    { tls: { ...SERVED, clientAuth: { ...MUTUAL.clientAuth, crl: 'list' } } },
    { secrets },
  );
  for (const [issued, line] of [
    [{}, /the client has no certificate/],
    [
      await authority.issue({ names: ['spiffe://mesh/web'], days: -1 }),
      /for spiffe:\/\/mesh\/web is refused: CERT_HAS_EXPIRED/,
    ],
    [await stranger.issue({ names: ['spiffe://mesh/web'] }), /refused: UNABLE_TO/],
    [revoked, /CERT_REVOKED/],
    [
      await authority.issue({ names: ['spiffe://mesh/db'] }),
      /the id spiffe:\/\/mesh\/db is not allowed/,
    ],
    [
      await authority.issue({ names: ['spiffe://evil/a, URI:spiffe://mesh/web'] }),
      /is not allowed/,
    ],
  ]) {
    t.is(await connect(asOptions(issued)).write(GET).rest(), '');
    t.regex(messages.at(-1), /^warn tls: in: 127.0.0.1:\d+: the TLS handshake failed: /);
    t.regex(messages.at(-1), line);
  }
  t.is(origin.sockets.size, 0);
  t.is(await connect(asOptions(web)).write(GET).status(), 200);
});

test('a server is verified by default, and the log says what was wrong', async (t) => {
  const serve = (issued) =>
    listen(
      t,
      https.createServer(asOptions(issued), (_, response) => response.end('ok')),
    );
  const good = await serve(api);
  for (const [origin, spec, line] of [
    [good, {}, /refused: UNABLE_TO_VERIFY_LEAF_SIGNATURE/],
    [good, { ca: 'trust', sni: 'other.example' }, /it is not for "other.example"/],
    [
      good,
      { ca: 'trust', allowedIds: ['spiffe://mesh/db'] },
      /the id spiffe:\/\/mesh\/api is not allowed/,
    ],
    [await serve(web), { ca: 'trust' }, /it is not for "127.0.0.1"/],
    [
      await serve(await authority.issue({ names: ['127.0.0.1'], days: -1 })),
      { ca: 'trust' },
      /CERT_HAS_EXPIRED/,
    ],
    [await startOrigin(t), { verify: 'none' }, /wrong version number/],
  ]) {
    const { port, messages } = await startCalling(t, origin.address, { tls: spec });
    t.like(await send(port), { status: 503, body: '503 Service Unavailable (tls_failed)\n' });
    t.regex(messages.at(-1), line);
  }
  for (const spec of [{ ca: 'trust' }, { ca: 'trust', sni: 'api.example' }, { verify: 'none' }]) {
    t.is((await send((await startCalling(t, good.address, { tls: spec })).port)).body, 'ok');
  }
});

test('certificates are chosen by name, wildcard and key type', async (t) => {
  const named = async (name, names, keyType) => ({
    name,
    ...(await authority.issue({ commonName: name, names, keyType })),
  });
  const secrets = [
    await named('wild', ['*.shop.example']),
    await named('old', ['pay.shop.example'], 'rsa'),
    await named('new', ['pay.shop.example']),
  ];
  const certificates = [
    { secret: 'api' },
    { secret: 'wild', serverNames: ['*.shop.example', '!no.shop.example'] },
    { secret: 'old' },
    { secret: 'new' },
  ];
  const { nameServed } = await startServing(t, { tls: { certificates } }, { secrets });
  const asked = [
    'A.shop.example',
    'pay.shop.example',
    'a.b.shop.example',
    'no.shop.example',
    undefined,
  ];
  t.deepEqual(await Promise.all(asked.map((servername) => nameServed({ servername }))), [
    'wild',
    'new',
    'api',
    'api',
    'api',
  ]);
  t.is(await nameServed({ servername: 'pay.shop.example', sigalgs: 'rsa_pss_rsae_sha256' }), 'old');
  const strict = await startServing(t, { tls: { ...SERVED, strictSni: true } });
  await t.throwsAsync(strict.nameServed({ servername: 'other.example' }), {
    message: /unrecognized name/,
  });
});

testOnEachDriver(
  'one port takes both mutual TLS and plain text, and drops a forged identity',
  async (t, io) => {
    const { port } = await startServing(t, { tls: { ...MUTUAL, allowPlaintext: true } }, { io });
    t.is(
      (await send(port, { headers: { 'x-forwarded-client-cert': 'URI=spiffe://mesh/web' } })).body,
      '<>',
    );
    t.is((await askH2(connectH2(t, port))).body, '<>');
    t.regex(
      (await askH2(connectH2(t, port, { ca: authority.pem, ...asOptions(web) }))).body,
      /URI=spiffe:\/\/mesh\/web/,
    );
  },
);

test('rotation closes no connection, and a key that does not match is refused', async (t) => {
  const { connect, nameServed, push } = await startServing(t, { tls: SERVED });
  const early = connect().write(GET);
  await early.through('<>');
  const next = await authority.issue({ commonName: 'next' });
  await t.throwsAsync(push({ secrets: [{ name: 'api', ...next, privateKey: api.privateKey }] }), {
    message: 'secrets[api].private_key: does not match the certificate',
  });
  t.is(await nameServed(), 'api');
  await push({ secrets: [{ name: 'api', ...next }] });
  t.is(await nameServed(), 'next');
  t.is(await early.write(GET).status(), 200);
});

test('watched files rotate in either order, and only an allowed folder is read', async (t) => {
  const certificateFile = scratchFile(t, api.certificateChain, 'cert.pem');
  const privateKeyFile = `${certificateFile}.key`;
  writeFileSync(privateKeyFile, api.privateKey);
  const clock = new ManualClock();
  const { nameServed, push, messages } = await startServing(
    t,
    { tls: SERVED },
    { clock, secretFolders: [dirname(certificateFile)] },
  );
  await t.throwsAsync(
    push({ secrets: [{ name: 'x', caFile: `${dirname(certificateFile)}/../other.pem` }] }),
    { message: /not under a folder that --secret-dir allows/ },
  );
  await push({ secrets: [{ name: 'api', certificateFile, privateKeyFile }] });
  const next = await authority.issue({ commonName: 'next', names: ['longer.example'] });
  writeFileSync(certificateFile, next.certificateChain);
  clock.advance(1000);
  t.regex(messages.at(-1), /does not match the certificate; the old one stays/);
  t.is(await nameServed(), 'api');
  writeFileSync(privateKeyFile, next.privateKey);
  clock.advance(1000);
  t.is(await nameServed(), 'next');
});

testOnEachDriver(
  'an idle TLS connection is closed cleanly, and its session resumes with its identity',
  async (t, io) => {
    const clock = new ManualClock();
    const { connect } = await startServing(t, { tls: MUTUAL }, { io, clock });
    const first = connect(asOptions(web));
    const [[session]] = await Promise.all([
      once(first.socket, 'session'),
      first.write(GET).through('>'),
    ]);
    clock.advance(300_000);
    await first.rest();
    t.is(first.ending, 'FIN');
    const second = connect({ session }).write(GET);
    t.regex(await second.through('>'), /URI=spiffe:\/\/mesh\/web/);
    t.true(second.socket.isSessionReused());
  },
);

test('sessions with a server resume, and a connection is never shared across names', async (t) => {
  const seen = [];
  const origin = await startH2Origin(
    t,
    (stream) => {
      const { socket } = stream.session;
      seen.push(`${socket.servername} ${socket.isSessionReused()}`);
      stream.respond({}, { endStream: true });
    },
    asOptions(api),
  );
  const { port, engine } = await startCalling(t, origin.address, {
    tls: { ca: 'trust', sni: '%[req.hdr(host)]', verifyHost: 'api.example' },
  });
  for (const host of ['a.example:80', 'b.example', 'a.example'])
    await send(port, { headers: { host } });
  t.is(origin.sockets.size, 2);
  for (const socket of origin.sockets) socket.destroy();
  await until(() => engine.clusters.live('app').counters.activeConnections === 0);
  t.is((await send(port, { headers: { host: 'b.example' } })).status, 200);
  t.deepEqual(seen, ['a.example false', 'b.example false', 'a.example false', 'b.example true']);
});

/** A SOCKS4 proxy that notes where it was asked to go. */
async function startSocks(t) {
  const asked = [];
  const server = net.createServer((client) =>
    client.once('data', (request) => {
      asked.push(`${request.subarray(4, 8).join('.')}:${request.readUInt16BE(2)}`);
      const onward = net.connect(request.readUInt16BE(2), '127.0.0.1').on('error', () => {});
      client.write(Buffer.of(0, 0x5a, 0, 0, 0, 0, 0, 0));
      client.pipe(onward).pipe(client);
    }),
  );
  return { ...(await listen(t, server)), asked };
}

for (const mix of [1, 2, 3, 4, 5, 6, 7]) {
  const [socks, proxy, secure] = [1, 2, 4].map((bit) => (mix & bit) !== 0);
  const name = [socks && 'SOCKS4', proxy && 'PROXY', secure && 'TLS'].filter(Boolean).join(', ');
  testOnEachDriver(`transports stack: ${name}`, async (t, io) => {
    const listener = { httpResponse: ['set-header from %[src]'] };
    const inbound = await startServing(
      t,
      { acceptProxy: proxy, tls: secure ? SERVED : undefined },
      { io, listener },
    );
    const relay = await startSocks(t);
    const transport = {
      socks4: socks ? relay.address : undefined,
      proxyHeader: proxy ? { include: ['crc32c', 'ssl'] } : undefined,
      tls: secure ? { ca: 'trust' } : undefined,
    };
    const { port } = await startCalling(t, `127.0.0.1:${inbound.port}`, transport, { io });
    t.like(await send(port, { localAddress: '127.0.0.9' }), {
      status: 200,
      headers: { from: proxy ? '127.0.0.9' : '127.0.0.1' },
    });
    t.deepEqual(relay.asked, socks ? [`127.0.0.1:${inbound.port}`] : []);
  });
}

test('after a PROXY header src is the announced client, and a bad one is refused', async (t) => {
  const listener = { httpResponse: ['set-header from "%[src]:%[src_port] %[dst] %[fc_src]"'] };
  const { port, messages } = await startServing(t, { acceptProxy: true }, { listener });
  const talk = (text) => new Peer(net.connect(port, '127.0.0.1')).write(text);
  t.regex(
    await talk(`PROXY TCP6 2001:db8::1 ::2 4000 443\r\n${GET}`).head(),
    /from: 2001:db8::1:4000 ::2 127.0.0.1/,
  );
  for (const header of [
    '',
    'PROXY TCP4 1.2.3.4 ::1 1 2\r\n',
    `PROXY ${'x'.repeat(120)}`,
    '\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0faaaabbbbccdd\x05\0\x09',
  ]) {
    t.is(await talk(header + GET).rest(), '');
    t.regex(messages.at(-1), /the PROXY header is refused/);
  }
});

test('TLS passes through, routed by the name and protocols of its hello', async (t) => {
  const origins = await Promise.all(
    ['a', 'b', 'c'].map((name) =>
      listen(
        t,
        tls.createServer(asOptions(api), (socket) => socket.end(name)),
      ),
    ),
  );
  const { push, portOf } = await startEngine(t);
  await push({
    clusters: ['a', 'b', 'c'].map((name) => ({ name })),
    servers: ['a', 'b', 'c'].map((name, at) => ({
      name: `${name}/s`,
      address: origins[at].address,
    })),
    listeners: [
      {
        name: 'in',
        mode: 'tcp',
        binds: [{ address: '127.0.0.1:0' }],
        timeouts: { inspect: 60_000 },
        defaultCluster: 'c',
        routes: [
          { match: { hosts: ['*.a.example'] }, cluster: 'a' },
          { match: { alpn: ['imap'] }, cluster: 'b' },
        ],
      },
    ],
  });
  const reach = (options) =>
    new Peer(
      tls.connect({ host: '127.0.0.1', port: portOf('in'), rejectUnauthorized: false, ...options }),
    ).rest();
  t.deepEqual(
    await Promise.all(
      [
        { servername: 'x.a.example' },
        { ALPNProtocols: ['x', 'imap'] },
        { servername: 'b.example' },
      ].map(reach),
    ),
    ['a', 'b', 'c'],
  );
});

test('a protocol where the server speaks first is never delayed by sniffing', async (t) => {
  const origin = await listen(
    t,
    net.createServer((socket) => socket.end('220 ready')),
  );
  const { push, portOf } = await startEngine(t, { clock: new ManualClock() });
  const listener = {
    name: 'in',
    mode: 'tcp',
    binds: [{ address: '127.0.0.1:0' }],
    defaultCluster: 'app',
  };
  await push({
    secrets: [{ name: 'api', ...api }],
    clusters: [{ name: 'app' }],
    servers: [{ name: 'app/a', address: origin.address }],
    listeners: [listener],
  });
  t.is(await new Peer(net.connect(portOf('in'), '127.0.0.1')).rest(), '220 ready');
  const binds = [{ address: '127.0.0.1:0', tls: { ...SERVED, allowPlaintext: true } }];
  await t.throwsAsync(push({ listeners: [{ ...listener, binds }] }), {
    message: /needs timeouts.inspect/,
  });
});

testOnEachDriver('a client that closes in mid-handshake is let go at once', async (t, io) => {
  const { port } = await startServing(t, { tls: SERVED }, { io, clock: new ManualClock() });
  const client = new Peer(net.connect(port, '127.0.0.1'));
  const write = (hello) => client.socket.end(hello);
  tls.connect({ socket: new Duplex({ read() {}, write }) });
  t.regex(await client.rest(), /^\cV/, 'the server had answered the hello');
});

test('a client that names only HTTP/1.0 is served, and one of another protocol is not', async (t) => {
  const { connect } = await startServing(t, { tls: SERVED });
  const client = connect({ ALPNProtocols: ['http/1.0'] });
  client.socket.write('GET / HTTP/1.0\r\n\r\n');
  t.regex(await client.rest(), /^HTTP\/1\.\d 200 /);
  const [error] = await once(connect({ ALPNProtocols: ['imap'] }).socket, 'error');
  t.regex(error.message, /no application protocol/);
});
