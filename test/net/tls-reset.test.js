import { once } from 'node:events';
import net from 'node:net';
import { Duplex } from 'node:stream';
import tls from 'node:tls';
import { startEngine, testOnEachDriver } from '#support/engine.js';
import { ManualClock } from '#support/manual-clock.js';
import { startOrigin } from '#support/origin.js';
import { Authority } from '#support/pki.js';
import { GET, until } from '#support/wire.js';

/** Sends the end of its handshake, a request and a reset at once, so the server's tickets meet the reset. */
async function askAndReset(port, ca) {
  const socket = net.connect(port, '127.0.0.1');
  const records = [];
  const carrier = new Duplex({
    read() {},
    write(chunk, _, done) {
      if (records.push(chunk) === 1) socket.write(chunk);
      done();
    },
  });
  socket.on('data', (chunk) => carrier.push(chunk));
  const client = tls.connect({
    socket: carrier,
    ca,
    servername: 'localhost',
    minVersion: 'TLSv1.3',
  });
  await once(client, 'secureConnect');
  await new Promise((resolve) => client.write(GET, resolve));
  socket.write(Buffer.concat(records.slice(1)));
  socket.resetAndDestroy();
}

testOnEachDriver('lets go of a client that resets as its handshake ends', async (t, io) => {
  const authority = await Authority.create('test');
  const { certificateChain, privateKey } = await authority.issue({ names: ['localhost'] });
  const origin = await startOrigin(t, (_, response) => response.end(Buffer.alloc(1_000_000)));
  origin.server.httpAllowHalfOpen = true;
  // With this clock, no timeout can be what ends the connection.
  const { engine, push, portOf } = await startEngine(t, { io, clock: new ManualClock() });
  const bind = { address: '127.0.0.1:0', tls: { certificates: [{ secret: 'own' }] } };
  await push({
    secrets: [{ name: 'own', certificateChain, privateKey }],
    clusters: [{ name: 'app' }],
    servers: [{ name: 'app/a', address: origin.address }],
    listeners: [{ name: 'in', binds: [bind], defaultCluster: 'app' }],
  });
  await askAndReset(portOf('in'), authority.pem);
  await until(() => engine.shared.connections === 0);
  t.deepEqual([...engine.listeners.ports.connections()], []);
});
