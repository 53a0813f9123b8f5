// How an Envoy cluster chooses among its endpoints.
import type * as spec from '../../model/generated/types.js';
import { haveOneWeight, type EndpointTerms } from './endpoints.js';
import { isHashing, policyOf, type Policy } from './lb-policy.js';
import type { Part } from './part.js';
import { optional, percentOf, valueOf, type Site } from './site.js';
import { subsetsOf } from './subsets.js';
import { zoneAwareOf } from './zones.js';

const MAX_RING_SIZE = 1_048_576;
const USUAL_NO_AFFINITY: spec.ReportedHealth[] = ['draining'];
const MAX_DRAWS = 100;
const MAX_PERCENT = 1_000_000;

function slowStartOf(config: Part | undefined): spec.ServerLimits | undefined {
  if (config === undefined) return undefined;
  const aggression = config.part('aggression');
  // Istio gives a key because one is required, and no runtime has it.
  aggression?.text('runtime_key');
  return {
    slowStart: config.number('slow_start_window'),
    slowStartFloor: Math.max(1, valueOf(config.part('min_weight_percent')) ?? 10),
    slowStartAggression: aggression?.number('default_value'),
  };
}

/** The healths at which a client that asks for its endpoint does not get it. */
function noAffinityOf(overrides: Part | undefined): spec.ReportedHealth[] | undefined {
  if (overrides === undefined) return USUAL_NO_AFFINITY;
  const statuses = overrides.texts('statuses');
  if (statuses.includes('UNHEALTHY') || statuses.includes('TIMEOUT'))
    overrides.refuse('statuses', 'an unhealthy endpoint cannot be asked for');
  const allowed = statuses.map((status) => status.toLowerCase().replace('unknown', 'healthy'));
  const healths = ['healthy', 'degraded', 'draining'] as const;
  return optional(healths.filter((health) => !allowed.includes(health)));
}

function ringOf(config: Part | undefined): spec.KetamaRing {
  const most = config?.number('maximum_ring_size');
  if (most === 0) config?.refuse('maximum_ring_size', 'must be above 0');
  return {
    minSize: config?.number('minimum_ring_size'),
    maxSize: most && Math.min(most, MAX_RING_SIZE),
    murmur: config?.text('hash_function') === 'MURMUR_HASH_2' || undefined,
  };
}

function hashOf({ kind, tuning, hashing }: Policy): spec.Hash {
  const factor = hashing?.number('hash_balance_factor');
  const hash = { byRoute: true, boundedLoad: factor && Math.min(factor, MAX_PERCENT) };
  if (kind === 'ring_hash') return { ...hash, ring: ringOf(tuning) };
  return { ...hash, maglevSize: tuning?.number('table_size') ?? 65_537 };
}

/** Envoy draws by chance only among endpoints of one weight, and else takes them in turn. */
function leastRequestOf(config: Part | undefined, assignment: Part | undefined): spec.Cluster {
  const draws = config?.number('choice_count');
  const scans = config?.text('selection_method') === 'FULL_SCAN';
  const bias = config?.part('active_request_bias');
  const given = bias === undefined ? 1 : (bias.number('default_value') ?? 0);
  bias?.text('runtime_key');
  config?.ignore('enable_full_scan');
  if (!haveOneWeight(assignment))
    return { balance: 'roundrobin', loadBias: (given >= 0 ? given : 1) || undefined };
  if (scans) return { balance: 'leastconn' };
  return { balance: 'random', draws: draws && Math.min(draws, MAX_DRAWS) };
}

function methodOf(policy: Policy, assignment: Part | undefined): spec.Cluster {
  if (isHashing(policy)) return { balance: 'hash', hash: hashOf(policy) };
  if (policy.kind === 'least_request') return leastRequestOf(policy.tuning, assignment);
  if (policy.kind !== 'random') return { balance: 'roundrobin' };
  return { balance: 'random', draws: 1, ignoreWeights: true };
}

function dropPercentOf(policy: Part | undefined): number | undefined {
  const [drop, second] = policy?.parts('drop_overloads') ?? [];
  if (second !== undefined) policy?.refuse('drop_overloads', 'can have only one entry');
  drop?.text('category');
  return percentOf(drop?.part('drop_percentage'), 0) || undefined;
}

/** With one locality in each priority, their weights change nothing. */
function weighsLocalities({ byLocality, subsets }: Policy, assignment: Part | undefined): boolean {
  const isAware = subsets === undefined || subsets.flag('locality_weight_aware') === true;
  const priorities = assignment?.parts('endpoints').map((group) => group.number('priority')) ?? [];
  return isAware && byLocality && new Set(priorities).size < priorities.length;
}

function spilloverOf(
  cluster: Part,
  policy: Policy,
  assignment: Part | undefined,
  site: Site,
): spec.Spillover {
  const shares = assignment?.part('policy');
  const panic = valueOf(cluster.part('common_lb_config')?.part('healthy_panic_threshold')) ?? 50;
  const failsInPanic = policy.zoneAware?.flag('fail_traffic_on_panic');
  const zoneAware = policy.byLocality ? undefined : zoneAwareOf(policy.zoneAware, assignment, site);
  return {
    overprovisioning: Math.min(shares?.number('overprovisioning_factor') ?? 140, MAX_PERCENT),
    panicPercent: Math.floor(panic) || undefined,
    failInPanic: isHashing(policy) ? undefined : failsInPanic,
    weighHealth: shares?.flag('weighted_priority_health'),
    byLocality: weighsLocalities(policy, assignment) || undefined,
    zoneAware: isHashing(policy) ? undefined : zoneAware,
    dropPercent: dropPercentOf(shares),
  };
}

/** The cluster's fields, and what they need to know of each endpoint. */
export function balanceOf(
  cluster: Part,
  assignment: Part | undefined,
  site: Site,
): { fields: spec.Cluster; placing: EndpointTerms['placing'] } {
  const policy = policyOf(cluster);
  const common = cluster.part('common_lb_config');
  const spillover = spilloverOf(cluster, policy, assignment, site);
  const hashesNames = policy.hashing?.flag('use_hostname_for_hashing');
  return {
    fields: {
      ...methodOf(policy, assignment),
      serverLimits: slowStartOf(policy.tuning?.part('slow_start_config')),
      spillover: { ...spillover, noAffinity: noAffinityOf(common?.part('override_host_status')) },
      subsets: policy.subsets && subsetsOf(policy.subsets, spillover.byLocality === true),
    },
    placing: {
      byLocality: (spillover.byLocality ?? spillover.zoneAware) !== undefined,
      byHashOf: isHashing(policy) ? (hashesNames ? 'name' : 'address') : undefined,
      subsets: policy.subsets,
    },
  };
}
