// Valid resources with many fields set, for a family to damage.
import { ADS, httpFilter, manager, tcpProxy, tlsSocket, typed } from '#support/envoy.js';

const header = (key) => ({ header: { key, value: 'v' } });
const headerChanges = () => ({
  request_headers_to_add: [header('x-a')],
  request_headers_to_remove: ['x-b'],
  response_headers_to_add: [header('x-c')],
  response_headers_to_remove: ['x-d'],
});
const share = { numerator: 50, denominator: 'HUNDRED' };
const range = { address_prefix: '10.0.0.0', prefix_len: 8 };
const rewrite = { pattern: { regex: '^/(a)' }, substitution: '/\\1' };
const served = (filter) => ({ filter_chains: [{ filters: [filter] }] });

function routed(routes, host, fields) {
  const virtual_hosts = [{ name: 'all', domains: ['*'], routes, ...host }];
  return served(manager({ route_config: { virtual_hosts }, ...fields }));
}

const toAction = (route) => routed([{ match: { prefix: '/' }, route }]);
const filtered = (...filters) => served(manager({ route_config: { name: 'none' }, filters }));

/** Each gives a listener's fields. `cluster` names one that is there. */
export const LISTENERS = [
  (cluster) => {
    const routes = [{ match: { prefix: '/' }, route: { cluster }, ...headerChanges() }];
    const virtual_hosts = [
      { name: 'a', domains: ['a.test', '*.a.test'], routes, ...headerChanges() },
      { name: 'b', domains: ['*', 'host'] },
    ];
    const route_config = { virtual_hosts, internal_only_headers: ['x-e'], ...headerChanges() };
    return served(manager({ route_config }));
  },
  (cluster) => {
    const headers = [
      { name: 'x-a', string_match: { prefix: 'a' } },
      { name: 'x-b', range_match: { start: 1, end: 5 } },
    ];
    const query_parameters = [{ name: 'q', string_match: { safe_regex: { regex: 'a+' } } }];
    const matches = [
      { path_separated_prefix: '/a', headers },
      { safe_regex: { regex: '/b.*' }, runtime_fraction: { default_value: share } },
      { path: '/c', query_parameters },
    ];
    return routed(matches.map((match) => ({ match, route: { cluster } })));
  },
  (cluster) =>
    toAction({
      weighted_clusters: { clusters: [{ name: cluster, weight: 1 }] },
      regex_rewrite: rewrite,
      host_rewrite_literal: 'h.test',
      timeout: '5s',
      idle_timeout: '5s',
      request_mirror_policies: [{ cluster }],
      upgrade_configs: [{ upgrade_type: 'websocket' }],
    }),
  (cluster) =>
    toAction({
      cluster,
      prefix_rewrite: '/b',
      hash_policy: [{ header: { header_name: 'x-a' } }, { cookie: { name: 'c', ttl: '5s' } }],
      retry_policy: {
        retry_on: '5xx',
        num_retries: 2,
        per_try_timeout: '1s',
        retry_back_off: { base_interval: '0.1s', max_interval: '1s' },
      },
    }),
  () =>
    routed([
      { match: { path: '/a' }, direct_response: { status: 200, body: { inline_string: 'a' } } },
      { match: { path: '/b' }, redirect: { host_redirect: 'h.test', path_redirect: '/c' } },
      { match: { path: '/c' }, route: { cluster_header: 'x-to' } },
    ]),
  () =>
    routed([], undefined, {
      server_name: 'edge',
      via: 'edge',
      max_request_headers_kb: 32,
      stream_idle_timeout: '5s',
      common_http_protocol_options: { idle_timeout: '5s', max_headers_count: 50 },
      http2_protocol_options: { max_concurrent_streams: 10, initial_stream_window_size: 100_000 },
      upgrade_configs: [{ upgrade_type: 'websocket' }],
    }),
  () =>
    filtered(
      httpFilter('fault', 'HTTPFault', {
        abort: { http_status: 503, percentage: share },
        delay: { fixed_delay: '1s', percentage: share },
      }),
      httpFilter('buffer', 'Buffer', { max_request_bytes: 1024 }),
      httpFilter('local_ratelimit', 'LocalRateLimit', {
        stat_prefix: 'limit',
        token_bucket: { max_tokens: 5, tokens_per_fill: 5, fill_interval: '1s' },
      }),
    ),
  () => {
    const permissions = [{ url_path: { path: { prefix: '/a' } } }, { destination_port: 80 }];
    const principals = [{ and_ids: { ids: [{ any: true }, { direct_remote_ip: range }] } }];
    return filtered(
      httpFilter('rbac', 'RBAC', { rules: { policies: { p: { permissions, principals } } } }),
    );
  },
  (cluster) => {
    const chain = (name, match) => ({
      name,
      filter_chain_match: match,
      filters: [tcpProxy(cluster)],
    });
    const inspector = typed('filters.listener.tls_inspector.v3.TlsInspector');
    return {
      listener_filters: [{ name: 'inspector', typed_config: inspector }],
      listener_filters_timeout: '5s',
      filter_chains: [
        chain('host', { server_names: ['host', '*.a.test'] }),
        chain('b', { server_names: ['b.test', 'host'], destination_port: 99 }),
        chain('c', { prefix_ranges: [range], source_ports: [1, 99] }),
        chain('d', { prefix_ranges: [range], source_ports: [2] }),
      ],
    };
  },
  (cluster) => {
    const limit = typed('filters.network.connection_limit.v3.ConnectionLimit', {
      stat_prefix: 'limit',
      max_connections: 5,
    });
    const proxy = typed('filters.network.tcp_proxy.v3.TcpProxy', {
      stat_prefix: 'tcp',
      weighted_clusters: { clusters: [{ name: cluster, weight: 1 }] },
      idle_timeout: '5s',
      max_connect_attempts: 2,
    });
    const filters = [limit, proxy].map((typed_config) => ({ name: 'filter', typed_config }));
    return { filter_chains: [{ filters }] };
  },
];

