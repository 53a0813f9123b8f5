import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import test from 'ava';
import { startQuicListener, startQuicSender } from '#support/h3.js';
import { ManualClock } from '#support/manual-clock.js';
import { send, startOrigin } from '#support/origin.js';
import { until } from '#support/wire.js';

/** A NAT for datagrams. It drops those of the flows that it has been told to forget. */
async function startNat(t, port) {
  const near = createSocket('udp4').bind(0, '127.0.0.1');
  const flows = new Map();
  t.teardown(() => [near, ...flows.values()].forEach((socket) => socket.close()));
  const forgotten = new Set();
  near.on('message', (bytes, from) => {
    if (forgotten.has(from.port)) return;
    if (!flows.has(from.port)) {
      const back = (reply) => forgotten.has(from.port) || near.send(reply, from.port, from.address);
      flows.set(from.port, createSocket('udp4').on('message', back));
    }
    flows.get(from.port).send(bytes, port, '127.0.0.1');
  });
  await once(near, 'listening');
  const forget = () => flows.forEach((_, flow) => forgotten.add(flow));
  return { port: near.address().port, flows, forget };
}

test('after a timeout, a lost HTTP/3 connection is not used', async (t) => {
  const origin = await startOrigin(t, 'ok');
  const nat = await startNat(t, (await startQuicListener(t, origin.address)).port);
  const clock = new ManualClock();
  const cluster = { retry: { retries: 0 }, timeouts: { server: 500 } };
  const { port, engine } = await startQuicSender(t, nat.port, { clock, cluster });
  t.is((await send(port)).body, 'ok');
  nat.forget();
  const reply = send(port);
  await until(() => engine.clusters.running.get('app').inFlight === 1);
  clock.advance(500);
  t.is((await reply).status, 504);
  t.is((await send(port)).body, 'ok');
  t.is(nat.flows.size, 2);
});
