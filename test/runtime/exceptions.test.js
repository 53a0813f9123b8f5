// An exception ends what it happened to, is counted and logged, and leaves the rest serving.
import https from 'node:https';
import { connect } from 'node:tls';
import test from 'ava';
import { Timer } from '#sidecar/base/clock.js';
import { Lookup } from '#sidecar/net/lookup.js';
import { MemoryGuard } from '#sidecar/runtime/memory/guard.js';
import { startEngine, testOnEachDriver } from '#support/engine.js';
import { scratchFile } from '#support/files.js';
import { connectH2 } from '#support/h2.js';
import { ManualClock } from '#support/manual-clock.js';
import { listen, send, startOrigin } from '#support/origin.js';
import { asOptions, Authority } from '#support/pki.js';
import { simpleYaml, startSidecar } from '#support/process.js';
import { GET, OK, Peer, startScripted, until } from '#support/wire.js';

function fault() {
  throw new Error('a planted fault');
}

const connectionsOf = (engine) => [...engine.listeners.ports.connections()];

async function serves(t, proxy) {
  const { client, server } = await proxy.open();
  server.write(OK);
  t.is(await client.status(), 200);
}

test('a timer that throws does not hold up those that are due with it', async (t) => {
  const clock = new ManualClock();
  const { engine, messages } = await startEngine(t, { clock });
  let fired = false;
  new Timer(clock, { onTimer: fault, onTimerException: fault }).start(10);
  clock.after(10, () => (fired = true));
  clock.advance(10);
  t.true(fired);
  t.is(engine.driver.exceptions.count, 2);
  t.regex(messages[0], /^error sidecar: internal error: Error: a planted fault\n\s+at .*fault/);
});

test('every exception is counted, and ten a second are logged', async (t) => {
  const clock = new ManualClock();
  const { engine, messages } = await startEngine(t, { clock });
  for (let i = 0; i < 50; i++) clock.after(1, fault);
  clock.after(1500, fault);
  clock.advance(2000);
  t.is(engine.driver.exceptions.count, 51);
  t.is(messages.length, 11);
  t.regex(messages[10], /and 40 messages were left out/);
});

for (const entry of ['onData', 'onEnd', 'onTimer']) {
  testOnEachDriver(`an exception in ${entry} ends that connection alone`, async (t, io) => {
    const proxy = await startScripted(t, io);
    const client = proxy.connect();
    await until(() => connectionsOf(proxy.engine).length === 1);
    connectionsOf(proxy.engine)[0][entry] = fault;
    if (entry === 'onData') client.write(GET);
    else if (entry === 'onEnd') client.socket.end();
    else proxy.clock.advance(3_600_000);
    await client.rest();
    t.is(proxy.counters.activeConnections, 0);
    t.is(proxy.engine.driver.exceptions.count, 1);
    await serves(t, proxy);
  });
}

testOnEachDriver("an exception in an HTTP/2 connection's timer ends it", async (t, io) => {
  const proxy = await startScripted(t, io);
  const session = connectH2(t, proxy.port).on('error', () => {});
  await until(() => session.remoteSettings?.maxFrameSize && connectionsOf(proxy.engine)[0]?.reader);
  connectionsOf(proxy.engine)[0].onTimer = fault;
  proxy.clock.advance(3_600_000);
  await until(() => session.destroyed);
  t.is(proxy.counters.activeConnections, 0);
  await serves(t, proxy);
});

testOnEachDriver('an exception in a staged write leaves the driver running', async (t, io) => {
  const proxy = await startScripted(t, io);
  const client = proxy.connect();
  await until(() => connectionsOf(proxy.engine).length === 1);
  const [{ socket }] = connectionsOf(proxy.engine);
  socket.write = fault;
  proxy.engine.driver.stage.reserve(socket, 1);
  await client.rest();
  t.is(proxy.engine.driver.exceptions.count, 1);
  await serves(t, proxy);
});

/** A proxy whose one server speaks TLS. */
async function startCallingTls(t, io, tls) {
  const authority = await Authority.create('mesh');
  const issued = await authority.issue({ names: ['127.0.0.1'] });
  const server = https.createServer(asOptions(issued), (_request, response) => response.end());
  const origin = await listen(t, server);
  const proxy = await startEngine(t, { io });
  await proxy.push({
    secrets: [{ name: 'trust', trustedCa: authority.pem }],
    clusters: [{ name: 'app', transport: { tls: { ca: 'trust', ...tls } }, retry: { retries: 0 } }],
    servers: [{ name: 'app/a', address: origin.address }],
    listeners: [{ name: 'in', binds: [{ address: '127.0.0.1:0' }], defaultCluster: 'app' }],
  });
  return { ...proxy, status: async () => (await send(proxy.portOf('in'))).status };
}

testOnEachDriver(
  "a name with a NUL, like an abstract socket's, fits no certificate",
  async (t, io) => {
    const tls = { verifyHost: '\0abstract' };
    const proxy = await startCallingTls(t, io, tls);
    t.is(await proxy.status(), 503);
    t.regex(proxy.messages.join('\n'), /abstract socket does; set verify_host/);
    t.is(proxy.engine.driver.exceptions.count, 0);
  },
);

