import dgram from 'node:dgram';
import { once } from 'node:events';
import net from 'node:net';
import test from 'ava';
import fc from 'fast-check';
import { loadChecked } from '#sidecar/config/file-source.js';
import { toYaml } from '#sidecar/config/yaml.js';
import { Framer } from '#sidecar/filters/log/inlets.js';
import { eventCommands } from '#sidecar/haproxy/cli/events.js';
import { Words } from '#sidecar/rules/keyword.js';
import { Ring } from '#sidecar/telemetry/logs/ring.js';
import { startEngine, testOnEachDriver } from '#support/engine.js';
import { scratchFile } from '#support/files.js';
import { ManualClock } from '#support/manual-clock.js';
import { listen, send } from '#support/origin.js';
import { startSyslog } from '#support/syslog.js';
import { Peer, until } from '#support/wire.js';

const ANY_PORT = [{ address: '127.0.0.1:0' }];

/** A listener that answers by itself, and logs each path to `address`. */
function logging(address) {
  const log = { format: '%HP', targets: [{ address, header: 'raw' }] };
  return [{ name: 'in', binds: ANY_PORT, httpRequest: ['return'], log }];
}

const events = (session, ...words) => eventCommands['show events'].run(new Words(words), session);

async function all(lines) {
  const found = [];
  for await (const line of await lines) found.push(line);
  return found;
}

test('a listener waits for its ring, whose lines outlast an update and a lost connection', async (t) => {
  const reader = await listen(t, net.createServer());
  const clock = new ManualClock();
  const { engine, push, portOf } = await startEngine(t, { clock });
  await push({ listeners: logging('ring:r') });
  t.is(engine.listeners.warming.get('in').reason, 'ring "r"');
  await push({ rings: [{ name: 'r' }] });
  await send(portOf('in'), { path: '/1' });

  let connected = once(reader.server, 'connection');
  const servers = [{ address: reader.address, octetCounting: true }];
  await push({ rings: [{ name: 'r', header: 'short', servers }] });
  const first = new Peer((await connected)[0]);
  await send(portOf('in'), { path: '/2' });
  t.is(await first.through('/2'), '2 /15 <6>/2');

  await once(first.socket.end(), 'close');
  connected = once(reader.server, 'connection');
  await send(portOf('in'), { path: '/3' });
  clock.advance(1000);
  t.is(await new Peer((await connected)[0]).through('/3'), '5 <6>/3');
  t.deepEqual(await all(events({ engine, level: 'operator' }, 'r')), ['/1', '<6>/2', '<6>/3']);
});

test("a ring's slow reader loses lines, which are counted, and the ring stays within its size", async (t) => {
  const reader = await listen(t, net.createServer({ pauseOnConnect: true }));
  const { engine, push } = await startEngine(t);
  await push({ rings: [{ name: 'r', size: 1024, servers: [{ address: reader.address }] }] });
  const ring = Ring.open(engine, 'r');
  ring.write('first\n');
  await ring.flush();
  for (let i = 0; i < 20_000; i++) ring.write(`${'x'.repeat(991)}\n`);
  t.true(ring.dropped > 1000);
  t.is(ring.backlog.end - ring.backlog.first, 1);
  t.regex(
    (await all(events({ engine, level: 'operator' })))[1],
    RegExp(`r +: type=buffer, ${ring.dropped} dropped`),
  );
});

test('show events -w follows a ring, says what it missed, and ends when the client leaves', async (t) => {
  const clock = new ManualClock();
  const { engine, push } = await startEngine(t, { clock });
  await push({ rings: [{ name: 'r', size: 1024 }] });
  const ring = Ring.open(engine, 'r');
  ring.write('old\n');
  const session = { engine, closed: false, level: 'operator' };
  const lines = await events(session, 'r', '-nw');
  const waiting = lines.next();
  ring.write('new\n');
  t.is((await waiting).value, 'new');
  for (const letter of 'abc') ring.write(`${letter.repeat(900)}\n`);
  t.is((await lines.next()).value, '2 events dropped');
  t.is((await lines.next()).value[0], 'c');
  const last = lines.next();
  await until(() => ring.backlog.watchers.size === 1);
  session.closed = true;
  clock.advance(1000);
  t.true((await last).done);
  await t.throwsAsync(events(session, 'other'), { message: 'No such event sink' });
});

