// Routes, endpoints, filters' settings, secrets, clusters and listeners from files and from services of their own.
import { dirname } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import { DiscoveryServices, replaceFile } from '#support/discovery-services.js';
import { ENVOY_TYPES } from '#support/envoy-wire.js';
import { manager, tlsSocket, typed } from '#support/envoy.js';
import { authority, svid } from '#support/spiffe.js';

export const weight = 0.3;
export const polls = true;

const PATIENCE = 15_000;
const FAULT = 'filters.http.fault.v3.HTTPFault';
const HTTP2 = {
  typed_extension_protocol_options: {
    'envoy.extensions.upstreams.http.v3.HttpProtocolOptions': typed(
      'upstreams.http.v3.HttpProtocolOptions',
      { explicit_http_config: { http2_protocol_options: {} } },
    ),
  },
};

const NODE = {
  id: 'node',
  cluster: 'nodes',
  metadata: { team: 'shop' },
  locality: { region: 'r', zone: 'z', sub_zone: 's' },
};

const [root, stranger] = [await authority('root'), await authority('stranger')];
const own = await svid(root, 'spiffe://a.test/server');

function grpcServiceOf(random, world) {
  const port = world.port('grpc');
  const target_uri = random.pick(['', 'dns:///', 'ipv4:']) + `${world.host}:${port}`;
  const args = { 'grpc.default_authority': { string_value: 'other.test' } };
  const google_grpc = {
    target_uri,
    stat_prefix: 'source',
    ...random.fields({ channel_args: [{ args }], per_stream_buffer_limit_bytes: [100_000] }),
  };
  const envoy_grpc = {
    cluster_name: world.name('grpc'),
    ...random.fields({
      authority: ['xds.test'],
      skip_envoy_headers: [true],
      max_receive_message_length: [0, 100_000],
      retry_policy: [{ retry_back_off: { base_interval: '0.05s', max_interval: '0.1s' } }],
    }),
  };
  return {
    ...random.pick([{ envoy_grpc }, { envoy_grpc }, { google_grpc }]),
    ...random.fields({
      initial_metadata: [[{ key: 'x-team', value: 'shop' }]],
      timeout: ['30s'],
      retry_policy: [{ num_retries: 1 }],
    }),
  };
}

function sourceOf(random, world, path) {
  const grpc = {
    api_type: random.pick(['GRPC', 'DELTA_GRPC']),
    grpc_services: [grpcServiceOf(random, world)],
    ...random.fields({
      set_node_on_first_message_only: [true, false],
      rate_limit_settings: [{}, { max_tokens: 1, fill_rate: 20 }],
    }),
  };
  const rest = {
    api_type: 'REST',
    cluster_names: [world.name('rest')],
    refresh_delay: '0.1s',
    request_timeout: '5s',
    transport_api_version: 'V3',
  };
  const watched_directory = { path: dirname(path), ...random.fields({ watch_modify: [true] }) };
  const watching = random.pick([{}, { watched_directory }, { poll_interval: '0.1s' }]);
  return {
    ...random.pick([
      { path },
      {
        path_config_source: { path, ...watching },
      },
      { api_config_source: grpc },
      { api_config_source: grpc },
      { api_config_source: rest },
    ]),
    ...random.fields({ initial_fetch_timeout: ['0s', '30s'], resource_api_version: ['V3'] }),
  };
}

function routesTo(cluster) {
  const routes = [{ match: { prefix: '/' }, route: { cluster } }];
  return { virtual_hosts: [{ name: 'all', domains: ['*'], routes }] };
}

function listenerOf(fields) {
  return { filter_chains: [{ filters: [manager(fields)] }] };
}

