// The entries of `rate_limits`, and requests that they find something in.
import { GRPC_CALL, PATHS } from './filter-draws.js';
import { BOTH, headerLines } from './http-draws.js';

const SENT = {
  'x-a': ['1', '2', '', 'caf\xc3\xa9'],
  'x-hits': ['0', '2', '1.5', '-1', 'many', '1000000001'],
  'x-forwarded-for': ['192.0.2.77', '2001:db8:ffff::1'],
};
export const ROUTE_METADATA = { filter_metadata: { n: { text: 'of the route', number: 1 } } };

const keyAt = (key) => ({ key: 'n', path: [{ key }] });

/** By the kind of an action, a draw of its fields. */
const ACTIONS = {
  source_cluster: () => ({}),
  destination_cluster: () => ({}),
  remote_address: () => ({}),
  masked_remote_address: (random) =>
    random.fields({ v4_prefix_mask_len: [0, 9, 32], v6_prefix_mask_len: [0, 33, 128] }, 0.6),
  request_headers: (random) => ({
    header_name: random.pick(['x-a', 'X-A', ':path', ':method']),
    descriptor_key: 'k',
    ...random.fields({ skip_if_absent: true }),
  }),
  query_parameters: (random) => ({
    query_parameter_name: 'q',
    descriptor_key: 'k',
    ...random.fields({ skip_if_absent: true }),
  }),
  generic_key: (random) => fixed(random),
  header_value_match: (random) => ({
    ...fixed(random),
    headers: [{ name: 'x-a', string_match: { exact: '1' } }],
    ...random.fields({ expect_match: BOTH }),
  }),
  query_parameter_value_match: (random) => ({
    ...fixed(random),
    query_parameters: [
      { name: 'q', ...random.pick([{ present_match: true }, { string_match: { exact: 'a b' } }]) },
    ],
    ...random.fields({ expect_match: BOTH }),
  }),
  remote_address_match: (random) => ({
    ...fixed(random, ['1', '2']),
    address_matcher: {
      ranges: [{ address_prefix: random.pick(['127.0.0.0', '192.0.0.0']), prefix_len: 8 }],
      ...random.fields({ invert_match: true }),
    },
  }),
  metadata: (random) => ({
    descriptor_key: 'k',
    metadata_key: keyAt(random.pick(['text', 'text', 'number', 'none'])),
    ...random.fields(
      { default_value: '2', source: ['DYNAMIC', 'ROUTE_ENTRY'], skip_if_absent: true },
      0.4,
    ),
  }),
};

function fixed(random, values = ['1', '2', '%REQ(x-a)%']) {
  return {
    descriptor_value: random.pick(values),
    ...random.fields({ descriptor_key: 'k', default_value: 'usual' }, 0.6),
  };
}

function action(random) {
  const kind = random.pick([...Object.keys(ACTIONS), 'generic_key', 'request_headers']);
  return { [kind]: ACTIONS[kind](random) };
}

/** Those of a filter's own settings may have hits, and those of a route or a host a stage. */
export function rateLimits(random, place, more = {}) {
  const hits = () => ({
    ...random.pick([{ number: random.pick([0, 2]) }, { format: '%REQ(x-hits)%' }]),
    ...random.fields({ is_negative_hits: true }),
  });
  const ofRoute = place === 'route' ? { stage: [0, 1], disable_key: 'not.set' } : {};
  return random.list(1, 3, () => ({
    actions: random.list(1, random.pick([1, 1, 2]), () => action(random)),
    ...random.fields(
      {
        hits_addend: hits,
        x_ratelimit_option: ['UNSPECIFIED', 'OFF', 'DRAFT_VERSION_03'],
        ...ofRoute,
        ...more,
      },
      0.2,
    ),
  }));
}

export function limitOverride(random) {
  return random.pick([
    { rate_limit: { requests_per_unit: 4, unit: random.pick(['SECOND', 'MINUTE', 'YEAR']) } },
    { dynamic_metadata: { metadata_key: keyAt(random.pick(['limit', 'text'])) } },
  ]);
}

export function rateRequest(random) {
  const headers = headerLines(random, SENT, 0.5, ['x-a']);
  const isCall = random.chance(0.15);
  if (isCall) headers.push(['content-type', 'application/grpc']);
  return {
    ...(isCall ? GRPC_CALL : {}),
    path: random.pick(PATHS) + random.pick(['', '?q=a%20b&q=2', '?q=1', '?q']),
    headers,
  };
}