const CHECK = { timeout: '1s', interval: '50s', healthy_threshold: 1, unhealthy_threshold: 2 };

function protocolOptions(fields) {
  const options = typed('upstreams.http.v3.HttpProtocolOptions', fields);
  const key = 'envoy.extensions.upstreams.http.v3.HttpProtocolOptions';
  return { typed_extension_protocol_options: { [key]: options } };
}

/** Fields for a cluster that has static endpoints. */
export const CLUSTERS = [
  { lb_policy: 'RING_HASH', ring_hash_lb_config: { minimum_ring_size: 8, maximum_ring_size: 64 } },
  { lb_policy: 'MAGLEV', maglev_lb_config: { table_size: 101 } },
  { lb_policy: 'LEAST_REQUEST', least_request_lb_config: { choice_count: 3 } },
  {
    circuit_breakers: { thresholds: [{ max_connections: 5, max_requests: 5 }] },
    outlier_detection: { consecutive_5xx: 3, interval: '5s', max_ejection_percent: 50 },
    common_lb_config: { healthy_panic_threshold: { value: 10 } },
  },
  {
    health_checks: [
      {
        ...CHECK,
        http_health_check: {
          path: '/health',
          host: 'h.test',
          expected_statuses: [{ start: 200, end: 300 }],
          request_headers_to_add: [header('x-a')],
        },
      },
    ],
  },
  {
    health_checks: [
      { ...CHECK, tcp_health_check: { send: { text: '61' }, receive: [{ text: '62' }] } },
    ],
  },
  {
    health_checks: [{ ...CHECK, grpc_health_check: { service_name: 's', authority: 'h.test' } }],
    http2_protocol_options: { max_concurrent_streams: 10 },
  },
  protocolOptions({
    common_http_protocol_options: { idle_timeout: '5s', max_requests_per_connection: 5 },
    explicit_http_config: {
      http2_protocol_options: { connection_keepalive: { interval: '5s', timeout: '5s' } },
    },
  }),
  {
    ...protocolOptions({ auto_config: {} }),
    transport_socket: tlsSocket('Upstream', { sni: 'h.test' }),
  },
  {
    upstream_connection_options: { tcp_keepalive: { keepalive_probes: 3, keepalive_time: 30 } },
    upstream_bind_config: { source_address: { address: '127.0.0.1', port_value: 0 } },
  },
  { type: 'LOGICAL_DNS', dns_refresh_rate: '5s' },
  { type: 'ORIGINAL_DST', lb_policy: 'CLUSTER_PROVIDED', load_assignment: undefined },
  { type: 'EDS', eds_cluster_config: { eds_config: ADS, service_name: 'marker' } },
];

