import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import net from 'node:net';
import { join } from 'node:path';
import tls from 'node:tls';
import test from 'ava';
import { loadChecked } from '#sidecar/config/file-source.js';
import { Intermediates } from '#sidecar/net/tls/intermediates.js';
import { resources, startEngine, testOnEachDriver } from '#support/engine.js';
import { at, cluster, tcpProxy, typed } from '#support/envoy.js';
import { policy } from '#support/envoy-cases/rig.js';
import { scratchFile } from '#support/files.js';
import { askH2, connectH2 } from '#support/h2.js';
import { secretFor, startQuicListener, startQuicSender, quicBind, TRUST } from '#support/h3.js';
import { intermediateOf, issueWithChain } from '#support/intermediates.js';
import { ManualClock } from '#support/manual-clock.js';
import { send, startOrigin } from '#support/origin.js';
import { asOptions, Authority, revoke } from '#support/pki.js';
import { writeFiles } from '#support/tls-files.js';
import { GET, Peer, until } from '#support/wire.js';
import { meshOf, startWorkers } from '#support/workers.js';

const [first, second] = await Promise.all(['first', 'second'].map(Authority.create));
const ann = await first.issue({ names: ['spiffe://mesh/ann'] });
const bob = await second.issue({ names: ['spiffe://mesh/bob'] });
const OWN = { name: 'own', ...(await first.issue({ names: ['127.0.0.1'] })) };
const BOTH = { name: 'ca', trustedCa: first.pem + second.pem };
const REVOKES_BOB = (await revoke(first)) + (await revoke(second, bob));

const secure = (clientAuth, more) => ({ certificates: [{ secret: 'own' }], clientAuth, ...more });
const withTls = (spec) => ({ binds: [{ address: '127.0.0.1:0', tls: spec }] });
const MUTUAL = withTls(secure({ ca: 'ca' }));
const listener = (more) => ({
  name: 'in',
  binds: [{ address: '127.0.0.1:0' }],
  defaultCluster: 'app',
  ...more,
});

async function start(t, listeners, { handler = 'ok', stickTables, patternSets, ...options } = {}) {
  const origin = await startOrigin(t, handler);
  const clock = new ManualClock();
  const proxy = await startEngine(t, { clock, ...options });
  await proxy.push({
    secrets: [OWN, BOTH],
    stickTables,
    patternSets,
    clusters: [{ name: 'app' }, { name: 'raw', mode: 'tcp' }],
    servers: ['app/a', 'raw/a'].map((name) => ({ name, address: origin.address })),
    listeners,
  });
  const port = proxy.portOf('in');
  const keep = (socket) => (t.teardown(() => socket.destroy()), new Peer(socket));
  const where = { host: '127.0.0.1', port };
  return {
    ...proxy,
    clock,
    port,
    plain: (localAddress) => keep(net.connect({ ...where, localAddress })),
    as: (who, more) => keep(tls.connect({ ...where, ca: first.pem, ...asOptions(who), ...more })),
  };
}

/** Whether the application answers one more request on this connection. */
function isServed(client) {
  const answer = client.write(GET).through('\r\n\r\nok');
  return answer.then(() => true).catch(() => false);
}

const areServed = (...clients) => Promise.all(clients.map(isServed));
const changed = (more) => ({ listeners: [listener(more)] });

/** Each update lets Ann in, and not Bob. */
const UPDATES = {
  'an authority is removed': { secrets: [{ name: 'ca', trustedCa: first.pem }] },
  'another secret is trusted': {
    secrets: [{ name: 'one', trustedCa: first.pem }],
    ...changed(withTls(secure({ ca: 'one' }))),
  },
  'a certificate is revoked': { secrets: [{ ...BOTH, crl: REVOKES_BOB }] },
  'an id is no longer allowed': changed(
    withTls(secure({ ca: 'ca', allowedIds: ['spiffe://mesh/ann'] })),
  ),
  'a session rule is added': changed({
    ...MUTUAL,
    tcpRequestSession: ['reject if { ssl_c_uri spiffe://mesh/bob }'],
  }),
};

