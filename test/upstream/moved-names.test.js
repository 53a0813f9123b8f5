// Names that the system looks up. Its function is replaced here, as no test may change the host's files.
import dns from 'node:dns';
import { once } from 'node:events';
import http2 from 'node:http2';
import { syncBuiltinESMExports } from 'node:module';
import net from 'node:net';
import test from 'ava';
import { Diagnostics } from '#sidecar/base/diagnostics.js';
import { SpanExporter } from '#sidecar/telemetry/traces/span-exporter.js';
import { DatagramOutput } from '#sidecar/telemetry/logs/datagrams.js';
import { StreamOutput } from '#sidecar/telemetry/logs/sender.js';
import { startProxy, testOnEachDriver } from '#support/engine.js';
import { H2C } from '#support/h2.js';
import { ManualClock } from '#support/manual-clock.js';
import { freePort, listen, send, startOrigin } from '#support/origin.js';
import { eventually, startMember } from '#support/peers.js';
import { startSyslog } from '#support/syslog.js';
import { until } from '#support/wire.js';

const [OLD, NEW] = ['127.0.0.2', '127.0.0.3'];
const names = new Map();
const systemLookup = dns.lookup;

dns.lookup = (host, options, callback) => {
  const name = names.get(host);
  if (name === undefined) return systemLookup(host, options, callback);
  if (name.hosts === 'silent') return void (name.unanswered = true);
  setImmediate(() => {
    if (name.hosts === 'failing') callback(Object.assign(new Error(), { code: 'EAI_AGAIN' }));
    else
      callback(
        null,
        name.hosts
          .map((address) => ({ address, family: net.isIP(address) }))
          .filter(({ family }) => !options.family || family === options.family),
      );
    name.answers++;
  });
};
syncBuiltinESMExports();

/** `hosts` may be changed to other addresses, "failing" or "silent". */
function newName(...hosts) {
  const name = { host: `n${names.size}.test`, hosts, answers: 0, clock: new ManualClock() };
  names.set(name.host, name);
  name.refresh = async () => {
    const before = name.answers;
    name.clock.advance(10_000);
    await until(() => name.answers > before);
  };
  return name;
}

/** Two servers on one port, which answer with their addresses, and a proxy that knows them by a name. */
async function start(t, name, { io, cluster = {}, handle } = {}) {
  const port = await freePort();
  const origins = [];
  for (const host of [OLD, NEW]) {
    const answer = handle ?? ((request, response) => response.end(host));
    const where = { host, port };
    origins.push(
      await (cluster === H2C
        ? listen(t, http2.createServer(answer), where)
        : startOrigin(t, answer, where)),
    );
    origins.at(-1).server.keepAliveTimeout = 0;
  }
  const proxy = await startProxy(t, [`${name.host}:${port}`], { io, cluster, clock: name.clock });
  return { proxy, port, origins, ask: async (path) => (await send(proxy.port, { path })).body };
}

for (const [protocol, cluster] of Object.entries({ 'HTTP/1': {}, 'HTTP/2': H2C })) {
  testOnEachDriver(`pooled ${protocol} connections follow a name that moves`, async (t, io) => {
    const name = newName(OLD);
    const { ask, origins } = await start(t, name, { io, cluster });
    t.is(await ask(), OLD);
    name.hosts = [NEW];
    await name.refresh();
    t.is(await ask(), NEW);
    await until(() => origins[0].sockets.size === 0);
    name.hosts = [OLD];
    await name.refresh();
    t.is(await ask(), OLD);
  });

  test(`an ${protocol} request that is under way outlasts the move of its name`, async (t) => {
    const name = newName(OLD);
    const { ask, origins } = await start(t, name, { cluster, handle: () => {} });
    const reply = ask();
    const [, response] = await once(origins[0].server, 'request');
    name.hosts = [NEW];
    await name.refresh();
    response.end('whole');
    t.is(await reply, 'whole');
    await until(() => origins[0].sockets.size === 0);
  });
}

test('connections stay while the name lists their address, or cannot be looked up', async (t) => {
  const name = newName(OLD);
  const { ask, origins } = await start(t, name);
  await ask();
  const [socket] = origins[0].sockets;
  for (name.hosts of [[NEW, OLD], 'failing']) {
    await name.refresh();
    t.is(await ask(), OLD);
    t.deepEqual([...origins[0].sockets], [socket]);
  }
});

test('a name with no connections is left alone, and looked up before the next one', async (t) => {
  const name = newName(OLD);
  const { ask, origins } = await start(t, name, { cluster: { pool: { idleTimeout: 1000 } } });
  await ask();
  name.clock.advance(3_600_000);
  await until(() => origins[0].sockets.size === 0);
  t.is(name.answers, 1);
  name.hosts = [NEW];
  t.is(await ask(), NEW);
});

