// What test/interop/haproxy-fetches.test.js cannot compare: time, waiting, pushes, and fetches newer than its HAProxy.
import test from 'ava';
import { FETCHES } from '#sidecar/rules/expression.js';
import { DRIVERS, resources, startEngine, startProxy } from '#support/engine.js';
import { clientHello, helloWith, join, SERVER_HELLO } from '#support/hello.js';
import { freePort, send, startOrigin } from '#support/origin.js';
import { GET, OK, startScripted, until } from '#support/wire.js';

const formatOf = (expressions) => expressions.map((one) => `%[${one}]`).join('|');

/** Checks each expression's text as the response to one request leaves. */
async function check(t, expected, { request, listener, addresses = [], ...options } = {}) {
  const origin = await startOrigin(t, (_, response) =>
    response.setHeader('set-cookie', ['a=1; Path=/', 'b=2']).end(),
  );
  const httpAfterResponse = [`set-header x "<${formatOf(Object.keys(expected))}>"`];
  const { port } = await startProxy(t, [...addresses, origin.address], {
    listener: { ...listener, httpAfterResponse },
    ...options,
  });
  const values = (await send(port, request)).headers.x.slice(1, -1).split('|');
  Object.entries(expected).forEach(([expression, value], index) => {
    if (value instanceof RegExp) t.regex(values[index], value, expression);
    else t.is(values[index], String(value), expression);
  });
}

function startTcp(t, rules, more = {}) {
  const listener = { mode: 'tcp', timeouts: { inspect: 5000 }, tcpRequestContent: rules };
  return startScripted(t, 'node', { listener, ...more });
}

test('no two fetches have one name', (t) => {
  const names = FETCHES.keywords.flatMap((fetch) => fetch.names);
  t.deepEqual(names, [...new Set(names)]);
});

test('reads names of cookies, parameters in any case, and the query with its mark', (t) =>
  check(
    t,
    {
      'req.cook_names': 'x,y',
      'res.cook_names(;)': 'a;b',
      'urlp(KEY)': '',
      'urlp(KEY,,i)': 'v',
      'query(with_qm)': '?Key=v',
      'req.hdr_ip(v6)': '2001:db8::1',
      'req.hdr_ip(bad)': '',
      'uuid(7)': /^[\da-f]{8}-[\da-f]{4}-7[\da-f]{3}-[89ab][\da-f]{3}-[\da-f]{12}$/,
    },
    {
      request: {
        path: '/?Key=v',
        headers: { cookie: 'x=1; y=2', v6: '[2001:db8::1]', bad: '10.0.0.1:65536' },
      },
    },
  ));

test("base32+src is the hash and then the client's address", (t) => {
  const context = {
    request: { authority: 'a', path: '/b' },
    source: { family: 'ipv4', host: '10.0.0.1' },
  };
  const [hash, both] = ['base32', 'base32+src'].map((name) =>
    FETCHES.get(name).compile([], {})(context),
  );
  t.is(both.toString('hex'), `${hash.toString(16).padStart(8, '0')}0a000001`);
});

test('looks clusters and servers up by name, and gives nothing for those that are absent', (t) =>
  check(t, {
    nbsrv: 1,
    'nbsrv(gone)': '',
    'srv_is_up(app/s0)': 1,
    'srv_is_up(s0)': 1,
    'srv_is_up(app/gone)': '',
    'srv_conn(gone/s0)': '',
    'fe_conn(gone)': '',
    'str(app),nbsrv': 1,
    'str(app/s0),srv_is_up': 1,
    'str(in),fe_exists': 1,
    'str(app),fe_exists': 0,
  }));

test('tells of a retry on another server, and of a status that a rule changed', async (t) =>
  check(
    t,
    {
      'txn.conn_retries': 1,
      'txn.redispatched': 1,
      srv_id: 2,
      server_status: 200,
      'txn.status': 418,
      bc_reused: 0,
      'txn.sess_term_state': '--',
    },
    {
      addresses: [`127.0.0.1:${await freePort()}`],
      listener: { httpResponse: ['set-status 418'] },
    },
  ));

test('tells of a denial', (t) =>
  check(
    t,
    {
      'txn.sess_term_state': 'PR',
      server_status: '',
      be_name: 'in',
      bc_dst: '',
      'bc.timer.connect': -1,
    },
    { listener: { httpRequest: ['deny'] } },
  ));

test('lists variables', (t) =>
  check(
    t,
    {
      dump_all_vars: String.raw`sess.n=4, txn.text="a\"\n", txn.bytes=x00ff`,
      'dump_all_vars(txn,b)': 'txn.bytes=x00ff',
      'dump_all_vars(txn,,+),length': 32,
    },
    {
      listener: {
        httpRequest: [
          'set-var(txn.text) str(a%22%0a),url_dec',
          'set-var(txn.bytes) bin(00ff)',
          'set-var(sess.n) int(4)',
          'set-var(req.gone) int(1)',
        ],
      },
    },
  ));

for (const io of DRIVERS.includes('native') ? DRIVERS : []) {
  test(`reads the kernel's measurements (${io})`, (t) =>
    check(
      t,
      {
        'fc_rtt(us)': /^[1-9]\d*$/,
        'bc_rtt(us)': /^[1-9]\d*$/,
        fc_lost: 0,
        fc_reordering: /^[1-9]\d*$/,
      },
      { io },
    ));
}

