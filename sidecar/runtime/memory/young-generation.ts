// Lets V8's young generation grow only under heavy traffic.
//
// V8 doubles it, up to 32 MB resident, whenever enough has survived in all, so in time at any load. That
// saves a few percent of CPU at tens of thousands of requests a second, and nothing at a thousand.
import { setFlagsFromString } from 'node:v8';
import type { Shared } from '../../stream/listener.js';

const PERIOD = 1000;
const HEAVY_STREAMS = 5000;

/** Call it after the start: with a changed flag, Node compiles its own modules without their cache. */
export function restrainYoungGeneration(shared: Shared): void {
  let seen = shared.streams;
  let factor = 0;
  const review = (): void => {
    const wanted = shared.streams - seen > HEAVY_STREAMS ? 2 : 1;
    seen = shared.streams;
    if (wanted !== factor) setFlagsFromString(`--semi-space-growth-factor=${(factor = wanted)}`);
  };
  review();
  setInterval(review, PERIOD).unref();
}
