// The tests that every source of a body in memory must pass.
import test from 'ava';
import { testOnEachDriver } from './engine.js';
import { askH2, connectH2, FramePeer, GET_FIELDS, uint32s } from './h2.js';
import { send } from './origin.js';
import { until } from './wire.js';

export const BODY = Array.from({ length: 100_000 }, (_, index) => `${index},`).join('');
/** The stream's window, and the slice that crosses it. */
const MOST_AHEAD = 65_535 + 16_384;
export const HOST = { headers: { host: 'a' } };

/** Counts what the latest stream gives to its client's mux. */
function meter() {
  const filter = {
    name: 'meter',
    given: 0,
    attach({ downstream }) {
      const data = downstream.data.bind(downstream);
      filter.given = 0;
      downstream.data = (buffer, start, end) => {
        filter.given += end - start;
        data(buffer, start, end);
      };
      return null;
    },
  };
  return filter;
}

/** `start` gives a proxy whose listener "in" answers with BODY. */
export function testOwnBody(title, start) {
  testOnEachDriver(`${title} waits for the client's window, and comes whole`, async (t, io) => {
    const counted = meter();
    const { port } = await start(t, { io, filters: [counted] });
    const peer = FramePeer.connect(t, port).headers(1, GET_FIELDS);
    await peer.next('DATA');
    await peer.sync();
    t.true(counted.given <= MOST_AHEAD, `${counted.given} bytes are given`);
    t.true((await askH2(connectH2(t, port), { ':authority': 'a' })).body === BODY);
    t.true((await send(port, HOST)).body === BODY);
  });

  test(`${title} ends when its client gives up`, async (t) => {
    const { port, engine } = await start(t, { filters: [] });
    const { counters } = engine.listeners.serving.get('in').listener;
    const peer = FramePeer.connect(t, port).headers(1, GET_FIELDS);
    await peer.next('DATA');
    t.is(counters.activeStreams, 1);
    peer.send('RST_STREAM', 0, 1, uint32s(8));
    await until(() => counters.activeStreams === 0);
  });
}