const withRoutes = (route_config) => served(manager({ route_config }));
const withFilters = (...http_filters) => served(manager({ route_config: {}, http_filters }));
const matching = (match) => routed([{ match, direct_response: { status: 200 } }]);
const hosts = (...lists) => lists.map((domains, at) => ({ name: `h${at}`, domains }));
const router = httpFilter('router', 'Router');
const answering = (bytes) => ({
  match: { prefix: '/' },
  direct_response: { status: 200, body: { inline_string: 'x'.repeat(bytes) } },
});

function chained(cluster, ...matches) {
  const filters = [tcpProxy(cluster)];
  return { filter_chains: matches.map((filter_chain_match) => ({ filter_chain_match, filters })) };
}

function toNowhere(fields) {
  const routes = [{ match: { prefix: '/' }, route: { cluster: 'nowhere' } }];
  return withRoutes({ virtual_hosts: [{ name: 'all', domains: ['*'], routes }], ...fields });
}

/** Just on either side of what Envoy checks in its code. They are pushed as they are. */
export const DOUBTFUL_LISTENERS = [
  () => withRoutes({ virtual_hosts: hosts(['a.test'], ['A.test']) }),
  () => withRoutes({ virtual_hosts: hosts(['*'], ['*']) }),
  () => withRoutes({ virtual_hosts: hosts(['*.a', '*.a']) }),
  () => withRoutes({ virtual_hosts: hosts(['a.*'], ['a.*']) }),
  () => withRoutes({ virtual_hosts: hosts(['a.test'], ['a.test:80']) }),
  () => toNowhere(),
  () => toNowhere({ validate_clusters: true }),
  () => toNowhere({ validate_clusters: false }),
  () => served(tcpProxy('nowhere')),
  () => withFilters(),
  () => withFilters(router, router),
  () => withFilters({ ...router, disabled: true }),
  () => withFilters(httpFilter('cors', 'Cors')),
  () => withFilters(httpFilter('cors', 'Cors'), httpFilter('cors', 'Cors'), router),
  () => routed([answering(4096)]),
  () => routed([answering(4097)]),
  () => routed([{ match: { prefix: '/' } }]),
  () => matching({ safe_regex: { regex: '/(?=a)a' } }),
  () => matching({ safe_regex: { regex: '/(a)\\1' } }),
  () => matching({ path_separated_prefix: '/a/' }),
  () => matching({ prefix: 'a' }),
  () => matching({ prefix: '/', headers: [{ name: 'a', range_match: { start: 5, end: 1 } }] }),
  (cluster) => toAction({ cluster, prefix_rewrite: '/a', regex_rewrite: rewrite }),
  (cluster) => toAction({ weighted_clusters: { clusters: [{ name: cluster, weight: 0 }] } }),
  (cluster) => toAction({ weighted_clusters: { clusters: [{ name: cluster }] } }),
  (cluster) => toAction({ cluster, request_mirror_policies: [{}] }),
  (cluster) => toAction({ cluster, retry_policy: { retry_on: 'whatever' } }),
  (cluster) => chained(cluster, { server_names: ['*'] }),
  (cluster) => chained(cluster, { server_names: ['*a.test'] }),
  (cluster) => chained(cluster, { server_names: ['a', 'b'] }, { server_names: ['b', 'c'] }),
  (cluster) => chained(cluster, { server_names: ['a'] }, { server_names: ['A'] }),
  (cluster) => chained(cluster, { source_ports: [1, 2] }, { source_ports: [2] }),
  (cluster) => chained(cluster, { prefix_ranges: [range, range] }),
  (cluster) => chained(cluster, { prefix_ranges: [{ address_prefix: 'a', prefix_len: 8 }] }),
  (cluster) => chained(cluster, { application_protocols: ['h2', 'h2'] }),
  (cluster) => chained(cluster, {}, undefined),
  (cluster) => ({ default_filter_chain: { filters: [tcpProxy(cluster)] } }),
  (cluster) => ({ filter_chains: [{ filters: [tcpProxy(cluster), tcpProxy(cluster)] }] }),
  (cluster) => {
    const transport_socket = tlsSocket('Downstream', {});
    return { filter_chains: [{ filters: [tcpProxy(cluster)], transport_socket }] };
  },
];

