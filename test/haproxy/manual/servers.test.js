import http from 'node:http';
import test from 'ava';
import { address, startNameserver } from '#support/dns.js';
import { check, serve } from '#support/manual.js';
import { freePort, send, startOrigin } from '#support/origin.js';
import { until } from '#support/wire.js';

const DEFAULTS = `defaults
 mode http
 timeout connect 9s
 timeout server 9s
 timeout client 9s`;

/** Backend `bN` has the Nth of the texts, in which ORIGIN is the address of a server with this handler. */
async function serveBackends(t, texts, handler) {
  const origin = await startOrigin(t, handler);
  const backends = texts.map(
    (text, at) => `backend b${at}\n http-send-name-header x-name\n ${text}`,
  );
  const proxy = await serve(
    t,
    `${DEFAULTS}
    frontend in
      bind 127.0.0.1:PORT_in
      use_backend b%[req.hdr(x-at)]
    ${backends.join('\n').replaceAll('ORIGIN', origin.address)}`,
  );
  const request = (at, { headers, ...options } = {}) =>
    send(proxy.ports.in, { ...options, headers: { 'x-at': at, ...headers } });
  return { ...proxy, origin, request };
}

const tellName = (request, response) => response.end(request.headers['x-name']);

function serversOf(weights, options = '') {
  const line = (weight, at) =>
    `server ${'abcd'[at]} ORIGIN weight ${weight} cookie ${'abcd'[at]} ${options}`;
  return weights.map(line).join('\n');
}

const ORDERS = [
  ['balance roundrobin', [1, 2, 3], 'cbcacbcbcacb'],
  ['balance roundrobin', [3, 2, 1, 4], 'dadbadcdabda'],
  ['balance static-rr', [1, 2, 3], 'acbcbcacbcbc'],
  ['balance uri', [3, 2, 1, 4], 'daabdccbcdbd'],
  ['balance uri\n hash-type map-based sdbm avalanche', [1, 1, 1], 'aacababbcccb'],
  ['balance uri\n hash-type consistent', [1, 1, 1], 'abbcbcabbacc'],
];

test('weighted turns and hashes give the servers that HAProxy gives', async (t) => {
  const texts = ORDERS.map(([lines, weights]) => `${lines}\n ${serversOf(weights)}`);
  const { request } = await serveBackends(t, texts, tellName);
  for (const [at, [lines, , expected]] of ORDERS.entries()) {
    let names = '';
    for (let n = 0; n < expected.length; n++)
      names += (await request(at, { path: `/${n}x${n * n}/p${n * 7}/z${n}` })).body;
    t.is(names, expected, lines);
  }
});

// The options, the client's cookie, and what comes of them: server, its Cookie, Set-Cookie and Cache-Control.
const COOKIES = [
  ['insert', 'S=b', 'b|S=b||'],
  ['insert nocache', 'x=1', 'a|x=1|S=a; path=/|'],
  ['insert indirect preserve', 'S=b; $Path=/; y=2', 'b|y=2||'],
  ['prefix', 'S=b', 'b|S=b||'],
  [
    'insert attr A=1 secure domain a.b httponly',
    'x=1',
    'a|x=1|S=a; path=/; domain=a.b; HttpOnly; Secure; A=1|',
  ],
];

test('a cookie is set only for a client that lacks it, and private only if it could be stored', async (t) => {
  const texts = COOKIES.map(
    ([options]) => `balance first\n cookie S ${options}\n ${serversOf([1, 1])}`,
  );
  const { request } = await serveBackends(t, texts, ({ url, headers }, response) => {
    if (url === '/dated') response.setHeader('etag', '"1"');
    response.end(`${headers['x-name']}|${headers.cookie}`);
  });
  for (const [at, [options, cookie, expected]] of COOKIES.entries()) {
    const { body, headers } = await request(at, { headers: { cookie } });
    t.is([body, headers['set-cookie'], headers['cache-control']].join('|'), expected, options);
  }
  t.is((await request(1, { path: '/dated' })).headers['cache-control'], 'private');
});

// The lines, the client's cookie, and the server that answers last.
const RETRIES = [
  ['', '', 'a'],
  ['option redispatch', '', 'd'],
  ['option redispatch', 'S=d', 'a'],
  ['option redispatch 2', 'S=d', 'b'],
  ['option redispatch 1\n force-persist if TRUE', 'S=d', 'd'],
];

test('a retry leaves its server only as option redispatch says', async (t) => {
  const texts = RETRIES.map(
    ([lines]) =>
      `balance roundrobin\n cookie S\n retry-on 503\n ${lines}\n ${serversOf([1, 1, 1, 1])}`,
  );
  const { request } = await serveBackends(t, texts, (one, response) =>
    tellName(one, response.writeHead(503)),
  );
  for (const [at, [lines, cookie, last]] of RETRIES.entries())
    t.is((await request(at, { headers: { cookie } })).body, last, `${lines} ${cookie}`);
});

