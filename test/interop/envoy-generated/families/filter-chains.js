// Which filter chain takes a connection, by what the listener's filters have found.
import { manager, typed } from '#support/envoy.js';
import { statedFor } from '../filter-draws.js';
import { clientTls, pki, serverSocket } from '../tls-draws.js';

const RANGES = [
  ['127.0.0.0', 8],
  ['127.0.0.1', 32],
  ['127.0.0.0', 24],
  ['0.0.0.0', 1],
  ['192.0.2.0', 24],
  ['::', 1],
  ['0.0.0.0', 0],
  ['::', 0],
];
const PROXY_V2 = `\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c\xc0\0\x02\x01\xc0\0\x02\x09\x03\xe8\0\x50`;
const PREFACES = [
  'PROXY TCP4 192.0.2.1 192.0.2.9 1000 80\r\n',
  'PROXY TCP4 127.0.0.1 10.0.0.1 1001 443\r\n',
  'PROXY TCP6 2001:db8::1 2001:db8::2 1000 80\r\n',
  'PROXY UNKNOWN\r\n',
  PROXY_V2,
];
const REPORT =
  '%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT% %DOWNSTREAM_LOCAL_ADDRESS% [%REQUESTED_SERVER_NAME%]';

function match(random, world) {
  const ranges = () => {
    const [address_prefix, prefix_len] = random.pick(RANGES);
    return [{ address_prefix, prefix_len }];
  };
  return random.fields(
    {
      destination_port: [world.port('in'), world.port('more'), 80],
      prefix_ranges: ranges,
      server_names: () => [random.pick(['a.test', 'B.test', '*.wild.test', '*.test'])],
      transport_protocol: ['tls', 'tls', 'raw_buffer', 'raw_buffer', 'quic'],
      application_protocols: () => [random.pick(['h2', 'http/1.1', 'h2c', 'http/1.0'])],
      source_type: ['ANY', 'SAME_IP_OR_LOOPBACK', 'EXTERNAL'],
      source_prefix_ranges: ranges,
      source_ports: () => [1000],
    },
    0.18,
  );
}

function predicate(random, port, depth = 0) {
  const set = () => ({ rules: random.list(2, 2, () => predicate(random, port, depth + 1)) });
  const nested = [
    () => ({ or_match: set() }),
    () => ({ and_match: set() }),
    () => ({ not_match: predicate(random, port, depth + 1) }),
  ];
  const range = { destination_port_range: { start: port, end: port + random.int(0, 2) } };
  return random.pick([{ any_match: true }, range, range, ...(depth < 2 ? nested : [])]);
}

function listenerFilter(name, type, fields) {
  return { name, typed_config: typed(`filters.listener.${name}.v3.${type}`, fields) };
}

function forgetServerName({ responses = [] }) {
  for (const { headers = {} } of responses)
    headers['x-report'] &&= headers['x-report'].replace(/\[[^[]*$/, '');
}

/** Envoy has no order for a chain with every address and one that names no range. */
function isTied(matches) {
  return ['prefix_ranges', 'source_prefix_ranges'].some((key) => {
    const lengths = matches.map((one) => one[key]?.[0].prefix_len);
    return lengths.includes(0) && lengths.includes(undefined);
  });
}

export async function make(random, world) {
  const identities = await pki();
  const port = world.port('in');
  const chain = (name, filter_chain_match) => {
    const mayBeSecure = filter_chain_match?.transport_protocol !== 'raw_buffer';
    const isSecure =
      mayBeSecure &&
      (filter_chain_match?.server_names ||
        filter_chain_match?.transport_protocol ||
        random.chance(0.2));
    const route = {
      match: { prefix: '/' },
      direct_response: { status: 200, body: { inline_string: name } },
      response_headers_to_add: [{ header: { key: 'x-report', value: REPORT } }],
    };
    const route_config = { virtual_hosts: [{ name: 'all', domains: ['*'], routes: [route] }] };
    const transport_socket = isSecure ? serverSocket(identities) : undefined;
    return {
      name,
      filter_chain_match,
      transport_socket,
      filters: [manager({ route_config })],
      ...random.fields({ transport_socket_connect_timeout: '5s' }),
    };
  };
  const matches = new Map(
    random
      .list(1, 4, () => match(random, world))
      .map((one) => [JSON.stringify({ source_type: 'ANY', ...one }), one]),
  );
  const disabling = () => random.fields({ filter_disabled: () => predicate(random, port) }, 0.2);
  const proxied = random.maybe(
    () => random.fields({ allow_requests_without_proxy_protocol: true }, 0.5),
    0.3,
  );
  const listener_filters = [
    ...(proxied ? [listenerFilter('proxy_protocol', 'ProxyProtocol', proxied)] : []),
    ...random.some(
      [
        {
          ...listenerFilter(
            'tls_inspector',
            'TlsInspector',
            random.fields({ initial_read_buffer_size: 256 }),
          ),
          ...disabling(),
        },
      ],
      0.8,
    ),
    ...random.some([{ ...listenerFilter('http_inspector', 'HttpInspector'), ...disabling() }], 0.5),
  ];
  const request = () => ({
    to: random.pick(['in', 'in', 'more']),
    from: random.pick([world.host, '127.0.0.1']),
    preface: proxied && random.maybe(() => random.pick(PREFACES), 0.8),
    http2: random.chance(0.3),
    tls: random.maybe(
      () => ({
        ...clientTls(random, identities, [undefined]),
        ...random.fields({ ALPNProtocols: () => ['http/1.1', 'h2'] }),
      }),
      0.4,
    ),
  });
  const requests = random.list(8, 8, request);
  const listener = {
    additional_addresses: [{ address: world.address('more') }],
    listener_filters,
    filter_chains: [...matches.values()].map((one, index) => chain(`chain ${index}`, one)),
    default_filter_chain: random.maybe(() => chain('default'), 0.6),
    ...random.fields({
      listener_filters_timeout: ['0s', '5s'],
      continue_on_listener_filters_timeout: true,
    }),
  };
  const inspects = listener_filters.some(
    ({ name, filter_disabled }) => name === 'tls_inspector' && !filter_disabled,
  );
  return {
    listener,
    requests,
    stated: [
      statedFor('Filter chains', requests, () => isTied([...matches.values()])),
      ...(inspects ? [] : [{ row: 'Filter chains', mask: forgetServerName }]),
    ],
  };
}