for (const [title, update] of Object.entries(UPDATES)) {
  test(`when ${title}, only that client's HTTP/1 connection ends, resumed or not`, async (t) => {
    const { as, push } = await start(t, [listener(MUTUAL)]);
    const resume = async (who) => {
      const [session] = await once(as(who).socket, 'session');
      return { session, client: as(who, { session }) };
    };
    const [anns, bobs] = await Promise.all([ann, bob].map(resume));
    const clients = [as(ann), anns.client, as(bob), bobs.client];
    t.deepEqual(await areServed(...clients), [true, true, true, true]);
    t.true(anns.client.socket.isSessionReused() && bobs.client.socket.isSessionReused());
    await push(update);
    t.deepEqual(await areServed(...clients), [true, true, false, false]);
    t.false(await isServed(as(bob, { session: bobs.session })));
  });

  test(`when ${title}, an HTTP/2 connection finishes its request and takes no other`, async (t) => {
    const held = [];
    const handler = ({ url }, response) => (url === '/' ? response.end() : held.push(response));
    const { port, push } = await start(t, [listener(MUTUAL)], { handler });
    const [kept, ended] = [ann, bob].map((who) =>
      connectH2(t, port, { ca: first.pem, ...asOptions(who) }),
    );
    const slow = askH2(ended, { ':path': '/slow' });
    await askH2(kept);
    await until(() => held.length === 1);
    await push(update);
    t.not((await askH2(ended).catch(() => null))?.status, 200);
    held[0].end('whole');
    t.like(await slow, { status: 200, body: 'whole' });
    t.is((await askH2(kept)).status, 200);
  });
}

testOnEachDriver('a session rule can refuse clients as their handshakes end', async (t, io) => {
  const { as } = await start(t, UPDATES['a session rule is added'].listeners, { io });
  for (let i = 0; i < 20; i++) t.false(await isServed(as(bob)));
  t.true(await isServed(as(ann)));
});

test('a TCP session ends once its certificate is revoked', async (t) => {
  const { as, push } = await start(t, [
    listener({ ...MUTUAL, mode: 'tcp', defaultCluster: 'raw' }),
  ]);
  const clients = [as(ann), as(bob)];
  t.deepEqual(await areServed(...clients), [true, true]);
  await push(UPDATES['a certificate is revoked']);
  t.deepEqual(await areServed(...clients), [true, false]);
});

test('an HTTP/3 connection ends when its id is no longer allowed, and not before', async (t) => {
  const bind = (allowedIds) => ({ tls: { clientAuth: { ca: 'ca', allowedIds } } });
  const origin = await startOrigin(t);
  const far = await startQuicListener(t, origin.address, { bind: bind() });
  const secrets = [await secretFor('web', ['spiffe://mesh/web'])];
  const near = await startQuicSender(t, far.port, { secrets, tls: { certificate: 'web' } });
  const allow = (id) => far.push({ listeners: [{ ...far.spec, binds: [quicBind(bind([id]))] }] });
  t.is((await send(near.port)).status, 200);
  await allow('spiffe://mesh/*');
  await far.push({ secrets: [{ ...TRUST, trustedCa: TRUST.trustedCa + first.pem }] });
  t.is((await send(near.port)).status, 200);
  t.is(far.engine.listeners.serving.get('in').listener.counters.connections, 1);
  await allow('spiffe://mesh/ops');
  t.not((await send(near.port)).status, 200);
});

