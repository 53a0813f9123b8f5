// Metrics whose labels come from the traffic. A filter looks a series up once, and keeps it to count in.

/** In one engine. A histogram with one set of labels counts as one. */
export const MAX_SERIES = 8000;

const OVERFLOW = { overflow: 'true' };

export type Labels = Readonly<Record<string, string>>;

export interface Metric {
  readonly name: string;
  readonly help: string;
  readonly type: 'counter' | 'gauge' | 'histogram';
  /** A histogram's upper bounds, in rising order, less the infinite one. */
  readonly bounds?: readonly number[];
}

/** What a worker has counted in one series since it last said so. */
export interface SeriesChange {
  readonly metric: Metric;
  readonly labels: Labels;
  readonly value: number;
  readonly counts: readonly number[];
}

/** A long stream, whose counts are taken only when somebody reads them. */
export interface Ongoing {
  report(): void;
}

export class Series {
  /** For a histogram, the sum. */
  value = 0;
  /** For each of a histogram's buckets. They are not cumulative. */
  readonly counts: number[];
  /** Since the last `takeChanges`. */
  changed = false;
  private readonly bounds: readonly number[];

  constructor(
    readonly metric: Metric,
    readonly labels: Labels,
  ) {
    this.bounds = metric.bounds ?? [];
    this.counts = metric.bounds ? new Array<number>(this.bounds.length + 1).fill(0) : [];
  }

  /** Adds to a counter, sets a gauge, or counts in a histogram. */
  record(amount: number): void {
    const { bounds, counts } = this;
    this.changed = true;
    this.value = this.metric.type === 'gauge' ? amount : this.value + amount;
    if (counts.length === 0) return;
    let bucket = 0;
    while (bucket < bounds.length && amount > bounds[bucket]) bucket++;
    counts[bucket]++;
  }
}

export interface SeriesFamily {
  readonly metric: Metric;
  readonly series: Map<string, Series>;
}

function keyOf(labels: Labels): string {
  const names = Object.keys(labels).sort();
  return JSON.stringify(names.map((name) => [name, labels[name]]));
}

export class SeriesTable {
  /** By the metric's name. Its first user says what type it has. */
  readonly families = new Map<string, SeriesFamily>();
  readonly ongoing = new Set<Ongoing>();
  private size = 0;

  static of(shared: { part(key: string, make: () => SeriesTable): SeriesTable }): SeriesTable {
    return shared.part('series', () => new SeriesTable());
  }

  /** Past the limit, all new sets of labels share one series for each metric, so that totals stay true. */
  find(metric: Metric, labels: Labels): Series {
    let family = this.families.get(metric.name);
    if (family === undefined) {
      family = { metric, series: new Map() };
      this.families.set(metric.name, family);
    }
    let key = keyOf(labels);
    if (this.size >= MAX_SERIES && !family.series.has(key)) key = keyOf((labels = OVERFLOW));
    let series = family.series.get(key);
    if (series === undefined) {
      // A value may be a slice of a request's head, all of which it would keep alive.
      series = new Series(family.metric, structuredClone(labels));
      family.series.set(key, series);
      this.size++;
    }
    return series;
  }

  reportOngoing(): void {
    for (const stream of this.ongoing) stream.report();
  }

  /** For a worker, whose own series start again from nothing. */
  takeChanges(): SeriesChange[] {
    const changes: SeriesChange[] = [];
    for (const family of this.families.values()) {
      for (const series of family.series.values()) {
        if (!series.changed) continue;
        const { metric, labels, value, counts } = series;
        changes.push({ metric, labels, value, counts: [...counts] });
        series.changed = false;
        series.value = 0;
        counts.fill(0);
      }
    }
    return changes;
  }

  addChange({ metric, labels, value, counts }: SeriesChange): void {
    const series = this.find(metric, labels);
    if (counts.length !== series.counts.length) return;
    series.value = metric.type === 'gauge' ? value : series.value + value;
    for (const [bucket, count] of counts.entries()) series.counts[bucket] += count;
  }
}