test('times each stage of a request, and keeps idle time apart', async (t) => {
  const expressions =
    'req.timer.idle req.timer.hdr req.timer.tq res.timer.hdr txn.timer.total fc.timer.total accept_date(ms) request_date(ms) date(1,ms) date_us fe_req_rate fe_sess_rate be_sess_rate srv_sess_rate(s0) http_first_req bc_reused';
  const listener = { httpResponse: [`set-header x ${formatOf(expressions.split(' '))}`] };
  const { open, clock } = await startScripted(t, 'node', { listener });
  const { client, server } = await open();
  clock.advance(5);
  server.write(OK);
  await client.through('\r\n\r\nok');
  clock.advance(100);
  client.write(GET);
  await server.head();
  clock.advance(30);
  server.write(OK);
  const dates = [5, 105, 136].map((time) => clock.epoch + time);
  const expected = [100, 0, 100, 30, 30, 130, ...dates, 135_000, 2, 1, 2, 2, 0, 1];
  t.is(/x: (.*)/.exec(await client.head())[1], expected.join('|'));
});

const STARTS = {
  'req.ssl_sni shop.example': await clientHello({ servername: 'shop.example' }),
  'req.ssl_alpn acme-tls/1': await clientHello({ ALPNProtocols: ['h2', 'acme-tls/1'] }),
  'req.ssl_keyshare_groups 0017': await clientHello({ ecdhCurve: 'P-256' }),
  'req.ssl_supported_groups 0018': await clientHello({ ecdhCurve: 'P-384' }),
  'req.ssl_sigalgs 0403': await clientHello({ sigalgs: 'ecdsa_secp256r1_sha256' }),
  'req.ssl_cipherlist 1301': helloWith(),
  'req.ssl_ec_ext': await clientHello(),
  'req.ssl_ver 3.3': helloWith(),
  'req.ssl_ver 3.1': join('801c010301000300000010'),
  'req.payload_lv(0,1,2) 6162': join('02ff6162'),
  'req.payload_lv(0,1) 6162': join('026162'),
  'req.rdp_cookie_cnt(user) eq 1': Buffer.from('01234567890Cookie: user=a\r\n'),
  'distcc_param(ARGC) 2': Buffer.from('DIST00000001ARGC00000002'),
  'req.proto_http': Buffer.from(GET),
  'req.len ge 4': Buffer.from('four'),
};

for (const [acl, bytes] of Object.entries(STARTS)) {
  test(`waits for the last byte of ${acl}`, async (t) => {
    const { connect, accept, engine } = await startTcp(t, [
      `accept if { req.len,set-var(proc.held) -m found } { ${acl} }`,
      'reject',
    ]);
    const { processVariables } = engine.listeners.serving.get('in').listener.shared;
    const text = bytes.toString('latin1');
    const client = connect().write(text.slice(0, -1));
    await until(() => processVariables.get('proc.held') === text.length - 1);
    client.write(text.slice(-1));
    t.is(await (await accept()).through(text), text);
  });
}

test('does not wait for a hello from another protocol', async (t) => {
  const { connect, origin } = await startTcp(t, ['accept if { req.ssl_sni -m found }', 'reject']);
  await connect().write('SSH-2.0').rest();
  t.is(origin.sockets.size, 0);
});

test('wait_end holds a session until the time to inspect is over', async (t) => {
  const { connect, accept, clock, counters, origin } = await startTcp(t, [
    'accept if WAIT_END',
    'reject',
  ]);
  connect().write('early');
  await until(() => counters.streams === 1);
  clock.advance(4999);
  t.is(origin.sockets.size, 0);
  clock.advance(1);
  t.is(await (await accept()).through('early'), 'early');
});

test("reads a server's hello and the session in it", async (t) => {
  const cluster = {
    timeouts: { responseInspect: 5000 },
    tcpResponseContent: ['accept if { res.ssl_hello_type 2 } { payload_lv(43,1) abcd }', 'reject'],
  };
  const { connect, accept } = await startTcp(t, [], { cluster });
  const client = connect();
  const text = SERVER_HELLO.toString('latin1');
  (await accept()).write(text);
  t.is(await client.through(text), text);
});

test('only files can use what reveals the machine', async (t) => {
  const { engine, push, portOf } = await startEngine(t);
  const answering = (expression) => ({
    listeners: [
      {
        name: 'in',
        binds: [{ address: '127.0.0.1:0' }],
        httpRequest: [`return status 200 content-type text/plain lf-string %[${expression}]`],
      },
    ],
  });
  for (const expression of ['env(PATH)', 'hostname', 'pid', 'dst_is_local'])
    await t.throwsAsync(push(answering(expression)), { message: /only the sidecar's own files/ });
  const put = resources(answering('env(PATH)')).map((resource) => ({
    ...resource,
    locate: () => 'mesh.yaml:1:1',
  }));
  t.deepEqual(await engine.apply({ source: 'file', put }), []);
  t.is((await send(portOf('in'))).body, process.env.PATH);
});

test('refuses faulty arguments by name', async (t) => {
  for (const [expression, message] of Object.entries({
    'date(0,h)': /unit "h"/,
    'uuid(5)': /version "5"/,
    'urlp(a,,x)': /flag "x"/,
    'query(all)': /option "all"/,
    'req.payload_lv(0,1,-2)': /before the first byte/,
    'distcc_param(ARG)': /four letters/,
    'dump_all_vars(all)': /scope "all"/,
    srv_id: /needs a response/,
  })) {
    const listener = { httpRequest: [`set-header x %[${expression}]`] };
    await t.throwsAsync(startProxy(t, [], { listener }), { message });
  }
});
