// Says what a worker has counted since it last said so.
import { bindCountersOf } from '../../stream/bind-counters.js';
import type { MetricsReader } from '../../admin/metrics/reader.js';
import type { SidecarView } from '../../admin/sidecar-view.js';
import type { Counters, Exemplar } from '../../base/counters.js';
import { SeriesTable } from '../../base/series.js';
import type { Trace } from '../../telemetry/traces/recent.js';
import type { Report, Totals } from '../protocol.js';
import {
  countsOf,
  filterEventsOf,
  GAUGES,
  MAXIMA,
  TIMINGS,
  type Gauges,
  type Owner,
  type Tally,
} from '../tally.js';

interface Reported {
  readonly counts: readonly number[];
  readonly failures: ReadonlyMap<string, number>;
}

type Held = Partial<Gauges> & { readonly ejections?: number };

export class Reporter {
  private readonly reported = new WeakMap<Counters, Reported>();
  private readonly reportedEvents = new WeakMap<object, Record<string, number>>();
  private readonly sent = new WeakSet<Trace | Exemplar>();
  private totals: Partial<Totals> = {};

  constructor(
    private readonly sidecar: SidecarView,
    private readonly deliveries: MetricsReader['deliveries'],
  ) {}

  /** What only a reader wants, such as traces, is left out unless `asked`. */
  report(asked: boolean): Report {
    const { engine, telemetry } = this.sidecar;
    engine.clock.tick();
    const tallies = [...this.tallies()];
    const traces = asked ? (telemetry?.recent.list() ?? []).filter((one) => this.isNew(one)) : [];
    const series = SeriesTable.of(engine.shared);
    if (asked) series.reportOngoing();
    return {
      totals: this.takeTotals(),
      connections: engine.shared.connections,
      residentBytes: process.memoryUsage.rss(),
      tallies,
      series: series.takeChanges(),
      events: asked || tallies.length > 0 ? this.takeEvents() : new Map(),
      traces: traces.reverse(),
    };
  }

  private isNew(item: Trace | Exemplar): boolean {
    return !this.sent.has(item) && Boolean(this.sent.add(item));
  }

  /** Routes and servers are looked at only where their listener or cluster has something to say. */
  private *tallies(): Generator<Tally> {
    const { listeners, clusters } = this.sidecar.engine;
    for (const [name, { listener }] of listeners.serving) {
      const own = this.tally(['listener', name, ''], listener.counters, {});
      if (own.length === 0) continue;
      yield* own;
      for (const [id, counters] of bindCountersOf(listener))
        yield* this.tally(['bind', name, String(id)], counters, {});
      for (const [route, counters] of listener.routeCounters)
        yield* this.tally(['route', name, route], counters, {});
    }
    for (const [name, cluster] of clusters.running) {
      const { counters, queue, outliers, servers } = cluster;
      if (counters === null) continue;
      const own = this.tally(['cluster', name, ''], counters, {
        queued: cluster.queued,
        queuedForAny: queue?.common.size ?? 0,
        ejected: outliers?.ejected.size ?? 0,
        ejections: outliers?.total,
      });
      if (own.length === 0) continue;
      yield* own;
      for (const server of servers.values()) {
        if (server.counters === null) continue;
        const held = { idle: server.idleConnections, queued: server.queue?.size ?? 0 };
        yield* this.tally(['server', name, server.name], server.counters, held);
      }
    }
  }

  /** None if there is nothing to say. */
  private tally(owner: Owner, counters: Counters, { ejections = 0, ...held }: Held): Tally[] {
    const { now } = this.sidecar.engine.clock;
    const before = this.reported.get(counters);
    const all = countsOf(counters, ejections);
    const counts = all.map((count, at) => count - (before?.counts[at] ?? 0));
    const failures = [...(counters.failures ?? [])]
      .map(([kind, count]) => [kind, count - (before?.failures.get(kind) ?? 0)] as const)
      .filter(([, count]) => count > 0);
    const gauges: Gauges = {
      activeConnections: counters.activeConnections,
      activeStreams: counters.activeStreams,
      connectionRate: counters.connectionRate.read(now),
      streamRate: counters.streamRate.read(now),
      idle: 0,
      queued: 0,
      queuedForAny: 0,
      ejected: 0,
      ...held,
    };
    if (failures.length === 0 && !counts.some(Boolean) && !GAUGES.some((name) => gauges[name]))
      return [];
    this.reported.set(counters, { counts: all, failures: new Map(counters.failures) });
    return [
      {
        owner,
        counts,
        failures,
        gauges,
        maxima: MAXIMA.map((name) => counters[name]),
        timings: TIMINGS.map((name) => ({ mean: counters[name].mean, max: counters[name].max })),
        quietFor: counters.lastStreamAt < 0 ? -1 : now - counters.lastStreamAt,
        exemplars: (counters.exemplars ?? []).filter((one) => one && this.isNew(one)),
      },
    ];
  }

  private takeEvents(): Report['events'] {
    const all = new Map<string, Record<string, number>>();
    for (const [key, events] of filterEventsOf(this.sidecar.engine)) {
      const before = this.reportedEvents.get(events) ?? {};
      const grown = Object.keys(events).filter((event) => events[event] > (before[event] ?? 0));
      if (grown.length === 0) continue;
      const counts = all.get(key) ?? {};
      for (const event of grown)
        counts[event] = (counts[event] ?? 0) + events[event] - (before[event] ?? 0);
      all.set(key, counts);
      this.reportedEvents.set(events, { ...events });
    }
    return all;
  }

  private takeTotals(): Totals {
    const { engine, telemetry, logOutputs } = this.sidecar;
    const { user, system } = process.cpuUsage();
    const [records] = this.deliveries;
    const totals: Totals = {
      streams: engine.shared.streams,
      exceptions: engine.driver.exceptions.count,
      cpuSeconds: (user + system) / 1e6,
      spansExported: telemetry?.exported ?? 0,
      spansDropped: telemetry?.dropped ?? 0,
      linesDropped: logOutputs.reduce((sum, { dropped }) => sum + dropped, 0),
      recordsExported: records?.exported ?? 0,
      recordsDropped: records?.dropped ?? 0,
    };
    const before = this.totals;
    this.totals = { ...totals };
    for (const name of Object.keys(totals) as (keyof Totals)[]) totals[name] -= before[name] ?? 0;
    return totals;
  }
}
