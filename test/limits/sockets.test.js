// Limits that only a stopped clock or a look inside can show, tried in the test's own process.
import net from 'node:net';
import test from 'ava';
import { times } from '#support/capped.js';
import { startEngine, testOnEachDriver } from '#support/engine.js';
import { ManualClock } from '#support/manual-clock.js';
import { listen } from '#support/origin.js';
import { connect, eventually, startMember } from '#support/peers.js';
import { startScripted, until } from '#support/wire.js';

const KIB = 1024;
const nextTurn = () => new Promise(setImmediate);

/** One of the engine's sockets, whose other end reads nothing. */
async function startUnread(t, io) {
  const { engine, clock, origin, accept } = await startScripted(t, io);
  const heard = [];
  const events = ['onConnect', 'onData', 'onEnd', 'onBlocked', 'onDrain', 'onError'];
  const handler = Object.fromEntries(events.map((name) => [name, () => heard.push(name)]));
  const socket = engine.driver.connect(
    { family: 'ipv4', host: '127.0.0.1', port: origin.port },
    handler,
  );
  const reader = await accept();
  reader.socket.pause();
  await until(() => heard.pop() === 'onConnect');
  const write = (size) => socket.write(Buffer.alloc(size), 0, size);
  return { engine, clock, socket, reader, heard, write };
}

testOnEachDriver('a socket pauses its sender past 128 KiB', async (t, io) => {
  const { heard, write, reader } = await startUnread(t, io);
  write(128 * KIB);
  t.deepEqual(heard, []);
  write(1);
  t.deepEqual(heard, ['onBlocked']);
  reader.socket.resume();
  await until(() => heard.includes('onDrain'));
});

testOnEachDriver("a closed socket's last writes have 60 s", async (t, io) => {
  const { engine, clock, socket, reader, write } = await startUnread(t, io);
  // More than the kernel takes.
  write(64 * KIB * KIB);
  socket.close();
  await until(() => socket.closeTimer !== null);
  clock.advance(59_999);
  t.true(engine.driver.sockets.has(socket));
  clock.advance(1);
  t.false(engine.driver.sockets.has(socket));
  // Behind unread bytes a reset can look like an end to a reader, but never to a writer.
  await until(() => reader.write('x').ending !== null);
  t.regex(reader.ending, /ECONNRESET|EPIPE/);
});

test('32 commands of checks run at once, and the next when one has ended', async (t) => {
  const clock = new ManualClock();
  const { address } = await listen(t, net.createServer());
  const command = { program: '/bin/sleep', args: ['60'] };
  const { engine, push } = await startEngine(t, { clock, commandFolders: ['/bin'] });
  const check = { command, interval: 1000, timeout: 10_000 };
  await push({
    clusters: [{ name: 'app', check }],
    servers: times(33, (at) => ({ name: `app/s${at}`, address })),
  });
  const servers = [...engine.clusters.running.get('app').servers.values()];
  clock.advance(5000);
  const waiting = servers.filter(({ health }) => !health.check.running);
  t.is(waiting.length, 1);
  clock.advance(7000);
  t.true(waiting[0].health.check.running);
});

test('about 200 KiB wait for a slow peer, which later gets the latest state', async (t) => {
  const clock = new ManualClock();
  const tables = [{ keyLength: 1024, size: 1000, store: ['gpc0'] }];
  const start = (name) => startMember(t, name, tables, { clock });
  const [a, b] = [await start('a'), await start('b')];
  const advanceUntil = (condition) =>
    eventually(() => {
      clock.advance(1);
      return condition();
    });
  let connected = false;
  void connect(a, b).then(() => (connected = true));
  await advanceUntil(() => connected);
  const socketOf = ({ group }) => [...group.peers.values()][0].session.socket;
  const keys = times(1000, (at) => String(at).padEnd(1024, 'k'));
  const socket = socketOf(a);
  const unsent = () => socket.chainLength ?? socket.socket.writableLength;
  socketOf(b).pause();
  let round = 0;
  for (let stuck = 0; stuck < 5; stuck = socket.blocked ? stuck + 1 : 0) {
    round++;
    for (const key of keys) a.set(key, 'gpc0', round);
    for (let turn = 0; turn < 20; turn++) {
      clock.advance(1);
      await nextTurn();
      t.true(unsent() <= 200 * KIB, `${unsent()}`);
    }
  }
  socketOf(b).resume();
  await advanceUntil(() => keys.every((key) => b.get(key, 'gpc0') === round));
});
