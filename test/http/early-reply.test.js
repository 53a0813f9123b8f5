// A server refuses a large upload and closes. Its client gets the whole refusal.
import net from 'node:net';
import tls from 'node:tls';
import { startEngine, startProxy, testOnEachDriver } from '#support/engine.js';
import { H2C } from '#support/h2.js';
import { SITE, TRUST } from '#support/h3.js';
import { listen } from '#support/origin.js';
import { asOptions } from '#support/pki.js';
import { Peer } from '#support/wire.js';

const UPLOAD = Buffer.alloc(8_000_000);
const REFUSALS = [
  'HTTP/1.1 413 Too Large\r\ncontent-length: 7\r\nconnection: close\r\n\r\ntoo big',
  'HTTP/1.0 413 Too Large\r\n\r\ntoo big',
];

for (const secure of [false, true]) {
  testOnEachDriver(
    `a refusal in ${secure ? 'TLS' : 'plain text'} beats the failed upload`,
    async (t, io) => {
      let refusal;
      const refuse = (socket) =>
        socket
          .on('error', () => {})
          .once('data', () => socket.pause().end(refusal, () => socket.destroy()));
      const origin = await listen(t, (secure ? tls : net).createServer(asOptions(SITE), refuse));
      const inner = await startEngine(t, { io });
      await inner.push({
        secrets: [TRUST],
        clusters: [{ name: 'app', transport: { tls: secure ? { ca: 'ca' } : undefined } }],
        servers: [{ name: 'app/s0', address: origin.address }],
        listeners: [{ name: 'in', binds: [{ address: '127.0.0.1:0' }], defaultCluster: 'app' }],
      });
      const outer = await startProxy(t, [`127.0.0.1:${inner.portOf('in')}`], { io, cluster: H2C });
      for (refusal of REFUSALS) {
        for (const port of [inner.portOf('in'), outer.port]) {
          const client = new Peer(net.connect(port, '127.0.0.1'));
          client.write(`POST / HTTP/1.1\r\nhost: a\r\ncontent-length: ${UPLOAD.length}\r\n\r\n`);
          client.socket.write(UPLOAD);
          t.is(await client.status(), 413);
          await client.through(refusal === REFUSALS[0] ? 'too big' : 'too big\r\n0\r\n\r\n');
          client.socket.destroy();
        }
      }
    },
  );
}
