// What filters count, carried on when an update puts a new filter in the place of an old one.
import type { Filter } from '../../stream/filter.js';
import type { Listener } from '../../stream/listener.js';
import type { Cluster } from '../../upstream/cluster.js';
import { Pace, type Roster } from './roster.js';
import type { Labels, Scrape } from './scrape.js';

type Events = NonNullable<Filter['events']>;

/** For one filter. Its words are meant to be few and fixed. */
const MAX_EVENTS = 32;

function addUp(totals: Map<string, number>, events: Events): void {
  for (const [event, count] of Object.entries(events)) {
    if (totals.has(event) || totals.size < MAX_EVENTS)
      totals.set(event, (totals.get(event) ?? 0) + count);
  }
}

/** The filters that have stood in one place under one name. */
export class Tally {
  private readonly earlier = new Map<string, number>();
  private current: ReadonlySet<Events> = new Set();

  constructor(readonly labels: Labels) {}

  follow(current: ReadonlySet<Events>): void {
    for (const events of this.current) if (!current.has(events)) addUp(this.earlier, events);
    this.current = current;
  }

  read(): Map<string, number> {
    const totals = new Map(this.earlier);
    for (const events of this.current) addUp(totals, events);
    return totals;
  }
}

type Place = readonly [where: Labels, filters: readonly Filter[]];

export function* placesOf(
  common: readonly Filter[],
  listeners: readonly Listener[],
  clusters: readonly Cluster[],
): Generator<Place> {
  yield [{}, common];
  for (const { name: listener, settings } of listeners) {
    const { routes, filters: shared } = settings.router;
    const own = settings.filters.filter((filter) => !common.includes(filter));
    yield [{ listener }, [...own, ...shared]];
    for (const [index, { name, filters, shares }] of routes.entries()) {
      const all = [...filters, ...shares.flatMap((share) => share.filters ?? [])];
      const counted = all.filter((filter) => filter.events && !shared.includes(filter));
      yield [{ listener, route: name || `#${index}` }, counted];
    }
  }
  for (const { name, counters, settings } of clusters)
    if (counters !== null) yield [{ cluster: name }, settings.filters as readonly Filter[]];
}

export class FilterEvents {
  private tallies = new Map<string, Tally>();

  async addTo(
    scrape: Scrape,
    roster: Roster,
    common: readonly Filter[],
    listeners: readonly Listener[],
    clusters: readonly Cluster[],
  ): Promise<void> {
    const pace = new Pace();
    const tallies = new Map<string, Tally>();
    const found = new Map<Tally, Set<Events>>();
    for (const [where, filters] of placesOf(common, listeners, clusters)) {
      for (const { name, events } of filters) {
        if (events === undefined) continue;
        const labels = { ...where, filter: name };
        const key = JSON.stringify(labels);
        const tally = tallies.get(key) ?? this.tallies.get(key) ?? new Tally(labels);
        tallies.set(key, tally);
        found.set(tally, (found.get(tally) ?? new Set<Events>()).add(events));
      }
      if (pace.due(1 + filters.length)) await pace.rest();
    }
    for (const [tally, current] of found) tally.follow(current);
    this.tallies = tallies;

    const chosen = await roster.choose('filter', tallies.values());
    const subjects = chosen.map((item) => ({ labels: item.labels, item }));
    scrape
      .about('filter_', subjects)
      .addBy('event', 'events_total', 'What a filter has done.', (tally) => tally.read());
  }
}
