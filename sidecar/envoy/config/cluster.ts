// Envoy's clusters.
import type * as spec from '../../model/generated/types.js';
import { serversOf } from './endpoints.js';
import { checkOf } from './health-check.js';
import { clusterFiltersOf, clusterLabelsOf } from './istio.js';
import { originOf } from './origin.js';
import type { Part } from './part.js';
import { nameOf, valueOf, type Site } from './site.js';
import { httpOptionsOf, Transports, type HttpOptions } from './transports.js';

const BALANCES: Record<string, spec.Balance> = {
  ROUND_ROBIN: 'roundrobin',
  LEAST_REQUEST: 'random',
  RANDOM: 'random',
  RING_HASH: 'hash',
  MAGLEV: 'hash',
  CLUSTER_PROVIDED: 'roundrobin',
};
const FAMILIES: Record<string, spec.DnsFamily> = {
  AUTO: 'prefer_ipv6',
  V4_ONLY: 'ipv4',
  V6_ONLY: 'ipv6',
  V4_PREFERRED: 'prefer_ipv4',
  ALL: 'both',
};
const IP_VERSIONS: Partial<Record<spec.DnsFamily, number>> = { ipv4: 4, ipv6: 6 };
export function http2Of(options: Part | undefined): spec.Http2 | undefined {
  if (options === undefined) return undefined;
  const [streams, window] = [
    options.number('max_concurrent_streams'),
    options.number('initial_stream_window_size'),
  ];
  const keepalive = options.part('connection_keepalive');
  keepalive?.ignore('timeout', 'interval_jitter', 'connection_idle_interval');
  options.ignore('override_stream_error_on_invalid_http_message');
  return {
    maxStreams: streams && Math.min(streams, 10_000),
    streamWindow: window && Math.min(window, 2 ** 24),
    pingInterval: keepalive?.number('interval'),
  };
}

function poolOf(cluster: Part, { all }: HttpOptions): spec.Pool {
  const common = all.part('common_http_protocol_options');
  const most =
    common?.number('max_requests_per_connection') ?? cluster.number('max_requests_per_connection');
  return { idleTimeout: common?.number('idle_timeout'), maxReuse: most ? most - 1 : undefined };
}

function balanceOf(cluster: Part): spec.Cluster {
  const balance = cluster.choose('lb_policy', BALANCES, 'ROUND_ROBIN');
  const tuning = cluster.part('round_robin_lb_config') ?? cluster.part('least_request_lb_config');
  const common = cluster.part('common_lb_config');
  const hashing = common?.part('consistent_hashing_lb_config');
  const draws = cluster.text('lb_policy') === 'RANDOM' ? 1 : tuning?.number('choice_count');
  cluster.ignore('ring_hash_lb_config', 'maglev_lb_config');
  common?.ignore('ignore_new_hosts_until_first_hc');
  common?.part('locality_weighted_lb_config');
  const panic = common?.part('healthy_panic_threshold');
  if (valueOf(panic))
    panic?.refuse('value', 'only 0 is supported: a server that is down gets no traffic');
  return {
    balance,
    draws: balance === 'random' ? draws : undefined,
    hash:
      balance === 'hash'
        ? { byRoute: true, boundedLoad: hashing?.number('hash_balance_factor') }
        : undefined,
    serverLimits: { slowStart: tuning?.part('slow_start_config')?.number('slow_start_window') },
  };
}

function limitsOf(cluster: Part, multiplexed: boolean): spec.Cluster & { perServer?: number } {
  const all = cluster.part('circuit_breakers')?.parts('thresholds') ?? [];
  const usual = all.find((one) => !one.has('priority'));
  for (const other of all) if (other !== usual) other.skip();
  const finite = (key: string): number | undefined =>
    (usual?.number(key) ?? Infinity) < 2 ** 31 ? usual?.number(key) : undefined;
  const [connections, budget] = [finite('max_connections'), usual?.part('retry_budget')];
  usual?.ignore('max_retries', 'max_connection_pools');
  return {
    maxStreams: finite('max_requests'),
    perServer: multiplexed ? undefined : connections,
    queue: { maxLength: finite('max_pending_requests') },
    retry: {
      retries: 0,
      budget: budget && {
        percent: Math.round(valueOf(budget.part('budget_percent')) ?? 20),
        perSecond: budget.number('min_retry_concurrency') ?? 3,
      },
    },
  };
}