test('a request that a reused connection drops is not sent again, and its client is left to do so', async (t) => {
  const paths = [];
  const { request } = await serveBackends(t, ['server a ORIGIN'], ({ url, socket }, response) => {
    paths.push(url);
    if (url === '/drop') socket.end();
    else response.end();
  });
  const agent = new http.Agent({ keepAlive: true });
  t.teardown(() => agent.destroy());
  await request(0, { agent });
  await t.throwsAsync(request(0, { agent, path: '/drop' }), { code: 'ECONNRESET' });
  t.deepEqual(paths, ['/', '/drop']);
});

test('with hash-preserve-affinity maxconn, a key passes over a server that is full', async (t) => {
  const held = [];
  const lines = 'balance uri\n hash-type consistent\n hash-preserve-affinity maxconn';
  const { request } = await serveBackends(
    t,
    [`${lines}\n ${serversOf([1, 1], 'maxconn 1')}`],
    (...exchange) => {
      if (held.push(exchange) === 2) for (const one of held) tellName(...one);
    },
  );
  const answers = await Promise.all([request(0), request(0)]);
  t.deepEqual(answers.map(({ body }) => body).sort(), ['a', 'b']);
});

test('strict-maxconn counts idle connections, and a source takes its port from a range', async (t) => {
  const first = await freePort();
  const texts = [
    'server a ORIGIN maxconn 1 strict-maxconn',
    `server a ORIGIN source 127.0.0.1:${first}-${first + 1}`,
  ];
  const { request, origin } = await serveBackends(t, texts, ({ socket }, response) =>
    response.end(String(socket.remotePort)),
  );
  for (let count = 0; count < 3; count++) t.is((await request(0)).status, 200);
  await until(() => origin.sockets.size === 1);
  t.true([0, 1].includes((await request(1)).body - first));
});

test('with check-reuse-pool, a check goes over an idle connection of traffic', async (t) => {
  const ports = { GET: new Set(), OPTIONS: new Set() };
  const lines = 'http-reuse always\n option httpchk OPTIONS / HTTP/1.1 a\n timeout check 9s';
  const server = 'server a ORIGIN check inter 50 fall 99 init-state fully-up check-reuse-pool';
  const { request } = await serveBackends(
    t,
    [`${lines}\n ${server}`],
    ({ method, socket }, response) => {
      ports[method].add(socket.remotePort);
      response.end();
    },
  );
  await request(0);
  await until(() => ports.OPTIONS.has([...ports.GET][0]));
  t.is((await request(0)).status, 200);
});

const FORMS = [
  ['balance url_param id check_post 64', true],
  ['cookie S insert maxlife 400d', true],
  ['option mysql-check user u post-80', true],
  ['max-keep-alive-queue -1\n max-session-srv-conns 3', true],
  ['server s 127.0.0.1:1 agent-check port 4 idle-ping 1s', true],
  ['mode tcp\n server s 127.0.0.1:1 proto none', true],
  ['server-template s 2 127.0.0.1:1 id 3', true],
  ['global\n dns-accept-family ipv4,ipv6', true],
  ['global\n dns-accept-family both', false],
  ['cookie S insert prefix', false],
  ['retry-on none 503', false],
  ['hash-balance-factor 100', false],
  ['server s 127.0.0.1 check', false],
  ['server s 127.0.0.1:1 id 1\n server t 127.0.0.1:2 id 1', false],
  ['option tcp-check\n tcp-check send a\n tcp-check connect', false],
];

test('the forms that HAProxy takes load, and those that it refuses do not', async (t) => {
  for (const [lines, valid] of FORMS) {
    const text = `${DEFAULTS}\nfrontend in\n bind 127.0.0.1:1\nbackend b\n ${lines}`;
    t.like(await check(t, text), { valid }, lines);
  }
});

test('a nameserver may be given by its host name', async (t) => {
  const dns = await startNameserver(t, [address('app.test', '127.0.0.1')]);
  const origin = await startOrigin(t, 'found');
  const named = dns.address.replace('127.0.0.1', 'localhost');
  const server = `server s app.test:${origin.port} init-addr none resolve-prefer ipv4`;
  const { request } = await serveBackends(t, [
    `${server} resolvers udp\nresolvers udp\n nameserver n ${named}`,
    `${server} resolvers tcp\nresolvers tcp\n nameserver n tcp@${named}`,
  ]);
  for (const at of [0, 1]) await until(async () => (await request(at)).body === 'found');
  t.true(dns.asked.includes('udp A app.test'));
  t.true(dns.asked.includes('tcp A app.test'));
});

test('a check without a port is refused for an IP address, and fails for a host name', async (t) => {
  for (const server of ['127.0.0.1 check', 'localhost check addr 127.0.0.1']) {
    const { valid } = await check(t, `${DEFAULTS}\nlisten in\n bind :8001\n server s ${server}`);
    t.false(valid, server);
  }
  const { ask, request } = await serveBackends(t, ['server s localhost check inter 20']);
  await until(async () => /^b0,s,.*,DOWN,/m.test(await ask('show stat')));
  t.is((await request(0)).status, 503);
});
