import test from 'ava';
import { describeRejection } from '#sidecar/model/resource.js';
import { checkResources } from '#sidecar/runtime/validate.js';
import { DRIVERS, resources, startProxy } from '#support/engine.js';
import { send, startOrigin } from '#support/origin.js';
import { startRules } from '#support/rules.js';
import { GET, OK, startScripted, until } from '#support/wire.js';

test('captures are cut to their slots, and numbered after the declared ones', async (t) => {
  const listener = {
    captures: [{ header: 'A', length: 3 }, { length: 2 }],
    httpRequest: ['set-header a gone', 'capture path len 4'],
  };
  const cluster = {
    httpRequest: [
      'capture method id 1',
      'set-header x %[capture.req.hdr(0)]|%[capture.req.hdr(1)]|%[capture.req.hdr(2)]',
    ],
  };
  const { seen } = await startRules(t, listener, cluster);
  t.is((await seen({ path: '/long/path', headers: { a: ['one', 'second'] } })).x, 'sec|GE|/lon');
});

test('a unique id is made once, and a Forwarded field quotes what clients send', async (t) => {
  const listener = {
    uniqueId: { format: '%[uuid]', header: 'X-Id' },
    httpRequest: ['set-header again %[unique-id]', 'allow'],
  };
  const forwarded = {
    proto: true,
    host: 'req.fhdr(h)',
    by: 'str(edge 1)',
    for: 'hdr(ip)',
    forPort: 'int(81)',
  };
  const { seen } = await startRules(t, listener, { forwarded, serverNameHeader: 'To' });
  const got = await seen({ headers: { ip: '::1', h: 'a";for=x', to: 'forged' } });
  t.regex(got['x-id'], /^[\da-f-]{36}$/);
  t.like(got, {
    again: got['x-id'],
    to: 's0',
    forwarded: 'proto=http;host="a\\";for=x";by=_edge_1;for="[::1]:81"',
  });
});

test('use_server overrides the balancer, but not for a server in maintenance', async (t) => {
  const origins = await Promise.all(['a', 'b'].map((name) => startOrigin(t, name)));
  const { port, push } = await startProxy(
    t,
    origins.map(({ address }) => address),
    { cluster: { useServer: ['%[urlp(s)] if { path /pick }'] } },
  );
  const pick = async () => (await send(port, { path: '/pick?s=s1' })).body;
  await push({ servers: [{ name: 'app/s1', address: origins[1].address, weight: 0 }] });
  t.deepEqual([await pick(), await pick(), (await send(port)).body], ['b', 'b', 'a']);
  await push({ servers: [{ name: 'app/s1', address: origins[1].address, state: 'maint' }] });
  t.is(await pick(), 'a');
});

test('a route to an unpublished cluster is passed over, unless it is forced', async (t) => {
  const clusters = [
    { name: 'app' },
    { name: 'next', state: 'unpublished', httpRequest: ['return status 202'] },
  ];
  const { port } = await startRules(
    t,
    { routes: [{ cluster: 'next' }], forceCluster: 'if { path /try }' },
    {},
    { clusters },
  );
  t.deepEqual([(await send(port)).status, (await send(port, { path: '/try' })).status], [200, 202]);
});

test('header case is adjusted on each side, and a rule can close a connection or stop an upgrade', async (t) => {
  const listener = {
    headerCase: ['Content-Length'],
    httpRequest: ['del-header upgrade'],
    httpResponse: ['set-header connection close'],
  };
  const { open } = await startScripted(t, undefined, {
    listener,
    cluster: { headerCase: ['HOST'] },
  });
  const { client, server, head } = await open(
    'GET / HTTP/1.1\r\nhost: a\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n',
  );
  t.is(head, 'GET / HTTP/1.1\r\nHOST: a\r\n\r\n');
  server.write(OK);
  t.is(await client.rest(), 'HTTP/1.1 200 OK\r\nContent-Length: 2\r\nconnection: close\r\n\r\nok');
});

test("a connection rule's set-src holds for every request of that connection", async (t) => {
  const listener = {
    tcpRequestConnection: ['set-src ipv4(192.0.2.7)', 'set-src-port int(7)'],
    httpRequest: ['set-header x "%[src]:%[src_port] %[fc_src]"'],
  };
  t.is((await (await startRules(t, listener)).seen()).x, '192.0.2.7:7 192.0.2.7');
});

test('a challenge uses the error page, and a redirect can set a cookie and keep the query', async (t) => {
  const { port } = await startRules(t, {
    errorPages: [{ status: 401, reply: 'string who?' }],
    httpRequest: [
      'auth realm "the shop" if { path /in }',
      'redirect location /new?a=1 keep-query set-cookie seen=1',
    ],
  });
  t.like(await send(port, { path: '/in' }), {
    status: 401,
    body: 'who?',
    headers: { 'www-authenticate': 'Basic realm="the shop"' },
  });
  t.like((await send(port, { path: '/?b=2' })).headers, {
    location: '/new?a=1&b=2',
    'set-cookie': ['seen=1; path=/;'],
  });
});

if (DRIVERS.includes('native')) {
  test('silent-drop lets go of the connection with no answer', async (t) => {
    const { connect, counters, engine } = await startScripted(t, 'native', {
      listener: { httpRequest: ['silent-drop'] },
    });
    connect().write(GET);
    await until(() => counters.failures?.get('denied') === 1);
    t.is(engine.driver.sockets.size, 0);
    t.is(counters.bytesSent, 0);
  });
}

test('every faulty rule of a resource is reported, and a faulty ACL only once', (t) => {
  const clusters = [
    {
      name: 'app',
      acls: ['bad scr 1'],
      httpRequest: ['deny if bad', 'nope', 'deny if { path -f gone }', 'set-header a'],
    },
  ];
  t.deepEqual(
    checkResources(resources({ clusters }), true).map(
      (one) => describeRejection(one).split(':')[0],
    ),
    ['clusters[app].acls[0]', 'clusters[app].http_request[1]', 'clusters[app].http_request[3]'],
  );
});

test('the settings give process variables their first values', async (t) => {
  const settings = [
    {
      name: 'global',
      variables: ['set-var(proc.a) int(2),add(3)', 'set-var-fmt(proc.b) <%[var(proc.a)]>'],
    },
  ];
  const { seen, push } = await startRules(
    t,
    { httpRequest: ['set-header x %[var(proc.b)]'] },
    {},
    { settings },
  );
  t.is((await seen()).x, '<5>');
  await t.throwsAsync(
    push({ settings: [{ name: 'global', variables: ['set-var(proc.a) src'] }] }),
    { message: /"src" needs a stream/ },
  );
});
