// A QUIC client whose hello takes two datagrams, which a test can repeat or pad.
import { randomBytes } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { loadQuiche } from '#sidecar/net/quic/library.js';
import { QuicSocket } from '#sidecar/net/quic/socket.js';
import { startEngine } from './engine.js';

/** `change` gives what to send in place of the two. Resolves to whether the handshake succeeds. */
export async function greetInTwo(t, port, change) {
  const { engine } = await startEngine(t);
  const udp = createSocket('udp4');
  t.teardown(() => udp.close());
  udp.connect(port, '127.0.0.1');
  await once(udp, 'connect');
  const local = { family: 'ipv4', host: '127.0.0.1', port: udp.address().port };
  const remote = { ...local, port };
  const { Config, Connection } = loadQuiche();
  const config = Config.withBoringSslCtx(false, false, null, null, null);
  const filler = Array.from({ length: 5 }, () => 'x'.repeat(255));
  config.setApplicationProtos(['h3', ...filler]);
  config.setInitialMaxStreamsUni(3);
  const connection = Connection.connect(null, randomBytes(16), local, remote, config);

  // The hello counts from the server's Retry on.
  let stage = 'unproved';
  const hello = [];
  const send = (datagram) => {
    if (stage === 'ended') return;
    if (stage !== 'greeting') return udp.send(datagram);
    if (hello.push(Buffer.from(datagram)) < 2) return;
    stage = 'greeted';
    for (const one of change(...hello)) udp.send(one);
  };
  const succeeded = await new Promise((resolve) => {
    const outcomes = { onEstablished: () => resolve(true), onReleased: () => resolve(false) };
    const socket = new QuicSocket(engine.driver, connection, { remote, local, send, ...outcomes });
    udp.on('message', (datagram) => {
      if (stage === 'unproved') stage = 'greeting';
      socket.takeDatagram(datagram, remote, local);
    });
    socket.wake();
  });
  stage = 'ended';
  return succeeded;
}