test('a revocation list that is read again from its file counts too', async (t) => {
  const crlFile = join(
    writeFiles(t, { crl: (await revoke(first)) + (await revoke(second)) }),
    'crl',
  );
  const { as, engine, clock } = await start(t, [listener(MUTUAL)]);
  const [secret] = resources({ secrets: [{ ...BOTH, crlFile }] });
  const put = [{ ...secret, locate: () => 'mesh.yaml' }];
  t.deepEqual(await engine.apply({ source: 'control', put }), []);
  const clients = [as(ann), as(bob)];
  t.deepEqual(await areServed(...clients), [true, true]);
  writeFileSync(crlFile, REVOKES_BOB);
  clock.advance(5000);
  await clients[1].rest();
  t.true(await isServed(clients[0]));
});

test('a rotation, a wider trust and a new route close nothing', async (t) => {
  const { as, push, messages } = await start(t, [listener(MUTUAL)]);
  const clients = [as(ann), as(bob)];
  await areServed(...clients);
  const third = await Authority.create('third');
  await push({
    secrets: [
      { name: 'own', ...(await first.issue({ names: ['127.0.0.1'] })) },
      { name: 'ca', trustedCa: third.pem + BOTH.trustedCa },
    ],
    ...changed({ ...MUTUAL, routes: [{ cluster: 'app' }] }),
  });
  t.deepEqual(await areServed(...clients), [true, true]);
  t.notRegex(messages.join(), /no longer allowed/);
});

for (const [title, binds, served] of [
  ['TLS', withTls(secure()).binds, false],
  ['TLS at another address', [{ address: '127.0.0.2:0', tls: secure() }], false],
  ['TLS that allows plain text', withTls(secure(undefined, { allowPlaintext: true })).binds, true],
]) {
  testOnEachDriver(`a plain connection, when its bind becomes ${title}`, async (t, io) => {
    const { plain, push } = await start(t, [listener()], { io });
    const client = plain();
    t.true(await isServed(client));
    await push(changed({ binds }));
    t.is(await isServed(client), served);
  });
}

for (const [title, spec] of Object.entries({
  'a certificate is required': secure({ ca: 'ca' }),
  'min_version is raised': secure(undefined, { options: { minVersion: 'TLSv1.3' } }),
})) {
  test(`an anonymous client of TLS 1.2 is closed when ${title}`, async (t) => {
    const { as, push } = await start(t, [listener(withTls(secure()))]);
    const client = as({}, { maxVersion: 'TLSv1.2' });
    t.true(await isServed(client));
    await push(changed(withTls(spec)));
    t.false(await isServed(client));
  });
}

test('a connection that was yet to shake hands is judged by the new terms', async (t) => {
  const { plain, as, push, engine } = await start(t, [listener(MUTUAL)]);
  const sockets = [plain(), plain()].map(({ socket }) => socket.removeAllListeners('data'));
  await until(() => engine.shared.connections === 2);
  await push(UPDATES['an id is no longer allowed']);
  const clients = [as(ann, { socket: sockets[0] }), as(bob, { socket: sockets[1] })];
  t.deepEqual(await areServed(...clients), [true, false]);
});

test('an endless response to a client that is no longer allowed ends with the time to drain', async (t) => {
  const handler = (_, response) => response.write('begun');
  const spec = { ...MUTUAL, timeouts: { drain: 2000 } };
  const { as, push, clock } = await start(t, [listener(spec)], { handler });
  const client = as(bob).write(GET);
  await client.through('begun');
  await push(UPDATES['an authority is removed']);
  t.is(client.ending, null);
  clock.advance(2000);
  t.notRegex(await client.rest(), /0\r\n\r\n$/);
});