function outliersOf(detection: Part | undefined): spec.Outliers | undefined {
  if (detection === undefined) return undefined;
  const count = (name: string, usual: number): number =>
    (detection.number(`enforcing_${name}`) ?? usual) > 0
      ? (detection.number(name) ?? 5)
      : (detection.number(name), 0);
  const [any, gateway] = [count('consecutive_5xx', 100), count('consecutive_gateway_failure', 0)];
  const percent = detection.number('failure_percentage_threshold') ?? 85;
  detection.ignore(
    'enforcing_success_rate',
    'success_rate_minimum_hosts',
    'success_rate_request_volume',
    'success_rate_stdev_factor',
    'failure_percentage_minimum_hosts',
  );
  return {
    consecutiveFailures: any || gateway,
    anyServerError: any > 0,
    failurePercent: detection.number('enforcing_failure_percentage') ? percent : undefined,
    minAttempts: detection.number('failure_percentage_request_volume'),
    interval: detection.number('interval'),
    ejection: detection.number('base_ejection_time'),
    maxEjection: detection.number('max_ejection_time'),
    maxPercent: detection.number('max_ejection_percent') ?? 10,
  };
}

export function translateCluster(cluster: Part, site: Site): void {
  const given = cluster.text('name') ?? cluster.refuse('name', 'is required');
  const name = nameOf(given);
  const type = cluster.text('type') ?? 'STATIC';
  const eds = type === 'EDS' ? cluster.need('eds_cluster_config') : undefined;
  const assignment = eds
    ? site.find('endpoints', eds.text('service_name') ?? given, eds.need('eds_config'))
    : cluster.part('load_assignment');
  const family = cluster.choose('dns_lookup_family', FAMILIES, 'AUTO');
  const dns = type === 'STRICT_DNS' ? ({ follow: 'all', family } as const) : undefined;
  const ipVersion = type === 'LOGICAL_DNS' ? IP_VERSIONS[family] : undefined;
  const http = httpOptionsOf(cluster);
  const transports = new Transports(cluster, http, site);
  const byLocality = cluster.part('common_lb_config')?.has('locality_weighted_lb_config') === true;
  const terms = { cluster: name, byLocality, lookup: { dns, ipVersion }, transports };
  const servers: spec.Server[] =
    type === 'ORIGINAL_DST'
      ? [{ name: `${name}/original`, address: '0.0.0.0:0', transport: transports.ownOf() }]
      : serversOf(assignment, terms);
  const { perServer, ...limits } = limitsOf(cluster, transports.usual.protocol === 'http2');
  const balance = balanceOf(cluster);
  const check = checkOf(cluster);
  site.emit('cluster', {
    name,
    origin: originOf(cluster),
    labels: clusterLabelsOf(cluster),
    filters: clusterFiltersOf(cluster, site),
    mayBeEmpty: true,
    ...balance,
    ...limits,
    serverLimits: { ...balance.serverLimits, maxStreams: perServer },
    spillover: {
      overprovisioning: Math.max(
        100,
        assignment?.part('policy')?.number('overprovisioning_factor') ?? 140,
      ),
    },
    timeouts: { connect: cluster.number('connect_timeout'), server: 300_000 },
    transport: transports.usual,
    http2: http2Of(http.versions.part('http2_protocol_options')),
    pool: poolOf(cluster, http),
    outliers: outliersOf(cluster.part('outlier_detection')),
    check: check && {
      ...check,
      endStreamsOnDown: cluster.flag('close_connections_on_host_health_failure'),
    },
  });
  for (const server of servers)
    site.emit('server', check ? server : { ...server, check: undefined });
}
