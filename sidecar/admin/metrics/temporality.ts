// Gives each total the time from which it counts, as OTLP wants, and turns totals into deltas.
import type { Durations, Family, Point } from './scrape.js';

export type TemporalityName = 'cumulative' | 'delta';

type Value = Point['value'];

interface Reading {
  /** In milliseconds since 1970. */
  readonly since: number;
  readonly value: Value;
}

interface History {
  readonly since: number;
  /** By series, what was read last and when. Only deltas need it. */
  last: Map<string, { readonly at: number; readonly value: Value }> | null;
}

function less(value: Value, before: Value): Value {
  // A total that has fallen has begun again.
  if (typeof value === 'number')
    return value < (before as number) ? value : value - (before as number);
  const { counts, sum } = before as Durations;
  return {
    counts: value.counts.map((count, bucket) => count - counts[bucket]),
    sum: value.sum - sum,
    exemplars: null,
  };
}

export class Temporality {
  /** Weak, so that it ends with its resource, and one that comes back begins anew. */
  private readonly histories = new WeakMap<object, History>();

  constructor(
    readonly name: TemporalityName,
    /** What the last round did not see has come since. */
    private lastRound: number,
  ) {}

  apply(family: Family, { item, labels, value }: Point, now: number): Reading {
    if (family.type === 'gauge') return { since: now, value };
    let history = this.histories.get(item);
    if (history === undefined)
      this.histories.set(item, (history = { since: this.lastRound, last: null }));
    if (this.name === 'cumulative') return { since: history.since, value };

    const series = `${family.name} ${Object.values(labels).at(-1) ?? ''}`;
    const last = (history.last ??= new Map()).get(series);
    history.last.set(series, { at: now, value });
    return last === undefined
      ? { since: this.lastRound, value }
      : { since: last.at, value: less(value, last.value) };
  }

  endRound(began: number): void {
    this.lastRound = began;
  }
}
