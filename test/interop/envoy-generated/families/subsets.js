// Which servers a route's metadata leads to, in a cluster that has subsets.
import { typed } from '#support/envoy.js';
import { clusterOf, endpointAt, lbMetadata, listenerOf, policyOf, tally } from '../spread.js';

const VALUES = { v: ['1', 1, 'two', ['1', 'two']], stage: ['prod', 'test'], on: [true, { a: 1 }] };
const KEYS = [['v'], ['stage'], ['on'], ['v', 'stage'], ['stage', 'on', 'v']];
const FALLBACKS = ['NO_FALLBACK', 'ANY_ENDPOINT', 'DEFAULT_SUBSET'];

function selectorOf(random, keys) {
  const policies = [
    undefined,
    undefined,
    ...FALLBACKS,
    ...(keys.length > 1 ? ['KEYS_SUBSET'] : []),
  ];
  const fallback_policy = random.pick(policies);
  const fewer = fallback_policy === 'KEYS_SUBSET' ? [random.pick(keys)] : undefined;
  const single_host_per_subset = keys.length === 1 && random.chance(0.2);
  return { keys, fallback_policy, fallback_keys_subset: fewer, single_host_per_subset };
}

function subsetsOf(random) {
  const keys = random.shuffle(KEYS).slice(0, random.int(1, 4));
  const options = {
    fallback_policy: FALLBACKS,
    default_subset: () => random.fields(VALUES),
    panic_mode_any: [true],
    list_as_any: [true],
    metadata_fallback_policy: ['FALLBACK_LIST'],
  };
  return {
    subset_selectors: keys.map((some) => selectorOf(random, some)),
    ...random.fields(options, 0.6),
  };
}

function balancingOf(random) {
  if (random.chance(0.7)) return { lb_subset_config: subsetsOf(random) };
  const subset_lb_policy = policyOf('round_robin', 'RoundRobin');
  const fields = { ...subsetsOf(random), allow_redundant_keys: random.chance(), subset_lb_policy };
  return { load_balancing_policy: policyOf('subset', 'Subset', fields) };
}

function matchOf(random) {
  const variants = () => random.list(0, 2, () => random.fields(VALUES, 0.4));
  return lbMetadata({ ...random.fields(VALUES, 0.4), fallback_list: random.maybe(variants, 0.15) });
}

function actionOf(random, name) {
  const metadata_match = random.maybe(() => matchOf(random), 0.9);
  if (random.chance(0.7)) return { cluster: name, metadata_match };
  const clusters = [{ name, weight: 1, metadata_match: matchOf(random) }];
  return { weighted_clusters: { clusters }, metadata_match };
}

export function make(random, world) {
  const lb_endpoints = random.list(2, 5, (at) =>
    endpointAt(world, `s${at}`, {
      metadata: lbMetadata(random.fields(VALUES, 0.8)),
      health_status: random.maybe('UNHEALTHY', 0.15),
    }),
  );
  const common_lb_config = random.maybe({ healthy_panic_threshold: { value: 0 } }, 0.3);
  const cluster = clusterOf(world, [{ lb_endpoints }], {
    ...balancingOf(random),
    common_lb_config,
  });
  const routes = random.list(6, 6, (at) => ({
    match: { path: `/${at}` },
    route: actionOf(random, cluster.name),
  }));
  const { metadata_match, ...destination } = actionOf(random, cluster.name);
  const proxy = { stat_prefix: 'tcp', metadata_match, ...destination };
  const typed_config = typed('filters.network.tcp_proxy.v3.TcpProxy', proxy);
  const filter_chains = [{ filters: [{ name: 'proxy', typed_config }] }];
  return {
    listener: listenerOf(routes),
    listeners: [{ name: world.name('tcp'), address: world.address('tcp'), filter_chains }],
    clusters: [cluster],
    async drive({ send }) {
      const reached = [];
      for (const { match } of routes)
        reached.push(Object.keys(await tally(world, lb_endpoints.length, match.path)).sort());
      const overTcp = new Set();
      for (let left = lb_endpoints.length; left > 0; left--)
        overTcp.add((await send({ to: 'tcp' })).body ?? 'closed');
      return { reached, overTcp: [...overTcp].sort() };
    },
  };
}
