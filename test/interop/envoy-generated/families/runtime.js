// What the runtime's layers do to the fields that name a key, and to the features that have keys of their own.
import { httpFilter, typed } from '#support/envoy.js';
import { allOrNone, BOTH, listenerOf, toApp } from '../http-draws.js';

const VALUES = {
  none: 0,
  all: 100,
  more: 250,
  text: '100',
  part: 0.5,
  negative: -1,
  on: true,
  off: false,
  word: 'true',
  junk: 'junk',
  whole: { numerator: 10_000, denominator: 'TEN_THOUSAND' },
  nothing: { numerator: 0 },
  later: 0,
  teapot: 418,
};
const KEYS = [...Object.keys(VALUES), 'absent'].map((key) => `case.${key}`);

/** Cases share a process only if they have the same layers, so these hold every value that any draws. */
const LAYERS = [
  {
    name: 'first',
    static_layer: {
      case: VALUES,
      http_connection_manager: { normalize_path: 100, path_with_escaped_slashes_action: 2 },
      'envoy.reloadable_features.max_request_headers_count': 20,
      overload: { global_downstream_max_connections: 10_000 },
    },
  },
  { name: 'second', static_layer: { 'case.later': 100 } },
  {
    name: 'disk',
    disk_layer: { symlink_root: '/absent', subdirectory: 'envoy', append_service_cluster: true },
  },
  { name: 'admin', admin_layer: {} },
];

const CONNECTIONS = typed(
  'resource_monitors.downstream_connections.v3.DownstreamConnectionsConfig',
  {
    max_active_downstream_connections: 10_000,
  },
);
const BOOTSTRAP = {
  layered_runtime: { layers: LAYERS },
  overload_manager: {
    resource_monitors: [
      {
        name: 'envoy.resource_monitors.global_downstream_max_connections',
        typed_config: CONNECTIONS,
      },
    ],
  },
};

const drawShare = (random) => ({ ...allOrNone(random), runtime_key: random.pick(KEYS) });

function drawCors(random) {
  const policy = typed('filters.http.cors.v3.CorsPolicy', {
    allow_origin_string_match: [{ exact: 'http://a.test' }],
    filter_enabled: drawShare(random),
  });
  return { cors: policy };
}

function drawFault(random) {
  return httpFilter('fault', 'HTTPFault', {
    abort: { http_status: 503, percentage: allOrNone(random).default_value },
    headers: [{ name: ':path', string_match: { exact: '/fault' } }],
    abort_percent_runtime: random.pick(KEYS),
    abort_http_status_runtime: random.pick(['case.teapot', 'case.junk', 'case.absent']),
  });
}

function drawCompressor(random) {
  const enabled = { default_value: random.pick(BOTH), runtime_key: random.pick(KEYS) };
  return httpFilter('compressor', 'Compressor', {
    compressor_library: {
      name: 'gzip',
      typed_config: typed('compression.gzip.compressor.v3.Gzip'),
    },
    response_direction_config: { common_config: { enabled, min_content_length: 1 } },
  });
}

export function make(random, world) {
  const shared = {
    match: { path: '/share', runtime_fraction: drawShare(random) },
    direct_response: { status: 204 },
  };
  const filters = [httpFilter('cors', 'Cors'), drawFault(random), drawCompressor(random)];
  world.origin('app', (_, response) =>
    response.setHeader('content-type', 'text/plain').end('a'.repeat(500)),
  );
  const many = Array.from({ length: random.pick([5, 30]) }, (_, index) => [`h${index}`, '1']);
  return {
    bootstrap: BOOTSTRAP,
    listener: listenerOf([shared, toApp(world, { timeout: '0s' })], {
      filters,
      host: { typed_per_filter_config: drawCors(random) },
      ...random.fields({
        normalize_path: BOTH,
        path_with_escaped_slashes_action: ['IMPLEMENTATION_SPECIFIC_DEFAULT', 'KEEP_UNCHANGED'],
        common_http_protocol_options: { max_headers_count: 50 },
      }),
    }),
    clusters: [world.cluster('app')],
    async drive(proxy) {
      const share = await proxy.send({ path: '/share' });
      const fault = await proxy.send({ path: '/fault' });
      const plain = await proxy.send({ path: '/a/../b', headers: { origin: 'http://a.test' } });
      const packed = await proxy.send({ headers: { 'accept-encoding': 'gzip' } });
      const escaped = await proxy.send({ path: '/a%2Fb' });
      const crowded = await proxy.send({ headers: many });
      return {
        statuses: [share, fault, escaped, crowded].map(({ status }) => status),
        path: plain.attempts[0].path,
        allowed: plain.headers['access-control-allow-origin'],
        coding: packed.headers['content-encoding'],
      };
    },
  };
}
