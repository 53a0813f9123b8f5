// Adds one worker's reports to the main process's own counters, where every reader finds them. So a
// total stays when the worker ends.
import { MetricsReader } from '../../admin/metrics/reader.js';
import type { SidecarView } from '../../admin/sidecar-view.js';
import { Counters } from '../../base/counters.js';
import { forgetOldRoutes } from '../../stream/accounting.js';
import { countersOfBind } from '../../stream/bind-counters.js';
import { SeriesTable } from '../../base/series.js';
import type { Report, Totals } from '../protocol.js';
import {
  addCounts,
  filterEventsOf,
  GAUGES,
  MAXIMA,
  TIMINGS,
  type Gauges,
  type Owner,
  type Tally,
} from '../tally.js';

/** What the ledgers of all workers, past and present, add to. */
export class Sums {
  cpuSeconds = 0;
  /** It stands among the log outputs, for those of the workers. */
  readonly lines = { dropped: 0, write: (): void => {}, flush: async (): Promise<void> => {} };
  readonly gauges = new WeakMap<Counters, Gauges>();
}

export class Ledger {
  residentBytes = 0;
  private connections = 0;
  /** Its part of each gauge, by the last report. */
  private parts = new Map<Counters, Gauges>();

  constructor(
    private readonly sidecar: SidecarView,
    private readonly sums: Sums,
  ) {}

  enter({ totals, connections, residentBytes, tallies, series, events, traces }: Report): void {
    const { engine, telemetry } = this.sidecar;
    engine.clock.tick();
    this.clearGauges();
    this.residentBytes = residentBytes;
    engine.shared.connections += this.connections = connections;
    this.addTotals(totals);
    for (const tally of tallies) this.addTally(tally);
    for (const change of series) SeriesTable.of(engine.shared).addChange(change);
    if (events.size > 0) this.addEvents(new Map(events));
    for (const trace of traces) telemetry?.recent.add(trace);
  }

  clearGauges(): void {
    this.sidecar.engine.shared.connections -= this.connections;
    this.connections = this.residentBytes = 0;
    for (const [counters, gauges] of this.parts) this.shift(counters, gauges, -1);
    this.parts = new Map();
  }

  private addTotals(totals: Totals): void {
    const { engine, telemetry } = this.sidecar;
    engine.shared.streams += totals.streams;
    engine.driver.exceptions.count += totals.exceptions;
    this.sums.cpuSeconds += totals.cpuSeconds;
    this.sums.lines.dropped += totals.linesDropped;
    if (telemetry !== null) {
      telemetry.exported += totals.spansExported;
      telemetry.dropped += totals.spansDropped;
    }
    if (totals.recordsExported + totals.recordsDropped === 0) return;
    const records = MetricsReader.of(this.sidecar).deliveries.find(
      ({ signal }) => signal === 'logs',
    );
    if (records === undefined) return;
    records.exported += totals.recordsExported;
    records.dropped += totals.recordsDropped;
  }

  private countersOf([kind, name, part]: Owner): Counters | undefined {
    const { listeners, clusters } = this.sidecar.engine.shared;
    if (kind === 'cluster') return clusters.get(name)?.liveCounters;
    if (kind === 'server') return clusters.get(name)?.servers.get(part)?.liveCounters;
    const listener = listeners.get(name)?.listener;
    if (kind === 'listener' || listener === undefined) return listener?.counters;
    if (kind === 'bind') return countersOfBind(listener, Number(part));
    if (!listener.routeCounters.has(part)) {
      if (listener.routeCounters.size >= 2 * listener.settings.router.routes.length)
        forgetOldRoutes(listener);
      listener.routeCounters.set(part, new Counters());
    }
    return listener.routeCounters.get(part);
  }

  private addTally({
    owner,
    counts,
    failures,
    gauges,
    maxima,
    timings,
    quietFor,
    exemplars,
  }: Tally): void {
    const counters = this.countersOf(owner);
    if (counters === undefined) return;
    this.parts.set(counters, gauges);
    this.shift(counters, gauges, 1);
    const { streams } = counters;
    addCounts(counters, counts);
    for (const [kind, count] of failures)
      (counters.failures ??= new Map()).set(kind, (counters.failures.get(kind) ?? 0) + count);
    MAXIMA.forEach((name, at) => (counters[name] = Math.max(counters[name], maxima[at])));
    TIMINGS.forEach((name, at) => counters[name].merge(timings[at], counters.streams - streams));
    counters.maxConnections = Math.max(counters.maxConnections, counters.activeConnections);
    counters.maxStreams = Math.max(counters.maxStreams, counters.activeStreams);
    const { now } = this.sidecar.engine.clock;
    if (quietFor >= 0) counters.lastStreamAt = Math.max(counters.lastStreamAt, now - quietFor);
    for (const exemplar of exemplars) if (exemplar) counters.keepExemplar(exemplar);
  }

  private shift(counters: Counters, part: Gauges, sign: 1 | -1): void {
    const sum =
      this.sums.gauges.get(counters) ??
      (Object.fromEntries(GAUGES.map((name) => [name, 0])) as Gauges);
    this.sums.gauges.set(counters, sum);
    for (const name of GAUGES) sum[name] += sign * part[name];
    const { now } = this.sidecar.engine.clock;
    counters.activeConnections += sign * part.activeConnections;
    counters.activeStreams += sign * part.activeStreams;
    counters.connectionRate.set(sum.connectionRate, now);
    counters.streamRate.set(sum.streamRate, now);
    const { idle, queued, queuedForAny, ejected } = sum;
    const ejections = counters.ofWorkers?.ejections ?? 0;
    counters.ofWorkers = { idle, queued, queuedForAny, ejected, ejections };
  }

  private addEvents(counted: Map<string, Record<string, number>>): void {
    for (const [key, events] of filterEventsOf(this.sidecar.engine)) {
      for (const [event, count] of Object.entries(counted.get(key) ?? {}))
        events[event] = (events[event] ?? 0) + count;
      counted.delete(key);
    }
  }
}
