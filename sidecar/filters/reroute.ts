// Has the route chosen again after one of its filters has edited the request.
import { Verdict } from '../stream/filter.js';
import type { Stream } from '../stream/stream.js';

/** The verdict of the filter that has the request. A pause ends by itself. */
export function rerouted(stream: Stream): Verdict {
  if (!stream.reviewRoute()) return Verdict.Continue;
  // Only a pause that has taken effect makes the stream start again from routing.
  setImmediate(() => stream.guard(() => stream.resume()));
  return Verdict.Pause;
}
