import { createHash, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, linkSync } from 'node:fs';
import net from 'node:net';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { startProxy, testOnEachDriver } from '#support/engine.js';
import { scratchFolder } from '#support/files.js';
import { listen, send, startOrigin } from '#support/origin.js';
import { startScripted, until } from '#support/wire.js';

const tcp = { listener: { mode: 'tcp' } };
const bindTo = (address) => ({ binds: [{ address }] });
// Left to itself, the iterator would destroy a socket that is still writing.
const readAll = (socket) => buffer(socket.iterator({ destroyOnReturn: false }));
const digest = (bytes) => createHash('sha256').update(bytes).digest('hex');

testOnEachDriver(
  'a TCP server that speaks first is heard at once, and a half-close is passed on',
  async (t, io) => {
    const { connect, accept, engine } = await startScripted(t, io, tcp);
    const client = connect();
    const server = await accept();
    server.socket.end('220 ready');
    t.is(await client.rest(), '220 ready');
    client.socket.end('QUIT');
    t.deepEqual([await server.rest(), server.ending], ['QUIT', 'FIN']);
    await engine.driver.whenEmpty();
  },
);

testOnEachDriver('a TCP session is cut only by silence in both directions', async (t, io) => {
  const { connect, accept, clock } = await startScripted(t, io, {
    ...tcp,
    cluster: { timeouts: { tunnel: 1000 } },
  });
  const client = connect();
  const server = await accept();
  for (let i = 0; i < 3; i++) {
    server.write('tick');
    await client.through('tick');
    clock.advance(999);
  }
  clock.advance(1);
  t.deepEqual([await client.rest(), client.ending], ['', 'ECONNRESET']);
});

for (const mode of ['tcp', 'http']) {
  testOnEachDriver(
    `with both sides of ${mode} blocked nothing runs, and later every byte precedes the FIN`,
    async (t, io) => {
      const payload = randomBytes(32 << 20);
      const length = `content-length: ${payload.length}\r\nconnection: close\r\n\r\n`;
      const origin = await listen(t, net.createServer({ allowHalfOpen: true }));
      const { engine, port } = await startProxy(t, [origin.address], {
        io,
        listener: { mode, timeouts: { halfClose: 0 } },
      });
      const client = net.connect({ host: '127.0.0.1', port, allowHalfOpen: true });
      client.write(`PUT / HTTP/1.1\r\nhost: a\r\n${length}`);
      client.end(payload);
      const [server] = await once(origin.server, 'connection');
      server.write(`HTTP/1.1 200 OK\r\n${length}`);
      server.write(payload);

      const { driver } = engine;
      let [round, quietTurns] = [-1, 0];
      await until(() => {
        quietTurns = driver.round === round ? quietTurns + 1 : 0;
        round = driver.round;
        return quietTurns > 1000 && [...driver.sockets].every((socket) => socket.blocked);
      });
      t.true(client.writableLength > 0 && server.writableLength > 0, 'the senders are held back');

      if (mode === 'tcp') server.end();
      for (const received of await Promise.all([client, server].map(readAll))) {
        t.is(digest(received.subarray(received.indexOf('\r\n\r\n') + 4)), digest(payload));
      }
    },
  );
}

testOnEachDriver('serves and reaches IPv6', async (t, io) => {
  const origin = await startOrigin(t, 'six', { host: '::1', port: 0 });
  const { port } = await startProxy(t, [origin.address], { io, listener: bindTo('[::1]:0') });
  t.is((await send(port, { host: '::1' })).body, 'six');
});

testOnEachDriver('serves and reaches host names', async (t, io) => {
  const origin = await startOrigin(t, 'named');
  const { port } = await startProxy(t, [`localhost:${origin.port}`], {
    io,
    listener: bindTo('localhost:0'),
  });
  t.is((await send(port)).body, 'named');
});

testOnEachDriver(
  'serves and reaches Unix sockets, and replaces only an abandoned one',
  async (t, io) => {
    const [live, path] = ['origin.sock', 'in.sock'].map((name) => join(scratchFolder(t), name));
    const dead = await listen(t, net.createServer(), { path: `${path}.0` });
    linkSync(`${path}.0`, path);
    dead.stop();
    const origin = await startOrigin(t, 'unix', { path: live });
    await t.throwsAsync(startProxy(t, [origin.address], { io, listener: bindTo(origin.address) }), {
      message: /in use/,
    });
    const { engine } = await startProxy(t, [origin.address], {
      io,
      listener: bindTo(`unix:${path}`),
    });
    t.is((await send(0, { socketPath: path })).body, 'unix');
    await engine.close();
    t.false(existsSync(path));
  },
);

if (process.platform === 'linux') {
  testOnEachDriver('serves and reaches abstract sockets', async (t, io) => {
    const name = `unix:@pillion-${randomBytes(8).toString('hex')}`;
    await startProxy(t, [(await startOrigin(t, 'abstract')).address], {
      io,
      listener: bindTo(name),
    });
    const { port } = await startProxy(t, [name], { io });
    t.is((await send(port)).body, 'abstract');
  });
}
