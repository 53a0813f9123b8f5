// The pages at /stats and /stats/prometheus.
import { jsonPage, type Page } from '../../../admin/port/page.js';
import type { Call } from '../../../admin/port/routes.js';
import type { SidecarView } from '../../../admin/sidecar-view.js';
import { loadPart } from '../../../base/load.js';
import { Slices, type Steps } from '../../../base/slices.js';
import { choiceOf, filterOf } from '../query.js';
import type { StandIn } from '../stand-in.js';
import { accessStats } from './access.js';
import { clusterStats } from './clusters.js';
import { listenerStats } from './listeners.js';
import { Naming } from './naming.js';
import { serverStats } from './server.js';
import type { Stat } from './stat.js';

const TYPES = { All: null, Counters: 'counter', Gauges: 'gauge', Histograms: '', TextReadouts: '' };

function namingOf({ bootstrap }: StandIn, { engine }: SidecarView): Naming {
  return engine.shared.part('envoy stats', () => new Naming(bootstrap.message));
}

function* allStats(standIn: StandIn, sidecar: SidecarView, naming: Naming): Generator<Stat> {
  for (const held of standIn.resources('cluster'))
    yield* clusterStats(standIn, sidecar, naming, held);
  yield* listenerStats(standIn, sidecar.engine, naming);
  yield* accessStats(sidecar.engine, naming);
  yield* serverStats(standIn, sidecar);
}

function* select(standIn: StandIn, { sidecar, query }: Call): Steps<Stat[]> {
  const naming = namingOf(standIn, sidecar);
  const matches = filterOf(query, 'filter');
  const onlyType = TYPES[choiceOf(query, 'type', Object.keys(TYPES) as (keyof typeof TYPES)[])];
  const onlyUsed = query.has('usedonly');
  const chosen: Stat[] = [];
  for (const stat of allStats(standIn, sidecar, naming)) {
    const { name, type, value } = stat;
    if (onlyUsed && type === 'counter' && value === 0) continue;
    if ((onlyType ?? type) === type && naming.includes(name) && matches(name)) chosen.push(stat);
    yield;
  }
  return chosen;
}

async function statsFor(standIn: StandIn, call: Call): Promise<Stat[]> {
  const { clock, workers } = call.sidecar.engine;
  await workers?.gather();
  return new Slices(clock).run(select(standIn, call));
}

/** Always plain text: pilot-agent joins it to the application's metrics, so it must not end in OpenMetrics' EOF. */
export async function prometheusPage(standIn: StandIn, call: Call): Promise<Page> {
  const { scrapeWith } = loadPart(() => import('./prometheus.js'));
  const { fixedTags } = namingOf(standIn, call.sidecar);
  return scrapeWith(await statsFor(standIn, call), fixedTags, call);
}

export async function statsPage(standIn: StandIn, call: Call): Promise<Page> {
  const format = choiceOf(call.query, 'format', ['text', 'json', 'prometheus']);
  if (format === 'prometheus') return prometheusPage(standIn, call);
  const stats = await statsFor(standIn, call);
  stats.sort((one, other) => (one.name < other.name ? -1 : 1));
  if (format === 'json')
    return jsonPage({ stats: stats.map(({ name, value }) => ({ name, value })) }, 0);
  return { body: stats.map(({ name, value }) => `${name}: ${value}\n`).join('') };
}
