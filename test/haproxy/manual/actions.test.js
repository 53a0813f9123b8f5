// Chapters 4.3 and 4.4 of the manual: the actions of rules.
import { once } from 'node:events';
import { connect as connectHttp2 } from 'node:http2';
import { connect, createServer } from 'node:net';
import { text } from 'node:stream/consumers';
import test from 'ava';
import { check, serve, testOnPillion } from '#support/manual.js';
import { send } from '#support/origin.js';

const DEFAULTS =
  'defaults\n mode http\n timeout client 9s\n timeout server 9s\n timeout connect 9s';

/** It answers with the target and fields that reached it. */
const ORIGIN = `frontend origin
  bind 127.0.0.1:PORT_origin
  http-request return content-type a/b lf-string "%[url]\\n%[req.hdrs]"`;

function exchange(port, target, fields = '') {
  const socket = connect(port, '127.0.0.1');
  socket.write(`GET ${target} HTTP/1.1\r\nhost: a\r\nconnection: close\r\n${fields}\r\n`);
  return text(socket);
}

/** Each row has rules for a backend of its own, and what the whole response must match. */
async function expectEach(t, rows, target = '/') {
  const backends = rows.map(
    ([rules], at) =>
      `backend b${at}\n${rules.replaceAll(' | ', '\n')}\nserver s 127.0.0.1:PORT_origin`,
  );
  const front = 'frontend in\nbind 127.0.0.1:PORT_in\nuse_backend b%[req.hdr(row)]';
  const { ports } = await serve(t, [DEFAULTS, ORIGIN, front, ...backends].join('\n'));
  for (const [at, [rules, wanted]] of rows.entries())
    t.regex(await exchange(ports.in, target, `row: ${at}\r\nx-old: 1\r\n`), wanted, rules);
}

test('header rules encode samples, and edit fields from packed lists', (t) =>
  expectEach(t, [
    ['http-request set-header x %{+Q}[str(a%0ab),url_dec]', /\nx: a%0Ab\r/],
    ['http-request replace-header x-old (?=1)(.) \\1\\\\x41', /\nx-old: 1A\r/],
    ['http-request del-header ^X-OLD -m reg', /\nx-old: 1\r/],
    ['http-request set-method PUT | http-request set-header x %[method]', /\nx: GET\r/],
    ['http-request del-header transfer-encoding', /^HTTP\/1.1 200/],
    ['http-response set-header keep-alive timeout=5', /\nkeep-alive: timeout=5\r/],
    ['http-request add-headers-bin bin(01610131016201320000) prefix b', /x-old: 1\r\nb: 2\r/],
    ['http-request set-headers-bin bin(05782d6f6c6401320000)', /row: \d+\r\nx-old: 2\r/],
    ['http-request del-headers-bin bin(02782d00) -m beg', /^(?![^]*x-old)[^]*row:/],
    ['http-request add-headers-bin bin(016101)', /^HTTP\/1.1 500/],
    ['http-response add-headers-bin bin(016101310000)', /\na: 1\r/],
  ]));

testOnPillion('a packed list can have 1,024 fields', (t) =>
  expectEach(t, [
    [`http-request del-headers-bin bin(${'0161'.repeat(1024)}00)`, /^HTTP\/1.1 200/],
    [`http-request del-headers-bin bin(${'0161'.repeat(1025)}00)`, /^HTTP\/1.1 500/],
  ]),
);

test('an absolute target follows a new Host', (t) =>
  expectEach(t, [['http-request set-header host b', /\nhttp:\/\/b\/p\n/]], 'http://a/p'));

test('replies have the reasons, cookies and pages that HAProxy gives them', (t) =>
  expectEach(t, [
    ['http-response set-status 502', /^HTTP\/1.1 502 Bad Gateway or Proxy Error\r/],
    ['http-request return status 288', /^HTTP\/1.1 288 Success\r/],
    ['http-request return content-type a/b', /^(?![^]*content-type)HTTP/],
    ['http-request return hdr content-length 9', /content-length: 0\r/],
    ['http-request deny status 429', /content-length: 0\r/],
    ['http-request deny deny_status 429', /<html>/],
    ['http-request auth', /realm="b6"/],
    ['http-request redirect location /a location /b', /location: \/b\r/],
    ['http-request redirect location / set-cookie-fmt "a=1; Secure"', /a=1; Secure; path=\/;\r/],
    [
      'http-request early-hint a 1 | http-request set-var(txn.a) int(1) | http-request early-hint b 2',
      /103[^]*a: 1[^]*103[^]*b: 2/,
    ],
    [
      'http-request set-timeout server 1500us | http-request return hdr x %[cur_server_timeout]',
      /\nx: 2\r/,
    ],
    [
      'http-request wait-for-body at-least 1k time 1s | http-request set-nice 5000',
      /^HTTP\/1.1 200/,
    ],
  ]));

