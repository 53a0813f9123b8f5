// TCP sessions that the proxy answers by itself.
import { randomBytes } from 'node:crypto';
import net from 'node:net';
import { buffer } from 'node:stream/consumers';
import test from 'ava';
import { startEngine } from '#support/engine.js';

async function connect(t, tcpService) {
  const proxy = await startEngine(t);
  const binds = [{ address: '127.0.0.1:0' }];
  await proxy.push({ listeners: [{ name: 'in', mode: 'tcp', binds, filters: [{ tcpService }] }] });
  return net.connect(proxy.portOf('in'), '127.0.0.1');
}

test('a fixed text is sent at once, and ends the session', async (t) => {
  t.is(String(await buffer(await connect(t, { text: 'café\r\n' }))), 'café\r\n');
});

test('an echo gives back more than fits in the buffers, unchanged', async (t) => {
  const sent = randomBytes(16 << 20);
  const socket = await connect(t, { echo: true });
  t.true(sent.equals(await buffer(socket.end(sent))));
});
