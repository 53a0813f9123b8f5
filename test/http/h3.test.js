// HTTP/3 from end to end: a client's request passes one proxy that sends with it, and one that listens with it.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import http from 'node:http';
import http2 from 'node:http2';
import { buffer, text } from 'node:stream/consumers';
import test from 'ava';
import { startEngine, testOnEachDriver } from '#support/engine.js';
import {
  authority,
  quicBind,
  secretFor,
  SITE,
  startQuicListener,
  startQuicSender,
  TRUST,
} from '#support/h3.js';
import { freePort, listen, send, startOrigin } from '#support/origin.js';
import { Authority, revoke } from '#support/pki.js';
import { until } from '#support/wire.js';

const stranger = await Authority.create('stranger');
const echo = (request, response) => request.pipe(response);

async function startChain(t, handler, { back, front } = {}) {
  const origin = await startOrigin(t, handler);
  const listener = await startQuicListener(t, origin.address, back);
  const sender = await startQuicSender(t, listener.port, front);
  return { origin, listener, sender, port: sender.port };
}

const countersOf = ({ engine }) => engine.listeners.serving.get('in').listener.counters;

testOnEachDriver('rules on both sides see version 3.0', async (t, io) => {
  const seen = '%[req.ver] %[fc_http_major] %[ssl_fc_alpn] %[ssl_fc_sni] %[src]';
  const { port } = await startChain(t, (request, response) => response.end(request.headers.seen), {
    back: { io, listener: { httpRequest: [`set-header seen "${seen}"`] } },
    front: {
      io,
      tls: { sni: 'site.test' },
      listener: { httpResponse: ['set-header seen %[res.ver]'] },
    },
  });
  const { body, headers } = await send(port);
  t.is(body, '3.0 3 h3 site.test 127.0.0.1');
  t.is(headers.seen, '3.0');
});

testOnEachDriver('large bodies pass both ways at once, on one connection', async (t, io) => {
  const { port, listener } = await startChain(t, echo, { back: { io }, front: { io } });
  const bodies = Array.from({ length: 4 }, () => randomBytes(700_000).toString('hex'));
  const replies = await Promise.all(bodies.map((body) => send(port, { method: 'POST', body })));
  t.true(replies.every(({ body }, index) => body === bodies[index]));
  t.is(countersOf(listener).connections, 1);
});

test("a request's head counts among the bytes from its client", async (t) => {
  const { port, listener } = await startChain(t, 'ok');
  await send(port, { headers: { cookie: randomBytes(500).toString('hex') } });
  await until(() => countersOf(listener).bytesSent > 0);
  t.true(countersOf(listener).bytesReceived > 500);
});

test('a connection carries many more requests than it may have at once', async (t) => {
  const { port, listener } = await startChain(t, 'ok', {
    back: { listener: { http2: { maxStreams: 10 } } },
  });
  for (let count = 0; count < 60; count++) t.is((await send(port)).body, 'ok');
  t.is(countersOf(listener).connections, 1);
});

test("requests beyond the server's limit on streams get another connection", async (t) => {
  const waiting = [];
  const gather = (_, response) => {
    if (waiting.push(response) === 5) for (const one of waiting) one.end('ok');
  };
  const { port, listener } = await startChain(t, gather, {
    back: { listener: { http2: { maxStreams: 2 } } },
  });
  const replies = await Promise.all(Array.from({ length: 5 }, () => send(port)));
  t.true(replies.every(({ body }) => body === 'ok'));
  t.is(countersOf(listener).connections, 3);
});

test('interim responses and trailers pass, in both directions', async (t) => {
  const server = http2.createServer().on('stream', (stream) => {
    stream.additionalHeaders({ ':status': 103, link: '</a.css>' });
    stream.resume().on('trailers', ({ sum }) => {
      stream.respond({}, { waitForTrailers: true });
      stream.end('done').on('wantTrailers', () => stream.sendTrailers({ echo: sum }));
    });
  });
  const origin = await listen(t, server);
  const back = await startQuicListener(t, origin.address, {
    cluster: { transport: { protocol: 'http2' } },
  });
  const client = http2.connect(`http://127.0.0.1:${(await startQuicSender(t, back.port)).port}`);
  t.teardown(() => client.destroy());
  const call = client.request({ ':method': 'POST', te: 'trailers' }, { waitForTrailers: true });
  call.end('body').on('wantTrailers', () => call.sendTrailers({ sum: '42' }));
  const [[hint], [trailers], body] = await Promise.all([
    once(call, 'headers'),
    once(call, 'trailers'),
    text(call),
  ]);
  t.deepEqual([hint[':status'], hint.link, body, trailers.echo], [103, '</a.css>', 'done', '42']);
});

