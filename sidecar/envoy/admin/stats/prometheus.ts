// The sidecar's metrics and Envoy's statistics together, in Prometheus' text format.
import { expose, negotiate } from '../../../admin/metrics/exposition.js';
import { renderMetrics } from '../../../admin/metrics/index.js';
import { MetricsReader } from '../../../admin/metrics/reader.js';
import type { Family, Point } from '../../../admin/metrics/scrape.js';
import type { Page } from '../../../admin/port/page.js';
import type { Call } from '../../../admin/port/routes.js';
import { filterOf } from '../query.js';
import type { Stat } from './stat.js';

const PLAIN = negotiate('text/plain');

function sanitized(name: string): string {
  return name.replace(/\W/g, '_');
}

function familiesOf(stats: readonly Stat[], fixedTags: Stat['tags']): Family[] {
  const families = new Map<string, Family & { points: Point[] }>();
  for (const stat of stats) {
    const { family, type, value } = stat;
    const name = `envoy_${sanitized(family)}`;
    const tags = Object.entries({ ...fixedTags, ...stat.tags });
    const labels = Object.fromEntries(tags.map(([tag, text]) => [sanitized(tag), text]));
    const found = families.get(name) ?? { name, help: `Envoy's ${family}.`, type, points: [] };
    families.set(name, found);
    found.points.push({ labels, item: stat, value });
  }
  return [...families.values()];
}

async function ownScrape({ sidecar, query }: Call): Promise<string> {
  if (!query.get('filter')) return (await renderMetrics(sidecar, PLAIN)).body;
  const matches = filterOf(query, 'filter');
  const families = await MetricsReader.of(sidecar).read();
  return expose(
    families.filter(({ name }) => matches(name)),
    PLAIN,
  );
}

export async function scrapeWith(
  stats: readonly Stat[],
  fixedTags: Stat['tags'],
  call: Call,
): Promise<Page> {
  const body = (await ownScrape(call)) + (await expose(familiesOf(stats, fixedTags), PLAIN));
  return { type: PLAIN, body };
}
