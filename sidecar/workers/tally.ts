// One Counters object on its way from a worker to the main process, and the filters' counts likewise.
import { placesOf } from '../admin/metrics/filter-events.js';
import { TOTALS, type Counters, type Exemplar, type Timing } from '../base/counters.js';
import type { Engine } from '../runtime/engine.js';

export const TIMINGS = ['queueTime', 'connectTime', 'responseTime', 'totalTime'] as const;
export const MAXIMA = ['maxConnections', 'maxStreams', 'maxQueued'] as const;
export const GAUGES = [
  'activeConnections',
  'activeStreams',
  'connectionRate',
  'streamRate',
  'idle',
  'queued',
  'queuedForAny',
  'ejected',
] as const;

export type Gauges = Record<(typeof GAUGES)[number], number>;

export type Owner = readonly [
  kind: 'listener' | 'bind' | 'route' | 'cluster' | 'server',
  name: string,
  part: string,
];

/** Its counts are those since the last one. An owner with no tally in a report has no gauge above 0. */
export interface Tally {
  readonly owner: Owner;
  /** As `countsOf` lays them out. */
  readonly counts: readonly number[];
  readonly failures: readonly (readonly [string, number])[];
  readonly gauges: Gauges;
  readonly maxima: readonly number[];
  readonly timings: readonly Pick<Timing, 'mean' | 'max'>[];
  /** Milliseconds since its last stream began; -1 if there was none. */
  readonly quietFor: number;
  readonly exemplars: readonly (Exemplar | undefined)[];
}

export function countsOf(counters: Counters, ejections: number): number[] {
  const { durationSum, responses, durations, grpcStatuses } = counters;
  const totals = TOTALS.map((total) => counters[total]);
  return totals.concat(durationSum, ejections, responses, durations, grpcStatuses ?? []);
}

export function addCounts(counters: Counters, counts: readonly number[]): void {
  const { responses, durations, ofWorkers } = counters;
  let at = 0;
  for (const total of TOTALS) counters[total] += counts[at++];
  counters.durationSum += counts[at++];
  if (ofWorkers !== null) ofWorkers.ejections += counts[at];
  at++;
  for (const list of [responses, durations])
    for (let index = 0; index < list.length; index++) list[index] += counts[at++];
  if (at === counts.length) return;
  const statuses = (counters.grpcStatuses ??= new Array<number>(counts.length - at).fill(0));
  for (let index = 0; index < statuses.length; index++) statuses[index] += counts[at++];
}

/** The counts of each filter, under a key that is the same in every process. */
export function* filterEventsOf({
  shared,
  listeners,
  clusters,
}: Engine): Generator<[filterKey: string, events: Record<string, number>]> {
  const serving = [...listeners.serving.values()].map(({ listener }) => listener);
  for (const [where, filters] of placesOf(shared.filters, serving, [
    ...clusters.running.values(),
  ])) {
    for (const { name, events } of filters)
      if (events !== undefined) yield [JSON.stringify([where, name]), events];
  }
}