test('a client that does not read stops the origin, and not its neighbours', async (t) => {
  const chunk = Buffer.alloc(1 << 16);
  let written = 0;
  let wanted = 1 << 28;
  const { port } = await startChain(t, async (request, response) => {
    if (request.url !== '/flood') return response.end('ok');
    for (; written < wanted; written += chunk.length)
      if (!response.write(chunk)) await once(response, 'drain');
    response.end();
  });
  const [flood] = await once(http.get({ port, host: '127.0.0.1', path: '/flood' }), 'response');
  for (let still = 0; still < 20;) {
    const before = written;
    t.is((await send(port)).body, 'ok');
    still = written === before ? still + 1 : 0;
  }
  t.true(written < 1 << 25, `${written} bytes were taken`);
  wanted = 0;
  t.is((await buffer(flood)).length, written);
});

test('a cancelled request ends at the origin, and many of them do not use up the connection', async (t) => {
  const { port, origin } = await startChain(
    t,
    (request, response) => (request.url === '/' ? response.end('ok') : response.write('begun')),
    { back: { listener: { http2: { maxStreams: 6 } } } },
  );
  for (let count = 0; count < 20; count++) {
    const arrived = once(origin.server, 'request');
    const method = count % 2 === 0 ? 'GET' : 'POST';
    const request = http.request({ port, host: '127.0.0.1', path: '/wait', method, agent: false });
    if (method === 'GET') request.end();
    else request.write('a start');
    const [[, response], [reply]] = await Promise.all([arrived, once(request, 'response')]);
    reply.on('error', () => {}).socket.resetAndDestroy();
    await once(response, 'close');
  }
  t.is((await send(port)).body, 'ok');
});

test('an early answer reaches a client that is still sending', async (t) => {
  const { port } = await startChain(t, 'ok', { back: { listener: { httpRequest: ['deny'] } } });
  t.is((await send(port, { method: 'POST', body: 'x'.repeat(600_000) })).status, 403);
});

test('a body that the origin cuts short is not taken for whole', async (t) => {
  const { port } = await startChain(t, (_, response) =>
    response.write('part', () => response.destroy()),
  );
  const outcome = await send(port).catch(() => ({ status: 502 }));
  t.is(outcome.status, 502);
});

test('an upgrade gets 502, and a TCP session is closed', async (t) => {
  const { port, listener } = await startChain(t, 'ok');
  const headers = { connection: 'upgrade', upgrade: 'websocket' };
  t.is((await send(port, { headers })).status, 502);
  t.is((await send(port)).body, 'ok');
  const tcp = await startQuicSender(t, listener.port, { listener: { mode: 'tcp' } });
  await t.throwsAsync(send(tcp.port));
  t.notRegex(tcp.messages.join('\n'), /internal error/);
});

test('a silent server gives 504, and a closed port 503', async (t) => {
  const { port } = await startChain(t, () => {}, {
    front: { cluster: { timeouts: { server: 50 } } },
  });
  t.is((await send(port)).status, 504);
  t.is((await send((await startQuicSender(t, await freePort())).port)).status, 503);
});

test('a removed listener finishes its requests, and can come back meanwhile', async (t) => {
  const { port, origin, listener } = await startChain(
    t,
    (request, response) => request.url === '/' && response.end('ok'),
    { back: { bind: { address: `127.0.0.1:${await freePort()}` } } },
  );
  const slow = send(port, { path: '/slow' });
  const [, response] = await once(origin.server, 'request');
  await listener.push({}, [{ kind: 'listener', name: 'in' }]);
  await listener.push({ listeners: [listener.spec] });
  t.is((await send(port)).body, 'ok');
  response.end('x'.repeat(500_000));
  t.is((await slow).body.length, 500_000);
});

for (const [title, front, reason] of [
  ['from another authority', { tls: { ca: 'other' } }, /unknown authority/],
  ["not from Node's authorities", { tls: { ca: undefined } }, /unknown authority/],
  ['not for the name asked for', { tls: { sni: 'other.test' } }, /certificate/],
  ['not for verify_host', { tls: { verifyHost: 'other.test' } }, /not for "other.test"/],
  ['without an allowed id', { tls: { allowedIds: ['spiffe://mesh/db'] } }, /is refused/],
]) {
  test(`a server whose certificate is ${title} is refused`, async (t) => {
    const secrets = [{ name: 'other', trustedCa: stranger.pem }];
    const { port, sender } = await startChain(t, 'ok', { front: { ...front, secrets } });
    t.is((await send(port)).status, 503);
    t.regex(sender.messages.join('\n'), reason);
  });
}

test('a client needs a certificate of the authority, with an allowed id', async (t) => {
  const origin = await startOrigin(t, (request, response) =>
    response.end(request.headers['x-forwarded-client-cert']),
  );
  const clientAuth = { ca: 'ca', allowedIds: ['spiffe://mesh/web'] };
  const back = await startQuicListener(t, origin.address, { bind: { tls: { clientAuth } } });
  const tryWith = async (...identity) => {
    const secrets = identity.length > 0 ? [await secretFor('me', ...identity)] : [];
    const tls = { certificate: secrets[0]?.name };
    return send((await startQuicSender(t, back.port, { secrets, tls })).port);
  };
  t.regex((await tryWith(['spiffe://mesh/web'])).body, /URI=spiffe:\/\/mesh\/web/);
  t.is((await tryWith()).status, 503);
  t.is((await tryWith(['spiffe://mesh/db'])).status, 503);
  t.is((await tryWith(['spiffe://mesh/web'], stranger)).status, 503);
  t.is(countersOf(back).connections, 1);
  t.regex(back.messages.join('\n'), /QUIC handshake failed/);
});