/** Each gives the parts of a case, and two versions of one resource, which answer differently. */
const KINDS = {
  routes(world, config_source) {
    const name = world.name('routes');
    return {
      listener: listenerOf({ rds: { route_config_name: name, config_source } }),
      clusters: [world.cluster('one'), world.cluster('two')],
      versions: ['one', 'two'].map((label) => ({ name, ...routesTo(world.name(label)) })),
    };
  },
  endpoints(world, eds_config) {
    const name = world.name('app');
    return {
      listener: listenerOf({ route_config: routesTo(name) }),
      clusters: [{ name, type: 'EDS', connect_timeout: '5s', eds_cluster_config: { eds_config } }],
      versions: ['one', 'two'].map((label) => ({
        ...world.cluster(label).load_assignment,
        cluster_name: name,
      })),
    };
  },
  extensions(world, config_source) {
    const name = world.name('fault');
    const config_discovery = { config_source, type_urls: [typed(FAULT)['@type']] };
    const filters = [{ name, config_discovery }];
    const abort = { http_status: 418, percentage: { numerator: 100 } };
    return {
      listener: listenerOf({ filters, route_config: routesTo(world.name('one')) }),
      clusters: [world.cluster('one')],
      versions: [{}, { abort }].map((fields) => ({ name, typed_config: typed(FAULT, fields) })),
    };
  },
  secrets(world, sds_config, random) {
    const name = world.name('trust');
    const alone = { validation_context_sds_secret_config: { name, sds_config } };
    const matcher = { san_type: 'URI', matcher: { prefix: 'spiffe://a.test/' } };
    const default_validation_context = { match_typed_subject_alt_names: [matcher] };
    const combined_validation_context = { ...alone, default_validation_context };
    const common_tls_context = random.pick([alone, { combined_validation_context }]);
    const transport_socket = tlsSocket('Upstream', { common_tls_context, max_session_keys: 0 });
    world.origin('one', undefined, { tls: own });
    return {
      listener: listenerOf({ route_config: routesTo(world.name('one')) }),
      clusters: [world.cluster('one', { transport_socket })],
      versions: [stranger, root].map(({ cert }) => ({
        name,
        validation_context: { trusted_ca: { inline_string: cert } },
      })),
    };
  },
  clusters(world, cds_config) {
    const name = world.name('app');
    const route_config = { ...routesTo(name), validate_clusters: false };
    return {
      bootstrap: { node: NODE, dynamic_resources: { cds_config } },
      listener: listenerOf({ route_config }),
      clusters: [],
      versions: ['one', 'two'].map((label) => ({ ...world.cluster(label), name })),
    };
  },
  listeners(world, lds_config) {
    const place = { name: world.name('in'), address: world.address('in') };
    return {
      bootstrap: { node: NODE, dynamic_resources: { lds_config } },
      clusters: [world.cluster('one'), world.cluster('two')],
      versions: ['one', 'two'].map((label) => ({
        ...place,
        ...listenerOf({ route_config: routesTo(world.name(label)) }),
      })),
    };
  },
};

async function eventually(read, isDone) {
  const deadline = Date.now() + PATIENCE;
  for (;;) {
    const value = await read();
    if (isDone(value) || Date.now() > deadline) return value;
    await pause(50);
  }
}

function describeCall({ path, headers, requests }) {
  const [first] = requests;
  return {
    path,
    authority: headers[':authority'] ?? headers.host,
    team: headers['x-team'],
    names: first.resourceNamesSubscribe ?? first.resourceNames ?? first.resource_names,
    region: first.node?.locality?.region,
    metadata: Object.keys(first.node?.metadata?.fields ?? first.node?.metadata ?? {}),
    nodes: requests.slice(0, 2).map(({ node }) => node?.id),
  };
}

export function make(random, world) {
  // Those of the bootstrap each cost a process.
  const isWildcard = random.chance(0.12);
  const kind = random.pick(
    isWildcard ? ['clusters', 'listeners'] : ['routes', 'endpoints', 'extensions', 'secrets'],
  );
  const path = world.file(random.pick(['source.yaml', 'source.json']));
  const source = sourceOf(random, world, path);
  const { versions, clusters, ...parts } = KINDS[kind](world, source, random);
  const [first, second] = versions.map((one) => ({ '@type': ENVOY_TYPES[kind], ...one }));
  const services = new DiscoveryServices([first]);
  replaceFile(path, { resources: [first] });
  world.serve('grpc', services.grpc);
  world.serve('rest', services.rest);
  // The first endpoint may be one where nothing listens.
  const withDead = (cluster) => {
    const [{ lb_endpoints }] = cluster.load_assignment.endpoints;
    if (random.chance(0.3)) lb_endpoints.unshift({ endpoint: { address: world.address('dead') } });
    return cluster;
  };
  const grpc = withDead(world.cluster('grpc', HTTP2));
  const rest = world.cluster('rest');
  return {
    ...parts,
    clusters: [grpc, rest, ...clusters],
    pushed: [first, second],
    async drive({ send }) {
      const ask = async () => {
        const { status, attempts } = await send({});
        return { status, servers: attempts.map(({ server }) => server) };
      };
      const before = await ask();
      services.set([second]);
      replaceFile(path, { version_info: '2', resources: [second] });
      const after = await eventually(ask, (now) => !isDeepStrictEqual(now, before));
      const [call] = services.calls;
      if (call?.path.includes('Service')) await eventually(() => call.requests[1], Boolean);
      return { before, after, call: call && describeCall(call) };
    },
  };
}
