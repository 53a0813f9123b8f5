// A listener's sockets, hand-offs that no firewall has prepared, and the filters that it gets from files.
// `transparent` and `original_src` need CAP_NET_ADMIN.
import { replaceFile } from '#support/discovery-services.js';
import { ENVOY_TYPES } from '#support/envoy-wire.js';
import { httpFilter, tcpProxy, typed } from '#support/envoy.js';
import { BOTH, listenerOf, toApp } from '../http-draws.js';
import { pki, serverSocket } from '../tls-draws.js';

export const weight = 0.4;

const TICKET_KEY = Buffer.alloc(80, 7).toString('base64');
const OPTIONS = [
  { level: 1, name: 9, int_value: 1 },
  { level: 6, name: 4, int_value: 30, description: 'idle', state: 'STATE_LISTENING' },
  { level: 6, name: 18, int_value: 9000 },
];

function sockets(random, world) {
  const mapped = {
    address: `::ffff:${world.host}`,
    port_value: world.port('in'),
    ipv4_compat: true,
  };
  const fields = random.fields(
    {
      socket_options: () => random.some(OPTIONS),
      address: { socket_address: mapped },
      use_original_dst: BOTH,
      transparent: true,
    },
    0.5,
  );
  const binding = random.pick([
    {},
    { bind_to_port: random.chance() },
    { deprecated_v1: { bind_to_port: random.chance() } },
  ]);
  const binds = (binding.deprecated_v1 ?? binding).bind_to_port !== false;
  // Envoy 1.40 crashes on some settings of a socket that it does not bind.
  const own = binds ? fields : { use_original_dst: fields.use_original_dst };
  return { listener: { ...listenerOf([toApp(world)]), ...own, ...binding }, requests: [{}] };
}

function ownSource(random, world) {
  world.origin('app', ({ socket }, response) => response.end(socket.remoteAddress));
  const typed_config = typed(
    'filters.listener.original_src.v3.OriginalSrc',
    random.fields({ mark: 7 }),
  );
  const listener = {
    ...listenerOf([toApp(world)]),
    listener_filters: [{ name: 'source', typed_config }],
  };
  return { listener, requests: ['127.0.0.8', '127.0.0.9'].map((from) => ({ from })) };
}

async function tickets(random, world) {
  const listener = listenerOf([toApp(world)]);
  const transport_socket = serverSocket(await pki());
  transport_socket.typed_config.session_ticket_keys = { keys: [{ inline_bytes: TICKET_KEY }] };
  listener.filter_chains[0].transport_socket = transport_socket;
  return { listener, requests: [{ tls: { maxVersion: random.pick(['TLSv1.2', 'TLSv1.3']) } }] };
}

function discovered(random, world) {
  const pushed = [];
  const fromFile = (label, typed_config) => {
    const [name, path] = [world.name(label), world.file(`${label}.json`)];
    const resource = { '@type': ENVOY_TYPES.extensions, name, typed_config };
    pushed.push(resource);
    replaceFile(path, { resources: [resource] });
    const config_source = { path_config_source: { path } };
    return { name, config_discovery: { config_source, type_urls: [typed_config['@type']] } };
  };
  const rules = { action: random.pick(['ALLOW', 'DENY', 'DENY']) };
  const guard = typed('filters.network.rbac.v3.RBAC', { stat_prefix: 'guard', rules });
  const door = typed('filters.listener.proxy_protocol.v3.ProxyProtocol');
  const listener = {
    listener_filters: random.maybe(() => [fromFile('door', door)]),
    filter_chains: [{ filters: [fromFile('guard', guard), tcpProxy(world.name('app'))] }],
  };
  const preface = listener.listener_filters && 'PROXY TCP4 192.0.2.1 192.0.2.9 1000 80\r\n';
  return { listener, pushed, requests: [{ preface }] };
}

/** Filters that only count, or that neither proxy has. */
function bystanders(random, world) {
  const unknown = {
    '@type': 'type.googleapis.com/xds.type.v3.TypedStruct',
    type_url: 'type.googleapis.com/no.such.Filter',
  };
  const filters = random.some(
    [
      { name: 'unknown', typed_config: unknown, is_optional: true },
      httpFilter(
        'grpc_stats',
        'FilterConfig',
        random.fields({
          emit_filter_state: true,
          enable_upstream_stats: true,
          replace_dots_in_grpc_service_name: true,
          stats_for_all_methods: BOTH,
        }),
      ),
    ],
    0.7,
  );
  const listener = listenerOf([toApp(world)], { filters });
  const counter = typed('filters.network.mongo_proxy.v3.MongoProxy', { stat_prefix: 'mongo' });
  if (random.chance(0.3))
    listener.filter_chains[0].filters.unshift({ name: 'mongo', typed_config: counter });
  return { listener, requests: [{}, { http2: true }] };
}

export async function make(random, world) {
  const kind = [sockets, sockets, ownSource, tickets, discovered, bystanders][random.int(0, 5)];
  return { ...(await kind(random, world)), clusters: [world.cluster('app')] };
}