test('the name that a client asks for chooses the certificate, and the check of its own', async (t) => {
  const origin = await startOrigin(t);
  const certificates = [
    { secret: 'site' },
    { secret: 'shop' },
    { secret: 'bank', clientAuth: { ca: 'ca' } },
  ];
  const back = await startQuicListener(t, origin.address, {
    secrets: [await secretFor('shop', ['*.shop.test']), await secretFor('bank', ['bank.test'])],
    bind: { tls: { certificates, strictSni: true } },
  });
  const statusFor = async (tls) =>
    (await send((await startQuicSender(t, back.port, { tls, secrets: [SITE] })).port)).status;
  t.is(await statusFor({ sni: 'site.test' }), 200);
  t.is(await statusFor({ sni: 'www.shop.test' }), 200);
  t.is(await statusFor({ sni: 'bank.test', certificate: 'site' }), 200);
  t.is(await statusFor({ sni: 'other.test', ca: undefined, verify: 'none' }), 503);
  t.regex(back.messages.join('\n'), /no certificate is for "other.test"/);
  t.is(await statusFor({ sni: 'bank.test' }), 503);
});

test('a rotated certificate serves new connections, and the old ones go on', async (t) => {
  const { port, listener } = await startChain(t, 'ok', { front: { tls: { sni: 'site.test' } } });
  t.is((await send(port)).status, 200);
  await listener.push({ secrets: [await secretFor('site', ['new.test'])] });
  t.is((await send(port)).status, 200);
  const fresh = await startQuicSender(t, listener.port, { tls: { sni: 'new.test' } });
  t.is((await send(fresh.port)).status, 200);
});

test('a health check speaks HTTP/3', async (t) => {
  const check = { enabled: true, interval: 3000, fall: 1, http: { path: '/health' } };
  const fail = ({ url }, response) => response.writeHead(url === '/health' ? 500 : 200).end();
  const { sender } = await startChain(t, fail, { front: { cluster: { check } } });
  await until(() => /app\/s0 is down/.test(sender.messages.join('\n')));
  t.regex(sender.messages.join('\n'), /500/);
});

test('responses tell of the bind in Alt-Svc, unless they have their own', async (t) => {
  const origin = await startOrigin(t, (request, response) =>
    response.writeHead(200, request.url === '/own' ? { 'alt-svc': 'clear' } : {}).end(),
  );
  const proxy = await startQuicListener(t, origin.address, {
    listener: { binds: [{ address: '127.0.0.1:0' }, quicBind()] },
  });
  const [tcp, udp] = proxy.engine.listeners.addresses('in').map(({ port }) => port);
  const told = async (path) => (await send(tcp, { path })).headers['alt-svc'];
  const change = (altSvc) =>
    proxy.push({
      listeners: [{ ...proxy.spec, binds: proxy.spec.binds.with(1, quicBind({ altSvc })) }],
    });
  t.is(await told('/'), `h3=":${udp}"; ma=3600`);
  t.is(await told('/own'), 'clear');
  await change({ port: 443, maxAge: 60_000 });
  t.is(await told('/'), 'h3=":443"; ma=60');
  await change({ disabled: true });
  t.is(await told('/'), undefined);
});

test('what HTTP/3 cannot do is refused by name', async (t) => {
  const { push } = await startEngine(t);
  await push({
    secrets: [SITE, TRUST, { ...TRUST, name: 'revoking', crl: await revoke(authority) }],
  });
  const refuses = (specs, message) => t.throwsAsync(push(specs), { message });
  const bind = (spec, message) => refuses({ listeners: [{ name: 'in', binds: [spec] }] }, message);
  const transport = (spec, message) =>
    refuses({ clusters: [{ name: 'app', transport: { protocol: 'http3', ...spec } }] }, message);
  await bind({ address: ':0', protocol: 'http3' }, /tls: is required with HTTP\/3/);
  await bind(quicBind({ address: 'unix:/a' }), /address: HTTP\/3 needs a host/);
  await bind(quicBind({ acceptProxy: true }), /accept_proxy: is not supported/);
  await bind(quicBind({ tls: { clientAuth: { ca: 'ca', optional: true } } }), /optional: is not/);
  await bind(quicBind({ tls: { clientAuth: { ca: 'revoking' } } }), /revocation list/);
  await bind(quicBind({ tls: { options: { alpn: ['h2'] } } }), /alpn: can only be "h3"/);
  await bind({ address: ':0', altSvc: {} }, /alt_svc: needs protocol http3/);
  await transport({}, /tls: is required/);
  await transport({ tls: {}, proxyHeader: {} }, /proxy_header: is not supported/);
  await transport({ tls: { crl: 'revoking' } }, /crl: is not supported/);
});
