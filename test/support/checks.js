// Runs the checks of one server, one at a time, on a clock that the test moves.
import net from 'node:net';
import { startProxy } from '#support/engine.js';
import { ManualClock } from '#support/manual-clock.js';
import { listen } from '#support/origin.js';
import { until } from '#support/wire.js';

/** A server that calls `serve` with each socket. */
export function startRaw(t, serve) {
  return listen(
    t,
    net.createServer((socket) => serve(socket.resume())),
  );
}

/** `cluster` has the check or the agent. `next` runs one of them to its verdict, and returns its view. */
export async function startChecked(t, address, cluster, options) {
  const clock = new ManualClock();
  const proxy = await startProxy(t, [address], { cluster, clock, ...options });
  const server = proxy.engine.clusters.running.get('app').servers.get('s0');
  const view = () => server.health.check ?? server.health.agent;
  const begin = () => {
    for (let waited = 0; !view().running; waited += 10) {
      if (waited > 60_000) throw new Error('no check has begun');
      clock.advance(10);
    }
  };
  const next = async () => {
    begin();
    await until(() => !view().running);
    return view();
  };
  return { ...proxy, clock, server, begin, next };
}
