// Envoy's clusters and their endpoints.
import type * as spec from '../../model/generated/types.js';
import type { Part } from './part.js';
import { addressOf, nameOf, valueOf, type Site } from './site.js';
import { serverTlsOf } from './tls.js';

export const HASH_VARIABLE = 'txn.hash';
const PROTOCOL_OPTIONS = 'envoy.extensions.upstreams.http.v3.HttpProtocolOptions';
const MAX_WEIGHT = 65_535;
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
const STATES: Record<string, spec.ServerState | undefined> = {
  UNKNOWN: undefined,
  HEALTHY: undefined,
  DEGRADED: undefined,
  DRAINING: 'drain',
  UNHEALTHY: 'maint',
  TIMEOUT: 'maint',
};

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

/** Has each request's host be the name that is asked for, and checked. */
function followHost(tls: spec.ServerTls, automatic: Part | undefined): void {
  const asks = automatic?.flag('auto_sni');
  if (asks) tls.sni = '%[req.fhdr(host)]';
  if (!automatic?.flag('auto_san_validation')) return;
  if (!asks || tls.ca === undefined)
    automatic.refuse('auto_san_validation', 'is supported only with auto_sni and a trusted_ca');
  tls.verify = 'all';
  tls.ignoreCommonName = true;
}

function protocolOf(
  cluster: Part,
  tls: spec.ServerTls | undefined,
): Pick<spec.Cluster, 'http2' | 'pool'> & { protocol?: spec.Protocol } {
  const all = cluster.entries('typed_extension_protocol_options');
  for (const [name, part] of all) if (name !== PROTOCOL_OPTIONS) part.unsupported();
  const options = all.get(PROTOCOL_OPTIONS) ?? cluster;
  const way = options.which(
    'explicit_http_config',
    'auto_config',
    'use_downstream_protocol_config',
  );
  const versions = way === undefined ? cluster : options.need(way);
  versions.part('http_protocol_options');
  const common = options.part('common_http_protocol_options');
  const most =
    common?.number('max_requests_per_connection') ?? cluster.number('max_requests_per_connection');
  if (tls !== undefined) followHost(tls, options.part('upstream_http_protocol_options'));
  else options.ignore('upstream_http_protocol_options');
  versions.part('http2_protocol_options')?.ignore('allow_connect');
  const http2 = http2Of(versions.part('http2_protocol_options'));
  const follows =
    way === 'use_downstream_protocol_config' ||
    cluster.text('protocol_selection') === 'USE_DOWNSTREAM_PROTOCOL';
  if (tls !== undefined && (way === 'auto_config' || (http2 && !follows)) && tls.options?.noAlpn)
    tls.options = {
      ...tls.options,
      noAlpn: undefined,
      alpn: way === 'auto_config' ? ['h2', 'http/1.1'] : ['h2'],
    };
  return {
    protocol: way === 'auto_config' ? undefined : http2 && !follows ? 'http2' : 'http1',
    http2,
    pool: { idleTimeout: common?.number('idle_timeout'), maxReuse: most ? most - 1 : undefined },
    ...(follows && { followProtocol: true }),
  };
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
        ? { keys: [`var(${HASH_VARIABLE})`], boundedLoad: hashing?.number('hash_balance_factor') }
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

function checkOf(cluster: Part): spec.Check | undefined {
  const [check, second] = cluster.parts('health_checks');
  if (check === undefined) return undefined;
  second?.refuse(null, 'only one check is supported');
  const [http, grpc, tcp] = ['http', 'grpc', 'tcp'].map((kind) =>
    check.part(`${kind}_health_check`),
  );
  if ((http ?? grpc ?? tcp) === undefined) check.unsupported();
  const statuses = http
    ?.parts('expected_statuses')
    .map((range) => `${range.number('start')}-${(range.number('end') ?? 0) - 1}`);
  const headers = http
    ?.parts('request_headers_to_add')
    .map(
      (option) =>
        `${option.need('header').text('key')}: ${option.need('header').text('value') ?? ''}`,
    );
  const sent = tcp?.part('send')?.text('text');
  const rules = [
    ...(sent ? [`send-binary ${sent}`] : []),
    ...(tcp?.parts('receive') ?? []).map((one) => `expect binary ${one.text('text')}`),
  ];
  http?.ignore('codec_client_type');
  const method = http?.text('method');
  return {
    http: http && {
      method,
      path: http.text('path'),
      host: http.text('host') ?? cluster.text('name')?.replace(/[^\w.-]/g, '-'),
      statuses: statuses?.join(',') || '200',
      headers: headers?.length ? headers : undefined,
    },
    grpc: grpc && { service: grpc.text('service_name'), authority: grpc.text('authority') },
    tcp: rules.length > 0 ? { rules } : undefined,
    interval: check.number('interval'),
    downInterval: check.number('unhealthy_interval'),
    timeout: check.number('timeout'),
    rise: check.number('healthy_threshold'),
    fall: check.number('unhealthy_threshold'),
    port: check.number('alt_port'),
    initial: 'down',
  };
}

/** With weights by locality, each locality's share is divided among its endpoints. */
function serversOf(
  assignment: Part | undefined,
  owner: string,
  byLocality: boolean,
  lookup: Pick<spec.Server, 'dns' | 'ipVersion'>,
): spec.Server[] {
  assignment?.text('cluster_name');
  const groups = (assignment?.parts('endpoints') ?? []).map((group) => {
    const endpoints = group.parts('lb_endpoints');
    const total = endpoints.reduce(
      (sum, one) => sum + (one.number('load_balancing_weight') ?? 1),
      0,
    );
    return { group, endpoints, factor: (group.number('load_balancing_weight') ?? 0) / total };
  });
  const servers = groups.flatMap(({ group, endpoints, factor }) => {
    const locality = group.part('locality');
    const [zone, priority] = [locality?.text('zone'), group.number('priority')];
    locality?.skip();
    return endpoints.map((one) => {
      const endpoint = one.need('endpoint');
      const address = addressOf(endpoint.need('address'));
      const port = endpoint.part('health_check_config')?.number('port_value');
      endpoint.ignore('hostname');
      const named = !/^(\[|[\d.]+:|unix:)/.test(address);
      return {
        name: `${owner}/${nameOf(address)}`,
        address,
        weight: (one.number('load_balancing_weight') ?? 1) * (byLocality ? factor : 1),
        state: one.choose('health_status', STATES, 'UNKNOWN'),
        zone,
        priority,
        dns: named ? lookup.dns : undefined,
        ipVersion: named ? lookup.ipVersion : undefined,
        check: port ? { port } : undefined,
      };
    });
  });
  const weights = servers.map(({ weight }) => weight).filter((weight) => weight > 0);
  const [least, most] = [
    weights.reduce((a, b) => Math.min(a, b), Infinity),
    weights.reduce((a, b) => Math.max(a, b), 0),
  ];
  const scale = Math.min(weights.every(Number.isInteger) ? 1 : 12 / least, MAX_WEIGHT / most);
  const merged = new Map<string, spec.Server>();
  for (const server of servers) {
    const weight =
      (server.weight && Math.max(1, Math.round(server.weight * scale))) +
      (merged.get(server.name)?.weight ?? 0);
    merged.set(server.name, { ...server, weight: Math.min(weight, MAX_WEIGHT) });
  }
  return [...merged.values()];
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
  const servers =
    type === 'ORIGINAL_DST'
      ? [{ name: `${name}/original`, address: '0.0.0.0:0' }]
      : serversOf(
          assignment,
          name,
          cluster.part('common_lb_config')?.has('locality_weighted_lb_config') === true,
          { dns, ipVersion },
        );
  const tls = serverTlsOf(cluster.part('transport_socket'), site);
  const { protocol, http2, pool, ...more } = protocolOf(cluster, tls);
  const { perServer, ...limits } = limitsOf(cluster, protocol === 'http2');
  const balance = balanceOf(cluster);
  const source = cluster.part('upstream_bind_config')?.need('source_address');
  const keepalive = cluster.part('upstream_connection_options')?.part('tcp_keepalive');
  const seconds = (key: string): number | undefined =>
    keepalive?.number(key) && 1000 * (keepalive.number(key) as number);
  const check = checkOf(cluster);
  const host = source?.text('address');
  site.emit('cluster', {
    name,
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
    transport: {
      protocol,
      tls,
      ...more,
      source:
        host && `${host.includes(':') ? `[${host}]` : host}:${source?.number('port_value') ?? 0}`,
      socket: keepalive && {
        keepaliveIdle: seconds('keepalive_time') ?? 7_200_000,
        keepaliveInterval: seconds('keepalive_interval'),
        keepaliveCount: keepalive.number('keepalive_probes'),
      },
    },
    http2,
    pool,
    outliers: outliersOf(cluster.part('outlier_detection')),
    check: check && {
      ...check,
      endStreamsOnDown: cluster.flag('close_connections_on_host_health_failure'),
    },
  });
  for (const server of servers as spec.Server[])
    site.emit('server', check ? server : { ...server, check: undefined });
}
