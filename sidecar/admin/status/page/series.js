// Turns the totals of successive polls into rates and latency quantiles.
/** @import { Traffic } from '../shapes.js' */

/** @typedef {Record<'rate' | 'errors' | 'p50' | 'p99', number | null>} Point */

const POINTS = 120;
/** A point is worked out over this many polls, since one second has too few requests for a p99. */
const WINDOW = 4;

/** @type {Point} */
const UNKNOWN = { rate: null, errors: null, p50: null, p99: null };

/**
 * Interpolates within a bucket. What lies beyond the last bound is given as that bound.
 * @type {(buckets: number[], bounds: readonly number[], fraction: number) => number | null}
 */
function quantile(buckets, bounds, fraction) {
  let rank = fraction * buckets.reduce((sum, size) => sum + size, 0);
  if (rank === 0) return null;
  for (const [index, upper] of bounds.entries()) {
    const lower = bounds[index - 1] ?? 0;
    if (rank <= buckets[index]) return lower + ((upper - lower) * rank) / buckets[index];
    rank -= buckets[index];
  }
  return bounds[bounds.length - 1];
}

export class Series {
  /** @type {Point[]} */
  points = [];
  /** @type {{ time: number, traffic: Traffic }[]} */
  #polls = [];

  get latest() {
    return this.points.at(-1) ?? UNKNOWN;
  }

  /** @param {number} time @param {Traffic} traffic @param {readonly number[]} bounds */
  add(time, traffic, bounds) {
    const last = this.#polls.at(-1);
    // The sidecar has restarted, or the resource was replaced.
    if (last && (time <= last.time || traffic.streams < last.traffic.streams)) this.#polls = [];
    const [first] = this.#polls;
    this.#polls = [...this.#polls, { time, traffic }].slice(-WINDOW);
    if (first === undefined) return;
    const buckets = traffic.durations.map((size, index) => size - first.traffic.durations[index]);
    const ended = buckets.reduce((sum, size) => sum + size, 0);
    const point = {
      rate: ((traffic.streams - first.traffic.streams) * 1000) / (time - first.time),
      errors: ended > 0 ? (traffic.serverErrors - first.traffic.serverErrors) / ended : null,
      p50: quantile(buckets, bounds, 0.5),
      p99: quantile(buckets, bounds, 0.99),
    };
    this.points = [...this.points, point].slice(-POINTS);
  }
}