test('a log tells of a challenge, of the last rule, and of the bytes to and from the server', async (t) => {
  const { ports, nextLog } = await serve(
    t,
    `${DEFAULTS}
    ${ORIGIN}
    listen in
      bind 127.0.0.1:PORT_in
      log SYSLOG format raw local0
      log-format "%ts %[last_entity,field(-1,/)] %[req.bytes_out,bool] %[res.bytes_in,bool]"
      http-request auth if { path /closed }
      server s 127.0.0.1:PORT_origin`,
  );
  await exchange(ports.in, '/closed');
  t.is(await nextLog(), 'LR haproxy.cfg:15 0 0');
  await exchange(ports.in, '/');
  t.is(await nextLog(), '-- - 1 1');
});

test('rules see the number of an HTTP/2 stream, and how many its connections take', async (t) => {
  const { ports } = await serve(
    t,
    `${DEFAULTS}
    frontend origin
      bind 127.0.0.1:PORT_origin proto h2
      http-request return
    listen in
      bind 127.0.0.1:PORT_in proto h2
      http-response set-header x "%[fs.id] %[fc_nb_streams] %[fc_settings_streams_limit] %[bs.id]"
      server s 127.0.0.1:PORT_origin proto h2`,
  );
  const client = connectHttp2(`http://127.0.0.1:${ports.in}`).on('error', () => {});
  t.teardown(() => client.destroy());
  const [headers] = await once(client.request().resume(), 'response');
  t.is(headers.x, '1 1 100 1');
});

testOnPillion('close ends a TCP session once the client has what the server sent', async (t) => {
  const server = createServer((socket) => socket.resume().write('done')).listen(0, '127.0.0.1');
  t.teardown(() => server.close());
  await once(server, 'listening');
  const { ports } = await serve(
    t,
    `${DEFAULTS}
    listen in
      mode tcp
      bind 127.0.0.1:PORT_in
      tcp-response inspect-delay 9s
      tcp-response content close if { res.len ge 4 }
      server s 127.0.0.1:${server.address().port}`,
  );
  t.is(await text(connect(ports.in, '127.0.0.1')), 'done');
});

test('switch-mode ends its rule set, a route sees the body, and fe_conn counts a new connection', async (t) => {
  const { ports } = await serve(
    t,
    `${DEFAULTS}
    frontend in
      mode tcp
      bind 127.0.0.1:PORT_in
      tcp-request connection reject if { fe_conn 0 }
      tcp-request content switch-mode http
      tcp-request content reject
      default_backend plain
    backend plain
      http-request return status 201
    frontend forms
      bind 127.0.0.1:PORT_forms
      use_backend plain if { req.body_param(a) -m str 1 }`,
  );
  t.regex(await exchange(ports.in, '/'), /^HTTP\/1.1 201/);
  const form = { method: 'POST', headers: { 'content-length': 3 }, body: 'a=1' };
  t.is((await send(ports.forms, form)).status, 201);
});

test('an action is refused where HAProxy refuses it', async (t) => {
  const rules = [
    'http-request accept',
    'http-response reject',
    'tcp-request content allow',
    'http-after-response set-mark 1',
    'http-response capture status len 3',
    'http-request set-timeout server 1s',
    'http-request set-retries 1',
    'http-request return string a',
    'http-request return status 204 content-type a/b string a',
    'http-request return content-type a/b string a lf-string b',
    'http-request deny deny_status 418',
  ];
  for (const rule of rules)
    t.false((await check(t, `${DEFAULTS}\nfrontend in\nbind :1\n${rule}`)).valid, rule);
});