async function startLogCluster(t, balancing) {
  const readers = { a: await startSyslog(t), b: await startSyslog(t), spare: await startSyslog(t) };
  const server = (name, state) => ({
    name: `logs/${name}`,
    address: readers[name].address.slice(4),
    logTransport: 'datagram',
    backup: name === 'spare',
    state,
  });
  const { push, portOf } = await startEngine(t);
  const servers = ['spare', 'a', 'b'].map((name) => server(name));
  await push({
    clusters: [{ name: 'logs', ...balancing }],
    servers,
    listeners: logging('cluster:logs'),
  });
  return {
    set: (name, state) => push({ servers: [server(name, state)] }),
    async expect(path, name) {
      await send(portOf('in'), { path });
      t.is(await readers[name].next(), `${path}\n`);
    },
  };
}

test('a sticky log cluster stays with a server until it leaves, and uses its backup last', async (t) => {
  const { set, expect } = await startLogCluster(t, { balance: 'sticky' });
  await expect('/1', 'a');
  await set('a', 'maint');
  await set('a', 'ready');
  await expect('/2', 'b');
  await set('a', 'maint');
  await set('b', 'maint');
  await expect('/3', 'spare');
});

test('a log cluster takes turns, hashes a key, or draws among usable servers', async (t) => {
  const turns = await startLogCluster(t, undefined);
  for (const name of 'abab') await turns.expect('/', name);
  const hashed = await startLogCluster(t, {
    balance: 'hash',
    hash: { keys: ['log.line,field(2,/),add(0)'], mapBased: true, serverKey: 'id' },
  });
  for (const key of [3, 3, 8, 5]) await hashed.expect(`/${key}`, 'ab'[key % 2]);
  for (const log of [{ balance: 'random' }, { balance: 'hash', hash: { keys: ['log.line'] } }]) {
    const drawn = await startLogCluster(t, log);
    await drawn.set('a', 'drain');
    for (const key of [1, 2, 3]) await drawn.expect(`/${key}`, 'b');
  }
});

testOnEachDriver('a forwarder keeps headers, and its sockets across updates', async (t, io) => {
  const { address, next } = await startSyslog(t);
  const taken = await listen(t, net.createServer());
  const { engine, push } = await startEngine(t, { io });
  const forwarder = (header, more) => ({
    logForwarders: [
      {
        name: 'f',
        binds: ANY_PORT,
        datagramBinds: ['127.0.0.1:0'],
        targets: [{ address, header }],
        ...more,
      },
    ],
  });
  await push(forwarder('rfc5424'));
  const [stream, datagrams] = engine.logForwarders.addresses('f');
  const client = net.connect(stream.port, '127.0.0.1');
  t.teardown(() => client.destroy());
  const full = '<14>1 2024-02-03T04:05:06.7+01:00 box app 7 id [a@1 b="\\]"] text\n';
  client.write(full);
  t.is(await next(), full);

  await push(forwarder('rfc3164', { host: 'append' }));
  await t.throwsAsync(push(forwarder('raw', { binds: [{ address: taken.address }] })), {
    message: /binds\[0].address: cannot listen/,
  });
  client.write('35 <14>Feb  3 04:05:06 box app[7]: a\nb');
  t.is(await next(), '<14>Feb  3 04:05:06 box,127.0.0.1 app[7]: a#0Ab\n');
  const sender = dgram.createSocket('udp4');
  sender.send('bare', datagrams.port, '127.0.0.1', () => sender.close());
  t.regex(await next(), /^<133>.{15} 127.0.0.1 bare\n$/);
  await once(client.resume().end('70000 '), 'close');
});