const checked = (fields) => ({ health_checks: [{ ...CHECK, ...fields }] });
const probed = (fields) => checked({ http_health_check: { path: '/', ...fields } });
const withEndpoints = (...endpoints) => ({ load_assignment: { cluster_name: 'c', endpoints } });
const endpointAt = (address, port_value, load_balancing_weight) => ({
  endpoint: { address: { socket_address: { address, port_value } } },
  load_balancing_weight,
});
const heavy = [1, 2].map((port) => endpointAt('127.0.0.1', port, 2 ** 31));

export const DOUBTFUL_CLUSTERS = [
  { type: 'EDS' },
  { eds_cluster_config: { eds_config: ADS } },
  { type: 'ORIGINAL_DST', lb_policy: 'CLUSTER_PROVIDED' },
  { lb_policy: 'RING_HASH', ring_hash_lb_config: { maximum_ring_size: 64 } },
  { http_protocol_options: {}, http2_protocol_options: {} },
  {
    http_protocol_options: {},
    http2_protocol_options: {},
    protocol_selection: 'USE_DOWNSTREAM_PROTOCOL',
  },
  { ...protocolOptions({ explicit_http_config: {} }) },
  { ...protocolOptions({}) },
  {
    ...protocolOptions({
      common_http_protocol_options: { max_requests_per_connection: 1 },
      explicit_http_config: { http_protocol_options: {} },
    }),
    max_requests_per_connection: 2,
  },
  {
    ...protocolOptions({ use_downstream_protocol_config: {} }),
    ...checked({ grpc_health_check: {} }),
  },
  {
    ...protocolOptions({ auto_config: {} }),
    transport_socket_matches: [{ name: 'all', transport_socket: tlsSocket('Upstream', {}) }],
  },
  withEndpoints({ lb_endpoints: [endpointAt('localhost', 1)] }),
  withEndpoints({ lb_endpoints: heavy }),
  withEndpoints({ lb_endpoints: [endpointAt('127.0.0.1', 1)], priority: 2 }),
  withEndpoints({ lb_endpoints: [endpointAt('127.0.0.1', 1), endpointAt('127.0.0.1', 1)] }),
  { health_checks: [1, 2].map(() => ({ ...CHECK, tcp_health_check: {} })) },
  checked({}),
  checked({ tcp_health_check: { send: { text: '6' } } }),
  probed({ send: { text: '61' } }),
  probed({ method: 'CONNECT' }),
  probed({ retriable_statuses: [{ start: 500, end: 500 }] }),
  probed({ request_headers_to_remove: ['host'] }),
  { upstream_bind_config: { source_address: { address: 'localhost', port_value: 0 } } },
  {
    transport_socket: tlsSocket('Upstream', {
      common_tls_context: {
        validation_context: {
          match_typed_subject_alt_names: [{ san_type: 'DNS', matcher: { exact: 'a' } }],
        },
      },
    }),
  },
];
