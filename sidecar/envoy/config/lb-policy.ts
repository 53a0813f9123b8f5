// A cluster's balancing policy, in one form, be it given by `lb_policy` or by `load_balancing_policy`.
import { discoveryOf } from './dns.js';
import type { Part } from './part.js';

const KINDS = {
  ROUND_ROBIN: 'round_robin',
  LEAST_REQUEST: 'least_request',
  RANDOM: 'random',
  RING_HASH: 'ring_hash',
  MAGLEV: 'maglev',
  CLUSTER_PROVIDED: 'cluster_provided',
} as const;
const EXTENSION = /^load_balancing_policies\.(\w+)\./;
const BY_LOCALITY = 'locality_weighted_lb_config';
const ZONE_AWARE = 'zone_aware_lb_config';
const HASHING = 'consistent_hashing_lb_config';

type Kind = (typeof KINDS)[keyof typeof KINDS];

/** The two forms use the same names for the fields of each part. */
export interface Policy {
  readonly kind: Kind;
  /** What only this kind has. */
  readonly tuning?: Part;
  readonly hashing?: Part;
  readonly byLocality: boolean;
  readonly zoneAware?: Part;
  readonly subsets?: Part;
}

export function isHashing({ kind }: Pick<Policy, 'kind'>): boolean {
  return kind === 'ring_hash' || kind === 'maglev';
}

function legacyPolicyOf(cluster: Part): Policy {
  const kind = cluster.choose<Kind>('lb_policy', KINDS, 'ROUND_ROBIN');
  const common = cluster.part('common_lb_config');
  const subsets = cluster.part('lb_subset_config');
  // Without a selector Envoy makes no subsets, and has no use for a fallback.
  const hasSubsets = (subsets?.parts('subset_selectors').length ?? 0) > 0;
  if (!hasSubsets) subsets?.skip();
  else if (kind === 'cluster_provided')
    cluster.refuse('lb_subset_config', 'cannot be given with CLUSTER_PROVIDED');
  else if (subsets?.has('locality_weight_aware') && !common?.has(BY_LOCALITY))
    subsets.refuse('locality_weight_aware', `needs common_lb_config.${BY_LOCALITY}`);
  const others = Object.values(KINDS).filter((other) => other !== kind);
  cluster.ignore(...others.map((other) => `${other}_lb_config`));
  if (common?.part(HASHING)?.has('use_hostname_for_hashing') && discoveryOf(cluster) === 'STATIC')
    common
      .need(HASHING)
      .refuse('use_hostname_for_hashing', 'needs a cluster of the type STRICT_DNS');
  if (!isHashing({ kind })) common?.ignore(HASHING);
  return {
    kind,
    tuning: cluster.part(`${kind}_lb_config`),
    hashing: isHashing({ kind }) ? common?.part(HASHING) : undefined,
    byLocality: common?.part(BY_LOCALITY) !== undefined,
    zoneAware: common?.part(ZONE_AWARE),
    subsets: hasSubsets ? subsets : undefined,
  };
}

function extensionPolicyOf(config: Part, name: string): Policy {
  if (name === 'subset') return { ...firstKnown(config.need('subset_lb_policy')), subsets: config };
  const kind = Object.values(KINDS).find((one) => one === name) ?? config.unsupported();
  if (isHashing({ kind })) {
    const byLocality = config.part(BY_LOCALITY) !== undefined;
    if (config.has(HASHING)) config.ignore('use_hostname_for_hashing', 'hash_balance_factor');
    return { kind, tuning: config, hashing: config.part(HASHING) ?? config, byLocality };
  }
  const localities = config.part('locality_lb_config');
  return {
    kind,
    tuning: config,
    byLocality: localities?.part(BY_LOCALITY) !== undefined,
    zoneAware: localities?.part(ZONE_AWARE),
  };
}

/** The list may have policies for other clients, such as gRPC's own, and Envoy passes over those. */
function firstKnown(list: Part): Policy {
  let found: Policy | undefined;
  for (const entry of list.parts('policies')) {
    const extension = entry.part('typed_extension_config');
    const config = extension?.part('typed_config');
    const name = EXTENSION.exec(config?.type ?? '')?.[1];
    extension?.text('name');
    if (found === undefined && config && name) found = extensionPolicyOf(config, name);
    else entry.skip();
  }
  return found ?? list.refuse('policies', 'has no policy that is known');
}

export function policyOf(cluster: Part): Policy {
  const list = cluster.part('load_balancing_policy');
  if (list === undefined) return legacyPolicyOf(cluster);
  const reason = 'cannot be given with load_balancing_policy';
  if (cluster.has('lb_subset_config')) cluster.refuse('lb_subset_config', reason);
  const common = cluster.part('common_lb_config');
  const clash = common?.which(BY_LOCALITY, ZONE_AWARE, HASHING);
  if (clash !== undefined) common?.refuse(clash, reason);
  cluster.text('lb_policy');
  cluster.ignore(...Object.values(KINDS).map((kind) => `${kind}_lb_config`));
  return firstKnown(list);
}
