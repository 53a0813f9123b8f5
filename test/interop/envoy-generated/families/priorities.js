// How traffic is shared between priorities, localities and servers of every health, in a panic too.
import {
  clusterOf,
  endpointAt,
  lbMetadata,
  listenerFor,
  policyOf,
  tally,
  withinChance,
} from '../spread.js';

export const weight = 0.3;

const REQUESTS = process.env.DIFFERENTIAL ? 600 : 150;
const HEALTHS = [
  'UNHEALTHY',
  'UNHEALTHY',
  'TIMEOUT',
  'DRAINING',
  'DEGRADED',
  'DEGRADED',
  'HEALTHY',
];
const SLOW_START = {
  slow_start_window: '0.001s',
  aggression: { default_value: 2, runtime_key: 'aggression' },
  min_weight_percent: { value: 100 },
};
const LEAST_REQUEST = {
  choice_count: [2, 5],
  active_request_bias: [0, 0.5, 2].map((default_value) => ({ default_value, runtime_key: 'bias' })),
  slow_start_config: [SLOW_START],
};
const KINDS = [
  ['round_robin', 'RoundRobin', { slow_start_config: [SLOW_START] }],
  ['least_request', 'LeastRequest', LEAST_REQUEST],
  ['random', 'Random', {}],
];
/** All cases share it. Half of the callers are in the proxy's own zone. */
const CALLERS = ['z0', 'z0', 'z1', 'z2'].map((zone, at) => ({
  locality: { zone },
  lb_endpoints: [{ endpoint: { address: { pipe: { path: `@caller${at}` } } } }],
}));
const BOOTSTRAP = {
  node: { id: 'node', cluster: 'nodes', locality: { zone: 'z0' } },
  cluster_manager: { local_cluster_name: 'callers' },
  static_resources: {
    clusters: [
      { name: 'callers', load_assignment: { cluster_name: 'callers', endpoints: CALLERS } },
    ],
  },
};

function localitiesOf(random, isExtension) {
  const zones = {
    routing_enabled: [0, 50, 100].map((value) => ({ value })),
    min_cluster_size: [0, 2, 4],
    fail_traffic_on_panic: [true],
    ...(isExtension && {
      force_local_zone: [{}, { min_size: 2 }],
      force_locality_direct_routing: [false, true],
      locality_basis: ['HEALTHY_HOSTS_WEIGHT'],
    }),
  };
  return random.pick([
    undefined,
    { locality_weighted_lb_config: {} },
    () => ({ zone_aware_lb_config: { min_cluster_size: 2, ...random.fields(zones, 0.4) } }),
  ]);
}

function balancingOf(random) {
  const [name, type, options] = random.pick(KINDS);
  const tuning = random.fields(options);
  const common = random.fields({
    healthy_panic_threshold: [0, 33.9, 70, 100].map((value) => ({ value })),
  });
  const subsets = random.maybe(
    () => ({
      subset_selectors: [{ keys: ['v'] }],
      ...random.fields({ locality_weight_aware: [true], scale_locality_weight: [true] }, 0.7),
    }),
    0.25,
  );
  if (random.chance(0.6))
    return {
      lb_policy: name.toUpperCase(),
      ...(name !== 'random' && { [`${name}_lb_config`]: tuning }),
      common_lb_config: { ...common, ...localitiesOf(random, false) },
      lb_subset_config: subsets,
    };
  if (name === 'least_request') tuning.selection_method = random.maybe('FULL_SCAN');
  const own = policyOf(name, type, { ...tuning, locality_lb_config: localitiesOf(random, true) });
  const outer = subsets && policyOf('subset', 'Subset', { ...subsets, subset_lb_policy: own });
  return { common_lb_config: common, load_balancing_policy: outer ?? own };
}

function groupOf(random, world, priority, zone, { sickness, healths }) {
  const endpointOf = (at) =>
    endpointAt(world, `p${priority}z${zone}s${at}`, {
      health_status: random.maybe(() => random.pick(healths), sickness),
      load_balancing_weight: random.maybe(() => random.int(1, 5), 0.15),
      metadata: lbMetadata({ v: random.pick(['a', 'a', 'b']) }),
    });
  return {
    priority,
    locality: { zone: `z${zone}` },
    load_balancing_weight: random.maybe(() => random.int(1, 9), 0.85),
    lb_endpoints: random.list(1, 3, endpointOf),
  };
}

export function make(random, world) {
  const sickness = random.pick([0.1, 0.5, 0.9]);
  const balancing = balancingOf(random);
  // Envoy sends the degraded servers' share to the zones of the healthy ones, and fails it there.
  const isByWeight = JSON.stringify(balancing).includes('locality_weighted_lb_config');
  const zones = random.int(1, 3);
  const healths = isByWeight || zones === 1 ? HEALTHS : HEALTHS.filter((one) => one !== 'DEGRADED');
  const groups = random.list(1, 2, (priority) =>
    random.list(priority === 0 ? zones : 1, priority === 0 ? zones : 2, (zone) =>
      groupOf(random, world, priority, zone, { sickness, healths }),
    ),
  );
  const drop_percentage = random.pick([
    { numerator: 30 },
    { numerator: 1e4, denominator: 'TEN_THOUSAND' },
  ]);
  const policy = {
    ...random.fields({ overprovisioning_factor: [50, 100, 200], weighted_priority_health: [true] }),
    drop_overloads: random.maybe([{ category: 'load', drop_percentage }], 0.08),
  };
  return {
    bootstrap: BOOTSTRAP,
    listener: listenerFor(world, { metadata_match: lbMetadata({ v: 'a' }) }),
    clusters: [clusterOf(world, groups.flat(), balancing, policy)],
    drive: async (proxy) => withinChance(world, proxy, await tally(world, REQUESTS)),
  };
}
