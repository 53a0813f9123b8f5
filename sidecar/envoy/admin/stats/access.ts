// The statistics of RBAC filters, which Istio's manual has operators read during a dry run.
import { placesOf, Tally } from '../../../admin/metrics/filter-events.js';
import type { Access, AccessPolicy } from '../../../model/generated/types.js';
import type { Engine } from '../../../runtime/engine.js';
import type { Filter } from '../../../stream/filter.js';
import type { Naming } from './naming.js';
import type { Stat } from './stat.js';

type Events = NonNullable<Filter['events']>;
type Result = 'allowed' | 'denied';

/** What one policy adds to a pair of statistics. */
interface Source {
  /** As in "http.inbound.rbac". */
  readonly scope: string;
  readonly policy: AccessPolicy;
  readonly filters: Set<Events>;
}

/** The events of ours that Envoy counts as that result. */
function eventsOf({ action, dryRun }: AccessPolicy, result: Result): string[] {
  if (action === 'select') return [result === 'denied' ? 'selected' : 'not_selected'];
  const prefix = dryRun ? `dry_run_${action}_` : '';
  if (action !== 'audit') return [prefix + result];
  return result === 'allowed' ? [`${prefix}audited`, `${prefix}not_audited`] : [];
}

function sourcesOf({ listeners }: Engine): Map<string, Source> {
  const sources = new Map<string, Source>();
  const serving = [...listeners.serving.values()].map(({ listener }) => listener);
  for (const [, filters] of placesOf([], serving, [])) {
    for (const { access, events } of filters as readonly (Filter & { access?: Access })[]) {
      if (access?.statPrefix === undefined || events === undefined) continue;
      for (const policy of access.policies ?? []) {
        const scope = access.statPrefix;
        const key = JSON.stringify([scope, policy.name, policy.action, policy.dryRun]);
        const source = sources.get(key) ?? { scope, policy, filters: new Set() };
        sources.set(key, source);
        source.filters.add(events);
      }
    }
  }
  return sources;
}

function statOf({ scope, policy }: Source, result: Result, naming: Naming): Omit<Stat, 'value'> {
  const last = policy.dryRun ? `shadow_${result}` : result;
  const name = [scope, policy.name ?? [], last].flat().join('.');
  const tags: Record<string, string> = {};
  let family = name;
  const extract = (tag: string, pattern: RegExp): void => {
    const found = pattern.exec(family);
    if (found === null) return;
    tags[tag] = found[1];
    family = family.replace(pattern, '');
  };
  extract(naming.tag('http_conn_manager_prefix'), /(?<=^http)\.(.*?);?(?=\.rbac\.)/);
  const ofIstio = {
    authz_enforce_result: /(?<=rbac)\.(allowed|denied)$/,
    authz_dry_run_action: /\.istio_dry_run_(allow|deny)_/,
    authz_dry_run_result: /\.shadow_(allowed|denied)$/,
  };
  for (const [tag, pattern] of Object.entries(ofIstio))
    if (naming.hasOwnTag(tag)) extract(tag, pattern);
  return { name, family, tags, type: 'counter' };
}

export function accessStats(engine: Engine, naming: Naming): Iterable<Stat> {
  const tallies = engine.shared.part('envoy rbac stats', () => new Map<string, Tally>());
  const sources = sourcesOf(engine);
  for (const key of tallies.keys()) if (!sources.has(key)) tallies.delete(key);
  const stats = new Map<string, Stat>();
  for (const [key, source] of sources) {
    const tally = tallies.get(key) ?? new Tally({});
    tallies.set(key, tally);
    tally.follow(source.filters);
    const totals = tally.read();
    for (const result of ['allowed', 'denied'] as const) {
      const stat = statOf(source, result, naming);
      let value = stats.get(stat.name)?.value ?? 0;
      for (const event of eventsOf(source.policy, result)) value += totals.get(event) ?? 0;
      stats.set(stat.name, { ...stat, value });
    }
  }
  return stats.values();
}