for (const [title, rules] of Object.entries({
  connection: { tcpRequestConnection: ['reject if { src 127.0.0.3 }'] },
  'named ACL': { acls: ['in src 127.0.0.2'], tcpRequestConnection: ['accept if in', 'reject'] },
  variable: {
    tcpRequestConnection: ['set-var(sess.from) src'],
    tcpRequestSession: ['reject if { var(sess.from) -m ip 127.0.0.3 }'],
  },
  'TCP content': {
    mode: 'tcp',
    tcpRequestContent: [
      'set-var(txn.in) bool(1) if { src 127.0.0.2 }',
      'reject unless { var(txn.in) -m found }',
    ],
  },
})) {
  test(`a new ${title} rule ends the connections that it refuses`, async (t) => {
    const base = rules.mode === 'tcp' ? { mode: 'tcp', defaultCluster: 'raw' } : {};
    const { plain, push } = await start(t, [listener(base)]);
    const clients = [plain('127.0.0.2'), plain('127.0.0.3')];
    t.deepEqual(await areServed(...clients), [true, true]);
    await push(changed({ ...base, ...rules }));
    t.deepEqual(await areServed(...clients), [true, false]);
  });
}

test('a pushed pattern set ends the connections that it now lists', async (t) => {
  const banning = (address) => ({ patternSets: [{ name: 'banned', patterns: [address] }] });
  const spec = listener({ tcpRequestConnection: ['reject if { src -f banned }'] });
  const { plain, push } = await start(t, [spec], banning('10.0.0.1'));
  const clients = [plain('127.0.0.2'), plain('127.0.0.3')];
  t.deepEqual(await areServed(...clients), [true, true]);
  await push(banning('127.0.0.3'));
  t.deepEqual(await areServed(...clients), [true, false]);
});

test('rules on the moment of connecting neither close a connection nor count it again', async (t) => {
  const stickTables = [{ name: 'in', keyType: 'ipv4', store: ['conn_cnt'] }];
  const tracking = ['track-sc0 src'];
  const spec = listener({ tcpRequestConnection: tracking });
  const { plain, push } = await start(t, [spec], { stickTables });
  const client = plain();
  await isServed(client);
  for (const rules of [
    ['reject if { src_conn_cnt gt 0 }'],
    ['accept if { rand(2) ge 0 }', 'reject'],
    ['set-var(sess.ok) rand(2)', 'reject unless { var(sess.ok) -m found }'],
    ['set-src src,ipmask(8) if { rand(2) ge 0 }', 'reject unless { src 127.0.0.0 }'],
  ]) {
    const httpRequest = ['deny unless { src_conn_cnt eq 1 }'];
    await push(changed({ tcpRequestConnection: [...tracking, ...rules], httpRequest }));
    t.true(await isServed(client), rules.join('; '));
  }
});

test('session rules judge the client of a PROXY header, and connection rules its sender', async (t) => {
  const binds = [{ address: '127.0.0.1:0', acceptProxy: true }];
  const { plain, push } = await start(t, [listener({ binds })]);
  const clients = ['10.0.0.1', '10.0.0.2'].map((from) =>
    plain().write(`PROXY TCP4 ${from} 10.0.0.9 1000 80\r\n`),
  );
  t.deepEqual(await areServed(...clients), [true, true]);
  await push(
    changed({
      binds,
      tcpRequestConnection: ['reject unless { src 127.0.0.1 }'],
      tcpRequestSession: ['reject unless { src 10.0.0.1 }'],
    }),
  );
  t.deepEqual(await areServed(...clients), [true, false]);
});

const inner = (name, more) => listener({ name, binds: [{ address: 'internal' }], ...more });
const outer = (...chains) => listener({ defaultCluster: undefined, chains });
const withoutUndefined = (specs) => JSON.parse(JSON.stringify(specs));
const PERMISSIVE = withoutUndefined([
  inner('plain'),
  inner('mutual', { binds: [{ address: 'internal', tls: secure({ ca: 'ca' }) }] }),
  outer({ listener: 'mutual', tls: true }, { listener: 'plain', tls: false }),
]);

test('when the chain for plain text goes, so do its connections, and no other', async (t) => {
  const { plain, as, push } = await start(t, PERMISSIVE);
  const clients = [as(ann), plain()];
  t.deepEqual(await areServed(...clients), [true, true]);
  await push({ listeners: withoutUndefined([outer({ listener: 'mutual', tls: true })]) });
  t.deepEqual(await areServed(...clients), [true, false]);
});

