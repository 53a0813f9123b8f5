// Places a chain's access logs, tracing and caller's fields among its filters. Each is loaded at its first use.
import { loadPart } from '../../base/load.js';
import type { Filter } from '../../model/generated/types.js';
import type { Part } from './part.js';
import type { Site } from './site.js';

/** A listener's own logs: all of them, and those that its chains need too. */
export function connectionLogsOf(listener: Part, site: Site): [all: Filter[], inChains: Filter[]] {
  if (!listener.has('access_log')) return [[], []];
  const { accessLogsOf, logsForChains } = loadPart(() => import('./access-logs.js'));
  const logs = accessLogsOf(listener, site, true);
  return [logs, logsForChains(logs)];
}

/** `owner` is a chain's connection manager or TCP proxy. */
export function withTelemetry(filters: readonly Filter[], owner: Part, site: Site): Filter[] {
  const all = [...filters];
  if (owner.which('tracing', 'request_id_extension') !== undefined) {
    const tracing = loadPart(() => import('./tracing.js')).tracingOf(owner, site);
    // Sampling reads the id that forwarding gives.
    const place = all.findIndex(({ forwarding }) => forwarding) + 1;
    if (tracing !== undefined) all.splice(place, 0, tracing);
  }
  if (owner.flag('add_user_agent'))
    all.push(loadPart(() => import('./caller.js')).callerFieldsOf(site));
  // The first filter is the last to see a stream's end.
  if (owner.has('access_log'))
    all.unshift(...loadPart(() => import('./access-logs.js')).accessLogsOf(owner, site));
  return all;
}
