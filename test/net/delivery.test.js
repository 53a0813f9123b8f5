// Bytes that are queued get delivered, and a reply that was sent is read, however a connection ends.
import { once } from 'node:events';
import net from 'node:net';
import { buffer } from 'node:stream/consumers';
import tls from 'node:tls';
import test from 'ava';
import { NO_HANDLER } from '#sidecar/net/socket.js';
import { DRIVERS, startEngine, testOnEachDriver } from '#support/engine.js';
import { SITE, TRUST } from '#support/h3.js';
import { ManualClock } from '#support/manual-clock.js';
import { listen } from '#support/origin.js';
import { asOptions } from '#support/pki.js';
import { GET, Peer, until } from '#support/wire.js';

const PIECE = Buffer.alloc(16 * 1024, 'x');
const nextTurn = () => new Promise(setImmediate);

/** One of an engine's sockets to a server, under a handler that notes what it hears. */
async function openToServer(t, io, secure) {
  const clock = new ManualClock();
  const options = { ...asOptions(SITE), allowHalfOpen: true };
  const origin = await listen(t, (secure ? tls : net).createServer(options));
  const { engine, push, portOf } = await startEngine(t, { io, clock });
  await push({
    secrets: [TRUST],
    clusters: [{ name: 'app', transport: { tls: secure ? { ca: 'ca' } : undefined } }],
    servers: [{ name: 'app/s0', address: origin.address }],
    listeners: [{ name: 'in', binds: [{ address: '127.0.0.1:0' }], defaultCluster: 'app' }],
  });
  const client = new Peer(net.connect(portOf('in'), '127.0.0.1')).write(GET);
  t.teardown(() => client.socket.destroy());
  const [server] = await once(origin.server, secure ? 'secureConnection' : 'connection');
  await once(
    server.on('error', () => {}),
    'data',
  );
  const socket = [...engine.driver.sockets].find(({ remote }) => remote.port === origin.port);
  const heard = { text: '', endings: [] };
  socket.handler = {
    ...NO_HANDLER,
    onData: (bytes, start, end) => (heard.text += bytes.toString('latin1', start, end)),
    onEnd: () => heard.endings.push('FIN'),
    onError: () => heard.endings.push('error'),
  };
  return { engine, clock, socket, server, heard, plain: [...origin.sockets][0] };
}

for (const secure of [false, true]) {
  const over = secure ? 'TLS' : 'plain text';

  testOnEachDriver(
    `a reply in ${over} is read whole although a write has failed`,
    async (t, io) => {
      const { socket, server, heard } = await openToServer(t, io, secure);
      // Once a paused socket holds some input it reads no more, so the rest stays in the kernel.
      socket.pause();
      server.write('too ');
      await until(() => socket.held !== null);
      await once(server.end('big'), 'finish');
      await once(server.destroy(), 'close');
      await until(() => {
        socket.writeText('upload');
        return socket.writeError !== '';
      });
      socket.resume();
      await until(() => heard.endings.includes('error'));
      t.deepEqual(heard, { text: 'too big', endings: ['FIN', 'error'] });
    },
  );

  testOnEachDriver(
    `a reset in ${over} that a write has met is not taken for an end`,
    async (t, io) => {
      const { socket, server, plain, heard } = await openToServer(t, io, secure);
      socket.pause();
      server.write('too ');
      await until(() => socket.held !== null);
      await once(plain.resetAndDestroy(), 'close');
      await until(() => {
        socket.writeText('upload');
        return socket.writeError !== '';
      });
      socket.resume();
      await until(() => heard.endings.includes('error'));
      t.deepEqual(heard, { text: 'too ', endings: ['error'] });
    },
  );
}

for (const ending of ['close', 'linger']) {
  testOnEachDriver(
    `after "${ending}" a socket lasts while TLS holds any of its bytes`,
    async (t, io) => {
      const { engine, clock, socket, server } = await openToServer(t, io, true);
      server.pause();
      await until(() => socket.raw.writableLength === 0);
      // Too little is left over for the socket to count as blocked.
      let sent = 0;
      while (socket.raw.writableLength === 0) {
        socket.write(PIECE, 0, PIECE.length);
        sent += PIECE.length;
        for (let turn = 0; turn < 4; turn++) await nextTurn();
      }
      t.false(socket.blocked);
      socket[ending]();
      await nextTurn();
      clock.advance(10_000);
      t.true(engine.driver.sockets.has(socket));
      t.is((await buffer(server)).length, sent);
    },
  );
}

(DRIVERS.includes('native') ? test : test.skip)(
  'a socket lingers while the kernel holds its bytes, for up to 60 s',
  async (t) => {
    const { engine, clock, socket, server } = await openToServer(t, 'native', false);
    server.pause();
    while (!socket.blocked) {
      socket.write(PIECE, 0, PIECE.length);
      await nextTurn();
    }
    // The kernel is full, and only what it has not taken is dropped.
    socket.backlog.start = socket.backlog.end;
    socket.linger();
    await nextTurn();
    clock.advance(59_999);
    t.true(engine.driver.sockets.has(socket));
    clock.advance(1);
    t.false(engine.driver.sockets.has(socket));
  },
);

testOnEachDriver(
  'a socket that is cut off first sends what this turn has written',
  async (t, io) => {
    const { socket, server } = await openToServer(t, io, false);
    const peer = new Peer(server);
    socket.writeText('go away');
    socket.cutOff();
    t.is(await peer.rest(), 'go away');
  },
);

test('on the portable driver a socket lingers while its peer goes on sending', async (t) => {
  const { engine, clock, socket, server } = await openToServer(t, 'node', false);
  socket.linger();
  await once(server, 'end');
  server.write('credit');
  await until(() => socket.heardLately);
  clock.advance(9999);
  t.true(engine.driver.sockets.has(socket));
  clock.advance(1);
  t.false(engine.driver.sockets.has(socket));
});