test('a connection that the chains now give to another listener gets its rules', async (t) => {
  const { plain, push } = await start(t, PERMISSIVE);
  const [kept, moved] = [plain('127.0.0.2'), plain('127.0.0.3')];
  await areServed(kept, moved);
  const chains = [{ listener: 'plain' }, { listener: 'guarded', sourceRanges: ['127.0.0.3'] }];
  await push({
    listeners: withoutUndefined([inner('guarded', { httpRequest: ['deny'] }), outer(...chains)]),
  });
  t.true(await isServed(kept));
  t.is(await moved.write(GET).status(), 403);
});

test('a resumed session is judged by the chain of its first handshake', async (t) => {
  const middle = await intermediateOf(first, 'middle');
  const who = await issueWithChain(middle, {});
  const { as, push } = await start(t, [listener(MUTUAL)]);
  const full = as(who);
  const [[session]] = await Promise.all([once(full.socket, 'session'), isServed(full)]);
  const clients = [full, as(who, { session })];
  t.deepEqual(await areServed(...clients), [true, true]);
  t.true(clients[1].socket.isSessionReused());
  await push(UPDATES['an authority is removed']);
  t.deepEqual(await areServed(...clients), [true, true]);
  const crl = (await revoke(first, { certificateChain: middle.pem })) + (await revoke(middle));
  await push({ secrets: [{ name: 'ca', trustedCa: first.pem, crl }] });
  t.deepEqual(await areServed(...clients), [false, false]);
});

test('a bind remembers 64 intermediates, and only those that have signed', async (t) => {
  const intermediates = new Intermediates();
  const learn = ({ certificateChain }, { pem }) => {
    const issuerCertificate = { value: new X509Certificate(pem) };
    const leaf = new X509Certificate(certificateChain);
    intermediates.learnFrom(Object.defineProperties(leaf, { issuerCertificate }));
  };
  learn(ann, second);
  t.is(intermediates.known.length, 0);
  for (let i = 0; i < 65; i++) {
    const middle = await intermediateOf(first, `middle${i}`);
    learn(await middle.issue({}), middle);
  }
  t.is(intermediates.known.length, 64);
});

test("Envoy's network RBAC ends the open sessions that a new policy denies", async (t) => {
  const origin = await startOrigin(t);
  const { engine, portOf } = await startEngine(t);
  const apply = async (address_prefix, prefix_len) => {
    const principals = [{ direct_remote_ip: { address_prefix, prefix_len } }];
    const rules = { policies: { some: { permissions: [{ any: true }], principals } } };
    const typed_config = typed('filters.network.rbac.v3.RBAC', { stat_prefix: 'in', rules });
    const filters = [{ name: 'rbac', typed_config }, tcpProxy('app')];
    const listeners = [{ name: 'in', address: at(0), filter_chains: [{ filters }] }];
    const static_resources = { listeners, clusters: [cluster('app', [origin.port])] };
    const file = scratchFile(t, JSON.stringify({ static_resources }), 'envoy.json');
    const { resources: put } = await loadChecked([file], 'whole');
    t.deepEqual(await engine.apply({ source: 'file', put, complete: true }), []);
  };
  await apply('127.0.0.0', 8);
  const clients = ['127.0.0.2', '127.0.0.3'].map((localAddress) => {
    const socket = net.connect({ host: '127.0.0.1', port: portOf('in'), localAddress });
    t.teardown(() => socket.destroy());
    return new Peer(socket);
  });
  t.deepEqual(await areServed(...clients), [true, true]);
  await apply('127.0.0.2', 32);
  t.deepEqual(await areServed(...clients), [true, false]);
});