testOnEachDriver("a certificate is checked without an address's zone", async (t, io) => {
  const tls = { verifyHost: 'fe80::1%lo' };
  const proxy = await startCallingTls(t, io, tls);
  t.is(await proxy.status(), 503);
  t.regex(proxy.messages.join('\n'), /it is not for "fe80::1%lo"/);
  t.is(proxy.engine.driver.exceptions.count, 0);
});

testOnEachDriver(
  "an exception in the check of a server's certificate fails the attempt",
  async (t, io) => {
    const proxy = await startCallingTls(t, io);
    const { tls } = proxy.engine.clusters.live('app').settings.transport;
    tls.misfit = fault;
    t.is(await proxy.status(), 503);
    t.is(proxy.engine.driver.exceptions.count, 1);
    delete tls.misfit;
    t.is(await proxy.status(), 200);
  },
);

testOnEachDriver("an exception in the check of a client's certificate closes it", async (t, io) => {
  const authority = await Authority.create('mesh');
  const issued = await authority.issue({ names: ['127.0.0.1'] });
  const { engine, push, portOf } = await startEngine(t, { io });
  const tls = { certificates: [{ secret: 'own' }], clientAuth: { ca: 'trust' } };
  await push({
    secrets: [
      { name: 'own', ...issued },
      { name: 'trust', trustedCa: authority.pem },
    ],
    clusters: [{ name: 'app' }],
    servers: [{ name: 'app/a', address: '127.0.0.1:1' }],
    listeners: [{ name: 'in', binds: [{ address: '127.0.0.1:0', tls }], defaultCluster: 'app' }],
  });
  const { listener, version } = engine.listeners.serving.get('in');
  version.binds[0].tls.choices[0].checkNames = fault;
  const options = {
    host: '127.0.0.1',
    port: portOf('in'),
    ca: authority.pem,
    ...asOptions(issued),
  };
  await new Peer(connect(options)).rest();
  t.is(engine.driver.exceptions.count, 1);
  t.is(listener.counters.activeConnections, 0);
});

test('an exception in one that waits for a name does not strand the others', async (t) => {
  const { engine } = await startEngine(t);
  const lookup = new Lookup({ family: 'name', host: 'localhost', port: 1 }, engine.clock);
  lookup.resolve(fault);
  await new Promise((resolve) => lookup.resolve(resolve));
  t.is(engine.driver.exceptions.count, 1);
});

testOnEachDriver(
  'a listener can go with the map of its log before a client speaks',
  async (t, io) => {
    const proxy = await startScripted(t, io);
    const log = { format: '%[src,map_ip(zones)]', targets: [{ address: 'ring:lines' }] };
    await proxy.push({
      rings: [{ name: 'lines' }],
      patternSets: [{ name: 'zones', entries: [{ key: '127.0.0.0/8', value: 'here' }] }],
      listeners: [{ name: 'in', binds: [{ address: '127.0.0.1:0' }], defaultCluster: 'app', log }],
    });
    const client = proxy.connect();
    await until(() => proxy.counters.activeConnections === 1);
    await proxy.push({}, [
      { kind: 'listener', name: 'in' },
      { kind: 'patternSet', name: 'zones' },
    ]);
    proxy.clock.advance(3_600_000);
    await client.rest();
    t.is(proxy.counters.activeConnections, 0);
    t.is(proxy.engine.driver.exceptions.count, 0);
  },
);

testOnEachDriver('a connection whose last log line throws is still let go of', async (t, io) => {
  const proxy = await startScripted(t, io);
  const { settings } = proxy.engine.listeners.serving.get('in').listener;
  const client = proxy.connect();
  await until(() => proxy.counters.activeConnections === 1);
  settings.log = { onClosed: fault };
  client.socket.end();
  await until(() => proxy.counters.activeConnections === 0);
  t.is(proxy.engine.driver.exceptions.count, 1);
});

test('the memory guard looks again after an exception', async (t) => {
  const clock = new ManualClock();
  const { engine } = await startEngine(t, { clock });
  const guard = new MemoryGuard(engine, {}, {});
  guard.measure = fault;
  clock.advance(10_000);
  t.true(engine.driver.exceptions.count > 1);
});

for (const workers of [1, 2]) {
  test(`${workers} worker(s) outlive what nothing catches, and count it`, async (t) => {
    const origin = await startOrigin(t);
    const planted = `process.on('SIGUSR2', () => {
      Promise.reject(new Error('in a promise'));
      throw new Error('in a callback');
    });
    console.error('armed ' + process.pid + ' ' + process.argv[2]);`;
    const env = { NODE_OPTIONS: `--require ${scratchFile(t, planted, 'planted.cjs')}` };
    const config = scratchFile(t, simpleYaml(origin.address));
    const sidecar = await startSidecar(t, ['--config', config, '--workers', `${workers}`], env);
    await sidecar.ready();
    const [, pid] = await sidecar.printed(workers === 1 ? /armed (\d+) run/ : /armed (\d+) worker/);
    process.kill(Number(pid), 'SIGUSR2');
    await sidecar.printed(/internal error: Error: in a callback/);
    await sidecar.printed(/internal error: Error: in a promise/);
    const { body } = await sidecar.admin('/metrics');
    t.regex(body, /^pillion_exceptions_total 2$/m);
    t.notRegex(body, /^pillion_workers_restarts_total [^0]/m);
    t.is((await send(await sidecar.portOf('in'))).status, 200);
  });
}
