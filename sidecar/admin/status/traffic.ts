// Reads counters for the status page. Those that do not exist yet are not made.
import { DURATION_BOUNDS, type Counters } from '../../base/counters.js';
import type { Traffic } from './shapes.js';

export function trafficOf(...all: readonly (Counters | null | undefined)[]): Traffic {
  const durations = new Array<number>(DURATION_BOUNDS.length + 1).fill(0);
  const failures: Record<string, number> = {};
  const sum = { streams: 0, active: 0, serverErrors: 0, durations, failures };
  for (const counters of all) {
    if (!counters) continue;
    sum.streams += counters.streams;
    sum.active += counters.activeStreams;
    sum.serverErrors += counters.responses[5];
    for (const [bucket, count] of counters.durations.entries()) durations[bucket] += count;
    for (const [kind, count] of counters.failures ?? [])
      failures[kind] = (failures[kind] ?? 0) + count;
  }
  return sum;
}

/** Streams of the last second and in flight. Among the idle, the one last used is ahead. */
export function busyness(counters: Counters | null | undefined, now: number): number {
  if (!counters || counters.lastStreamAt < 0) return 0;
  const recency = 1 / (2 + Math.max(0, now - counters.lastStreamAt) / 1000);
  return counters.streamRate.read(now) + counters.activeStreams + recency;
}