/** Clients that ask for these server names, through the sidecar, of an application that ends TLS. */
async function passThrough(t) {
  const server = tls.createServer(asOptions(OWN), (socket) => {
    socket.on('error', () => {}).on('data', () => socket.write('\r\n\r\nok'));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => server.close());
  const clientsOf = (port, names) =>
    names.map((servername) => {
      const socket = tls.connect({
        host: '127.0.0.1',
        port,
        servername,
        rejectUnauthorized: false,
      });
      t.teardown(() => socket.destroy());
      return new Peer(socket);
    });
  return { appPort: server.address().port, clientsOf };
}

for (const [title, earlier] of Object.entries({ 'a looser policy': 'c.test', 'no policy': null })) {
  test(`RBAC on a passed-through server name ends the sessions that ${title} let in`, async (t) => {
    const { appPort, clientsOf } = await passThrough(t);
    const { engine, portOf } = await startEngine(t);
    const apply = async (action, exact) => {
      const rules = exact && policy(action, { requested_server_name: { exact } });
      const typed_config = typed('filters.network.rbac.v3.RBAC', { stat_prefix: 'in', ...rules });
      const filters = [{ name: 'rbac', typed_config }, tcpProxy('app')];
      const inspector = typed('filters.listener.tls_inspector.v3.TlsInspector', {});
      const listener_filters = [{ name: 'tls', typed_config: inspector }];
      const listeners = [
        { name: 'in', address: at(0), listener_filters, filter_chains: [{ filters }] },
      ];
      const static_resources = { listeners, clusters: [cluster('app', [appPort])] };
      const file = scratchFile(t, JSON.stringify({ static_resources }), 'envoy.json');
      const { resources: put } = await loadChecked([file], 'whole');
      t.deepEqual(await engine.apply({ source: 'file', put, complete: true }), []);
    };
    await apply('DENY', earlier);
    const clients = clientsOf(portOf('in'), ['a.test', 'B.test', undefined]);
    t.deepEqual(await areServed(...clients), [true, true, true]);
    await apply('DENY', 'b.test');
    t.deepEqual(await areServed(...clients), [true, false, true]);
    await apply('ALLOW', 'a.test');
    t.deepEqual(await areServed(clients[0], clients[2]), [true, false]);
  });
}

test('a content rule on the server name ends the sessions that it refuses', async (t) => {
  const { appPort, clientsOf } = await passThrough(t);
  const { push, portOf } = await startEngine(t);
  const allowing = (names) => [
    listener({
      mode: 'tcp',
      timeouts: { inspect: 60_000 },
      acls: [`known req.ssl_sni -i ${names}`],
      tcpRequestContent: ['accept if known', 'reject'],
    }),
  ];
  await push({
    clusters: [{ name: 'app', mode: 'tcp' }],
    servers: [{ name: 'app/a', address: `127.0.0.1:${appPort}` }],
    listeners: allowing('a.test b.test'),
  });
  const clients = clientsOf(portOf('in'), ['a.test', 'b.test']);
  t.deepEqual(await areServed(...clients), [true, true]);
  await push({ listeners: allowing('a.test') });
  t.deepEqual(await areServed(...clients), [true, false]);
});

test('workers end the connections that an update refuses', async (t) => {
  const { address } = await startOrigin(t);
  const workers = await startWorkers(t, meshOf([address]));
  const [kept, ...ended] = ['127.0.0.2', ...Array(4).fill('127.0.0.3')].map((localAddress) => {
    const socket = net.connect({ host: '127.0.0.1', port: workers.port, localAddress });
    t.teardown(() => socket.destroy());
    return new Peer(socket);
  });
  t.false((await areServed(kept, ...ended)).includes(false));
  const tcp_request_connection = ['reject if { src 127.0.0.3 }'];
  workers.rewrite(meshOf([address], { listener: { tcp_request_connection } }));
  await Promise.all(ended.map((client) => client.rest()));
  t.true(await isServed(kept));
});
