// How an Envoy cluster chooses among its endpoints.
import type * as spec from '../../model/generated/types.js';
import { overprovisioningOf } from './endpoints.js';
import type { Part } from './part.js';
import { valueOf } from './site.js';

const BALANCES: Record<string, spec.Balance> = {
  ROUND_ROBIN: 'roundrobin',
  LEAST_REQUEST: 'random',
  RANDOM: 'random',
  RING_HASH: 'hash',
  MAGLEV: 'hash',
  CLUSTER_PROVIDED: 'roundrobin',
};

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

/** A client that asks for its endpoint gets it while that is healthy or draining. */
function checkOverrides(overrides: Part | undefined): void {
  const statuses = overrides?.texts('statuses') ?? [];
  if (statuses.includes('UNHEALTHY') || statuses.includes('TIMEOUT'))
    overrides?.refuse('statuses', 'an unhealthy endpoint cannot be asked for');
}

/** This is what Envoy does where the callers are spread over the zones as the endpoints are. */
function prefersZone(config: Part | undefined, assignment: Part | undefined): boolean {
  if (config === undefined) return false;
  const percent = valueOf(config.part('routing_enabled')) ?? 100;
  if (percent !== 0 && percent !== 100)
    config.refuse('routing_enabled', 'is supported only as 0 or 100');
  const endpoints = assignment?.parts('endpoints').flatMap((group) => group.parts('lb_endpoints'));
  const isLarge = (endpoints?.length ?? 0) >= (config.number('min_cluster_size') ?? 6);
  return percent === 100 && isLarge;
}

export function balanceOf(cluster: Part, assignment: Part | undefined): spec.Cluster {
  const balance = cluster.choose('lb_policy', BALANCES, 'ROUND_ROBIN');
  const tuning = cluster.part('round_robin_lb_config') ?? cluster.part('least_request_lb_config');
  const common = cluster.part('common_lb_config');
  const hashing = common?.part('consistent_hashing_lb_config');
  const draws = cluster.text('lb_policy') === 'RANDOM' ? 1 : tuning?.number('choice_count');
  cluster.ignore('ring_hash_lb_config', 'maglev_lb_config');
  common?.ignore('ignore_new_hosts_until_first_hc');
  checkOverrides(common?.part('override_host_status'));
  common?.part('locality_weighted_lb_config');
  // Without that, the weights of localities are given and have no effect.
  for (const group of assignment?.parts('endpoints') ?? []) group.number('load_balancing_weight');
  return {
    balance,
    draws: balance === 'random' ? draws : undefined,
    hash:
      balance === 'hash'
        ? { byRoute: true, boundedLoad: hashing?.number('hash_balance_factor') }
        : undefined,
    serverLimits: slowStartOf(tuning?.part('slow_start_config')),
    spillover: {
      overprovisioning: overprovisioningOf(assignment),
      preferZone: prefersZone(common?.part('zone_aware_lb_config'), assignment) || undefined,
      panicPercent: valueOf(common?.part('healthy_panic_threshold')) || undefined,
    },
  };
}
