// A listener that hands connections to those that bind no port.
import test from 'ava';
import { startUnderAgent } from '#support/envoy-plane.js';
import { listener, manager } from '#support/envoy.js';

const EMPTY = manager({ route_config: {} });

test('a response with many listeners gives each of them its hand-off', async (t) => {
  const { push, engine } = await startUnderAgent(t);
  const ports = Array.from({ length: 50 }, (_, index) => 1000 + index);
  const virtual = ports.map((port) => ({
    ...listener(`v${port}`, port, EMPTY),
    bind_to_port: false,
  }));
  const entrance = { ...listener('all', 0, EMPTY), use_original_dst: true };
  const handedOff = () =>
    engine.store.get('listener', 'all').spec.chains.flatMap((one) => one.destinationPorts);
  t.is(await push('listeners', [entrance, ...virtual]), '');
  t.deepEqual(handedOff(), ports);
  t.is(await push('listeners', [], ['v1000']), '');
  t.deepEqual(handedOff(), ports.slice(1));
});
