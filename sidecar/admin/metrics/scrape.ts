// One reading of the metrics, in no format yet. Values are read only as their points are taken.
import type { Exemplar } from '../../base/counters.js';

export type Labels = Readonly<Record<string, string>>;

/** Over its family's bounds, or else over DURATION_BOUNDS in milliseconds. The counts are not cumulative. */
export interface Durations {
  readonly counts: readonly number[];
  readonly sum: number;
  readonly exemplars: readonly (Exemplar | undefined)[] | null;
}

/** What has series. Its totals go on growing for as long as `item` is the same object. */
export interface Subject<T extends object = object> {
  readonly labels: Labels;
  readonly item: T;
}

export interface Point extends Subject {
  readonly value: number | Durations;
}

export interface Family {
  readonly name: string;
  readonly help: string;
  readonly type: 'counter' | 'gauge' | 'histogram';
  /** For a histogram that is given in its own unit, and not in seconds. */
  readonly bounds?: readonly number[];
  /** They can be taken only once, and there may be none. */
  readonly points: Iterable<Point>;
}

type Reading = number | null | undefined;

/** Adds families about some subjects. A name that ends in _total is a counter's. */
export class Section<T extends object> {
  constructor(
    private readonly families: Family[],
    private readonly prefix: string,
    private readonly subjects: readonly Subject<T>[],
  ) {}

  /** A subject with no reading has no series. */
  add(name: string, help: string, read: (item: T) => Reading): void {
    this.push(name, help, this.points(read));
  }

  /** A series for each value of one more label. */
  addBy(
    label: string,
    name: string,
    help: string,
    read: (item: T) => Iterable<readonly [string, number]>,
  ): void {
    this.push(name, help, this.pointsBy(label, read));
  }

  addDurations(name: string, help: string, read: (item: T) => Durations): void {
    this.families.push({
      name: this.prefix + name,
      help,
      type: 'histogram',
      points: this.points(read),
    });
  }

  private push(name: string, help: string, points: Iterable<Point>): void {
    const type = name.endsWith('_total') ? 'counter' : 'gauge';
    this.families.push({ name: this.prefix + name, help, type, points });
  }

  private *points(read: (item: T) => Reading | Durations): Generator<Point> {
    for (const { labels, item } of this.subjects) {
      const value = read(item);
      if (value !== null && value !== undefined) yield { labels, item, value };
    }
  }

  private *pointsBy(
    label: string,
    read: (item: T) => Iterable<readonly [string, number]>,
  ): Generator<Point> {
    for (const { labels, item } of this.subjects) {
      for (const [key, value] of read(item))
        yield { labels: { ...labels, [label]: key }, item, value };
    }
  }
}

export class Scrape {
  readonly families: Family[] = [];

  about<T extends object>(prefix: string, subjects: readonly Subject<T>[]): Section<T> {
    return new Section(this.families, `pillion_${prefix}`, subjects);
  }

  /** For what a sidecar has one of, or none. */
  aboutOne<T extends object>(prefix: string, item: T | null): Section<T> {
    return this.about(prefix, item ? [{ labels: {}, item }] : []);
  }
}