test('a new connection takes the old answer when the nameservers are silent', async (t) => {
  const name = newName(OLD);
  const { ask } = await start(t, name, { cluster: { pool: { idleTimeout: 1000 } } });
  await ask();
  name.clock.advance(60_000);
  name.hosts = 'silent';
  let body = null;
  void ask().then((text) => (body = text));
  await until(() => name.unanswered);
  name.clock.advance(200);
  await until(() => body !== null);
  t.is(body, OLD);
});

test('a name whose address refuses is looked up again after a second', async (t) => {
  const name = newName('127.0.0.4');
  const { ask } = await start(t, name, { cluster: { retry: { retries: 0 } } });
  t.regex(await ask(), /^503/);
  name.hosts = [NEW];
  name.clock.advance(1001);
  t.is(await ask(), NEW);
});

test('a server with an IP version takes no address of the other', async (t) => {
  const name = newName(OLD);
  const { ask, proxy, port } = await start(t, name, { cluster: { retry: { retries: 0 } } });
  const use = (ipVersion) =>
    proxy.push({ servers: [{ name: 'app/s0', address: `${name.host}:${port}`, ipVersion }] });
  t.is(await ask(), OLD);
  name.hosts = [`::ffff:${OLD}`, NEW];
  await use(4);
  t.is(await ask(), NEW);
  await use(6);
  t.is(await ask(), OLD);
});

test('spans over HTTP follow the name of their collector', async (t) => {
  const name = newName(OLD);
  const reached = [];
  const handle = (request, response) => {
    reached.push(request.socket.localAddress);
    request.resume().on('end', () => response.end());
  };
  const { port } = await start(t, name, { handle });
  const collector = {
    endpoint: `http://${name.host}:${port}`,
    protocol: 'http/protobuf',
    serviceName: 'app',
  };
  const exporter = new SpanExporter(collector, 'node', name.clock);
  t.teardown(() => exporter.close());
  const sendLater = async () => {
    name.clock.advance(5000);
    await new Promise((resolve) => exporter.send([], resolve));
  };
  await sendLater();
  await sendLater();
  name.hosts = [NEW];
  for (let batch = 0; batch < 3; batch++) await sendLater();
  t.deepEqual([reached[1], reached.at(-1)], [OLD, NEW]);
});

test('a log connection follows its name', async (t) => {
  const name = newName(OLD);
  const port = await freePort();
  const got = { [OLD]: '', [NEW]: '' };
  const readers = [];
  for (const host of [OLD, NEW]) {
    const read = (socket) => socket.on('data', (bytes) => (got[host] += bytes));
    readers.push(await listen(t, net.createServer(read), { host, port }));
  }
  const address = { family: 'name', host: name.host, port };
  const settings = {
    address,
    tls: null,
    octetCounting: false,
    connectTimeout: 5000,
    idleTimeout: 60_000,
  };
  const output = new StreamOutput(settings, {
    clock: name.clock,
    diagnostics: new Diagnostics(() => {}),
  });
  output.write('one\n');
  await until(() => got[OLD] !== '');
  name.hosts = [NEW];
  await name.refresh();
  output.write('two\n');
  await until(() => readers[0].sockets.size === 0);
  name.clock.advance(1000);
  await until(() => got[NEW] !== '');
  t.deepEqual(got, { [OLD]: 'one\n', [NEW]: 'two\n' });
});

test("log datagrams go on through a nameserver's outage", async (t) => {
  const name = newName('127.0.0.1');
  const syslog = await startSyslog(t);
  const address = { family: 'name', host: name.host, port: Number(syslog.address.split(':')[2]) };
  const output = new DatagramOutput(address, name.clock, new Diagnostics(() => {}));
  output.write('one');
  t.is(await syslog.next(), 'one');
  name.hosts = 'failing';
  name.clock.advance(30_000);
  output.write('two');
  t.is(await syslog.next(), 'two');
});

test('a session with a peer follows its name', async (t) => {
  const name = newName(OLD);
  const port = await freePort();
  const tables = [{ type: 'string', store: ['gpc0'] }];
  const others = [];
  for (const host of [OLD, NEW]) {
    const other = await startMember(t, 'b', tables, { group: { bind: `${host}:${port}` } });
    await other.meet({ name: 'a', address: `127.0.0.1:${await freePort()}` });
    others.push(other.group.peers.get('a'));
  }
  const member = await startMember(t, 'a', tables, { clock: name.clock });
  await member.meet({ name: 'b', address: `${name.host}:${port}` });
  const peer = member.group.peers.get('b');
  name.clock.advance(200);
  await eventually(() => peer.connected);
  name.hosts = [NEW];
  // Each second brings a byte from the peer, so that silence does not end the session.
  for (let second = 0; second < 10; second++) {
    const before = peer.counters.bytesReceived;
    others[0].session.beat();
    await eventually(() => peer.counters.bytesReceived > before);
    name.clock.advance(1000);
  }
  await eventually(() => peer.session === null);
  t.regex(peer.lastFailure.reason, /its name has moved/);
  name.clock.advance(2100);
  await eventually(() => others[1].session !== null);
});
