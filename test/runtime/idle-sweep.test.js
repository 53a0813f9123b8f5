// A response that waits for HTTP/2's credit keeps its connection from being closed as idle.
import { MemoryGuard } from '#sidecar/runtime/memory/guard.js';
import { startProxy, testOnEachDriver } from '#support/engine.js';
import { FramePeer, GET_FIELDS, uint32s } from '#support/h2.js';
import { ManualClock } from '#support/manual-clock.js';
import { startOrigin } from '#support/origin.js';
import { until } from '#support/wire.js';

const STREAM_WINDOW = 4;
const HEAP = { limit: Infinity, used: () => 0, spare: () => 0, fit() {}, collect() {} };

const SWEEPS = {
  'the memory guard': (engine) =>
    new MemoryGuard(engine, { limit: () => 1e9, used: () => 8.2e8 }, HEAP),
  'a stop': (engine) => void engine.close(20_000),
  'the keep-alive timeout': () => {},
};

for (const [name, begin] of Object.entries(SWEEPS)) {
  testOnEachDriver(`${name} waits for a response that has no credit yet`, async (t, io) => {
    const clock = new ManualClock();
    const origin = await startOrigin(t, 'whole');
    const listener = { timeouts: { keepAlive: 1000 } };
    const { engine, port } = await startProxy(t, [origin.address], { io, clock, listener });
    const client = FramePeer.connect(t, port);
    client.send('SETTINGS', 0, 0, Buffer.from([0, STREAM_WINDOW, 0, 0, 0, 0]));
    await client.headers(1, GET_FIELDS).next('HEADERS');
    const [connection] = engine.listeners.ports.connections();
    await until(() => connection.streams.length === 0);
    begin(engine);
    await client.sync();
    clock.advance(3000);
    const data = await client.send('WINDOW_UPDATE', 0, 1, uint32s(100)).next('DATA');
    t.is(data?.payload.toString(), 'whole');
    client.socket.destroy();
  });
}
