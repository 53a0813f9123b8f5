// The metrics that filters keep under labels of their own.
import type { Listener, Shared } from '../../stream/listener.js';
import { SeriesTable, type SeriesFamily } from '../../base/series.js';
import type { Point, Scrape } from './scrape.js';

function* pointsOf({ metric, series }: SeriesFamily): Generator<Point> {
  for (const item of series.values()) {
    const { labels, value, counts } = item;
    if (metric.bounds === undefined) yield { labels, item, value };
    else yield { labels, item, value: { counts: [...counts], sum: value, exemplars: null } };
  }
}

export function addSeries(scrape: Scrape, shared: Shared, listeners: readonly Listener[]): void {
  const table = SeriesTable.of(shared);
  for (const listener of listeners)
    for (const filter of listener.settings.filters) filter.onScrape?.(table);
  table.reportOngoing();
  for (const family of table.families.values())
    scrape.families.push({ ...family.metric, points: pointsOf(family) });
}
