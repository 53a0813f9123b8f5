// The `prometheus-exporter` service, for dashboards and alerts that were written for HAProxy.
import type { Service } from '../../rules/views.js';
import type { Engine } from '../../runtime/engine.js';
import type { CliHost, CliSession } from '../cli/command.js';
import { allRowsOf } from '../cli/stat.js';
import { plainAnswer, serviceOf, sessionOf, updatesApplied, type Answerer } from './answers.js';
import { SCOPES, type Labels } from './exporter-families.js';

/** Null if one is not known. An empty one takes back those before it. */
function scopesOf(query: string): Set<string> | null {
  if (/(^|&)scope(&|$)/.test(query)) return null;
  const given = new URLSearchParams(query).getAll('scope');
  const all = Object.keys(SCOPES);
  if (given.some((scope) => !['', '*', ...all].includes(scope))) return null;
  const kept = given.slice(given.lastIndexOf('') + 1);
  return new Set(given.length === 0 || kept.includes('*') ? all : kept);
}

/** `metrics=a,b` keeps only those, and `metrics=-a` leaves that one out. */
function metricFilter(query: URLSearchParams): (name: string) => boolean {
  const names = query
    .getAll('metrics')
    .flatMap((list) => list.split(','))
    .filter(Boolean);
  const keepsAll = names.every((name) => name.startsWith('-'));
  return (name) => (keepsAll || names.includes(name)) && !names.includes(`-${name}`);
}

function labelText(labels: Labels): string {
  const pairs = Object.entries(labels).map(
    ([name, value]) => `${name}="${value.replace(/["\\]/g, '\\$&').replaceAll('\n', '\\n')}"`,
  );
  return pairs.length === 0 ? '' : `{${pairs.join(',')}}`;
}

function* lines(
  session: CliSession,
  scopes: Set<string>,
  query: URLSearchParams,
): Generator<string> {
  const isWanted = metricFilter(query);
  const hidesMaintenance = query.has('no-maint');
  const rows = allRowsOf(session.engine).filter(
    (row) => !(hidesMaintenance && row.kind === 'S' && row.owner.state === 'maint'),
  );
  for (const [scope, familiesOf] of Object.entries(SCOPES)) {
    if (!scopes.has(scope)) continue;
    for (const [suffix, help, samples] of familiesOf(session, rows)) {
      const name = `haproxy_${scope === 'global' ? 'process' : scope}_${suffix}`;
      if (!isWanted(name)) continue;
      yield `# HELP ${name} ${help}.`;
      yield `# TYPE ${name} ${name.endsWith('_total') ? 'counter' : 'gauge'}`;
      for (const [labels, value] of samples) yield `${name}${labelText(labels)} ${value ?? NaN}`;
    }
  }
}

export function answerer(engine: Engine, host: CliHost): Answerer {
  return async ({ request }) => {
    await updatesApplied(engine);
    const query = request?.query ?? '';
    const scopes = scopesOf(query);
    if (scopes === null)
      return plainAnswer(
        400,
        `scope must be empty, *, or one of ${Object.keys(SCOPES).join(', ')}.`,
      );
    return {
      status: 200,
      fields: ['content-type', 'text/plain; version=0.0.4'],
      body: lines(sessionOf(engine, host, 'user'), scopes, new URLSearchParams(query)),
    };
  };
}

export function create(engine: Engine, host: CliHost): Service {
  return serviceOf(answerer(engine, host));
}
