// Envoy's zone-aware routing, which compares a cluster's localities with those of the bootstrap's local cluster.
import type * as spec from '../../model/generated/types.js';
import { localityNameOf, reportedHealthOf } from './endpoints.js';
import { Part } from './part.js';
import type { Message } from './schema.js';
import { valueOf, type Site } from './site.js';

function firstGroupsOf(assignment: Part | undefined): Part[] {
  return assignment?.parts('endpoints').filter((group) => !group.has('priority')) ?? [];
}

function localAssignmentOf(bootstrap: Part, site: Site): Part | undefined {
  const name = bootstrap.part('cluster_manager')?.text('local_cluster_name');
  if (name === undefined) return undefined;
  const clusters = bootstrap.part('static_resources')?.parts('clusters');
  const local = clusters?.find((cluster) => cluster.text('name') === name);
  const eds = local?.part('eds_cluster_config');
  if (eds === undefined) return local?.part('load_assignment');
  const service = eds.text('service_name') ?? name;
  const assignment = site.find('endpoints', service, eds.need('eds_config'), 'at once');
  assignment?.allowUnread();
  return assignment;
}

/** There are none while most of them are out, as Envoy then does not trust their spread. */
function callersOf(groups: readonly Part[], byWeight: boolean): spec.Locality[] {
  const isHealthy = (endpoint: Part): boolean => reportedHealthOf(endpoint) === undefined;
  const sizeOf = (endpoint: Part): number =>
    byWeight ? (endpoint.number('load_balancing_weight') ?? 1) : 1;
  const all = groups.flatMap((group) => group.parts('lb_endpoints'));
  if (all.filter(isHealthy).length * 2 < all.length) return [];
  return groups.map((group) => {
    const healthy = group.parts('lb_endpoints').filter(isHealthy);
    const weight = healthy.reduce((sum, endpoint) => sum + sizeOf(endpoint), 0);
    return { name: localityNameOf(group), weight };
  });
}

/** It is on without `config` too. Undefined where it can have no effect. */
export function zoneAwareOf(
  config: Part | undefined,
  assignment: Part | undefined,
  site: Site,
): spec.ZoneAware | undefined {
  const percent = valueOf(config?.part('routing_enabled'));
  const minServers = Math.min(config?.number('min_cluster_size') ?? 6, 2 ** 32 - 1);
  const byWeight = config?.text('locality_basis') === 'HEALTHY_HOSTS_WEIGHT';
  const forcing = config?.part('force_local_zone');
  const isForced = config?.flag('force_locality_direct_routing') === true || forcing !== undefined;
  const forcingServers = isForced ? forcing?.number('min_size') || 1 : undefined;
  if (percent === 0 || firstGroupsOf(assignment).length < 2) return undefined;
  const bootstrap = new Part(site.bootstrap as Message, [], () => undefined);
  const node = bootstrap.part('node');
  if (!node?.has('locality')) return undefined;
  const locality = localityNameOf(node);
  const callers = callersOf(firstGroupsOf(localAssignmentOf(bootstrap, site)), byWeight);
  if (!callers.some(({ name }) => name === locality)) return undefined;
  return {
    locality,
    callers,
    minServers,
    percent,
    forcingServers,
    byWeight: byWeight || undefined,
  };
}
