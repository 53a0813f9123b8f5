// The first part of a stop: inbound listeners drain, while outbound ones serve the application.
import type { Engine } from './engine.js';

/** An application that is stopping may pause between its last calls. */
const OUTBOUND_QUIET = 1000;
/** Counters are looked at, so that no request pays for being waited on. */
const LOOK_EVERY = 20;

/** Resolves to true once the application is done, or to false at the clock's time `deadline`. */
export function drainInbound(engine: Engine, deadline: number): Promise<boolean> {
  const { clock, listeners, shared } = engine;
  let quietSince = clock.tick();
  let begunBefore = -1;
  return new Promise((resolve) => {
    const look = (): void => {
      listeners.closeInbound();
      let busy = false;
      // Those of deleted listeners count as inbound.
      let inbound = shared.connections;
      let hasOutbound = false;
      let begun = 0;
      for (const { listener } of listeners.serving.values()) {
        const { settings, counters } = listener;
        if (settings.direction !== 'outbound') continue;
        hasOutbound = true;
        busy ||= counters.activeStreams > 0;
        begun += counters.streams;
        inbound -= counters.activeConnections;
      }
      busy ||= inbound > 0;
      if (busy || begun !== begunBefore) quietSince = clock.now;
      begunBefore = begun;
      if (!busy && (!hasOutbound || clock.now - quietSince >= OUTBOUND_QUIET)) resolve(true);
      else if (clock.now >= deadline) resolve(false);
      else clock.after(Math.min(LOOK_EVERY, deadline - clock.now), look);
    };
    look();
  });
}