testOnEachDriver("a connection past a forwarder's limit waits for its turn", async (t, io) => {
  const { address, next } = await startSyslog(t);
  const { engine, push } = await startEngine(t, { io });
  const targets = [{ address, header: 'raw' }];
  await push({ logForwarders: [{ name: 'f', binds: ANY_PORT, maxConnections: 1, targets }] });
  const connect = () => net.connect(engine.logForwarders.addresses('f')[0].port, '127.0.0.1');
  const first = connect();
  first.write('one\n');
  t.is(await next(), 'one\n');
  await once(connect().end('three\n'), 'finish');
  first.end('two\n');
  t.deepEqual([await next(), await next()], ['two\n', 'three\n']);
});

test('messages are framed alike however they are split, and within a limit', (t) => {
  const text = '3 a\nb<1>c\n0 12 <2>456789012';
  fc.assert(
    fc.property(fc.array(fc.nat(text.length)), (cuts) => {
      const framer = new Framer();
      const ends = [...cuts.sort((a, b) => a - b), text.length];
      const found = ends.flatMap((end, i) => [
        ...framer.feed(text.slice(ends[i - 1] ?? 0, end), false),
      ]);
      t.deepEqual(found, ['a\nb', '<1>c', '', '<2>456789012']);
    }),
    { seed: 1 },
  );
  for (const bad of ['12x ', '65536 ', 'x'.repeat(65_536)])
    t.throws(() => [...new Framer().feed(bad, false)]);
  t.deepEqual([...new Framer().feed('12x \n', true)], ['12x ']);
});

async function load(t, text) {
  const file = scratchFile(t, text, 'haproxy.cfg');
  const { resources, problems } = await loadChecked([file], 'whole');
  return { resources, problems: problems.map((line) => line.replace(`${file}:`, '')) };
}

test("haproxy.cfg's log sections become resources that survive a trip through YAML", async (t) => {
  const { resources, problems } = await load(
    t,
    `
global
  log-send-hostname box
  log ring@recent local1
ring recent
  size 4k
  server one 127.0.0.1:6514 log-proto octet-count
log-profile brief
  on http-req format %HP
log-forward relay
  dgram-bind udp@127.0.0.1:5514
  option host keep
  log backend@collectors daemon
backend collectors
  mode log
  balance log-hash field(1,:)
  hash-type consistent djb2
  server one udp@127.0.0.1:514
frontend web
  mode http
  bind 127.0.0.1:8080
  log global
  option httplog
  http-request do-log profile brief
`,
  );
  t.deepEqual(problems, []);
  const byKind = (list) => Object.fromEntries(list.map(({ kind, spec }) => [kind, spec]));
  const specs = byKind(resources);
  t.like(specs, {
    ring: { size: 4096, servers: [{ octetCounting: true }] },
    logForwarder: { host: 'keep', targets: [{ address: 'cluster:collectors' }] },
    cluster: { balance: 'hash', hash: { keys: ['log.line,field(1,:),djb2'], mapBased: undefined } },
    server: { logTransport: 'datagram' },
    listener: {
      log: { hostname: 'box', targets: [{ header: 'rfc3164' }], profiles: [{ name: 'brief' }] },
    },
  });
  const converted = await loadChecked([scratchFile(t, toYaml(resources))], 'whole');
  t.deepEqual(byKind(converted.resources), specs);
});

test('log settings in the wrong place are refused with their line', async (t) => {
  const { problems } = await load(
    t,
    `frontend web
  bind 127.0.0.1:8080
  log backend@app local0
  log stdout profile none local0
backend app
  balance sticky
  server one udp@127.0.0.1:514
`,
  );
  t.deepEqual(problems, [
    '3  "app" needs mode log',
    '4  there is no log-profile "none"',
    '7  a datagram server needs mode log',
  ]);
});
