// RBAC in its matcher form, for requests and for connections.
import { httpFilter, tlsSocket, typed } from '#support/envoy.js';
import { asOptions, Authority } from '#support/pki.js';
import { listenerWith, showing } from '../one-route.js';

const TYPES = 'type.googleapis.com';
const authority = await Authority.create('ca');
const server = await authority.issue({ commonName: 'server' });
const CLIENTS = [
  await authority.issue({ commonName: 'ann', names: ['spiffe://a', 'a.test'] }),
  await authority.issue({
    commonName: 'bob',
    names: ['spiffe://a', 'spiffe://b', 'a.test', 'b.test'],
  }),
  await authority.issue({ commonName: 'eve' }),
];
const inline = (inline_string) => ({ inline_string });
const SOCKET = tlsSocket('Downstream', {
  common_tls_context: {
    tls_certificates: [
      {
        certificate_chain: inline(server.certificateChain),
        private_key: inline(server.privateKey),
      },
    ],
    validation_context: { trusted_ca: inline(authority.pem) },
  },
});

const SOURCES = ['127.0.0.1', '127.0.0.2', '127.0.1.2'];
const ADDRESSES = [...SOURCES, '127.0.', '10.1.2.3', '127'];
const RANGES = ['127.0.0.0/8', '127.0.0.0/24', '127.0.0.2/32', '10.0.0.0/8', '0.0.0.0/0', '::/0'];
const VALUES = ['a', 'ab', 'AB', 'a,b', 'b', '10.1.2.3'];

const KEYS = ['enforced', 'shadow'].flatMap((mode) => [
  `${mode}_effective_policy_id`,
  `${mode}_engine_result`,
]);
const PATHS = [
  'envoy.common:access_log_hint',
  ...KEYS.map((key) => `envoy.filters.http.rbac:${key}`),
];
const SHOWN = showing(...PATHS.map((path) => `%DYNAMIC_METADATA(${path})%`));
const TELLS_METADATA = httpFilter('header_mutation', 'HeaderMutation', {
  mutations: { request_mutations: SHOWN.response_headers_to_add.map((append) => ({ append })) },
});

const extension = (typed_config) => ({ name: 'x', typed_config });
const network = (name) => typed(`matching.common_inputs.network.v3.${name}Input`);
const ssl = (name) => typed(`matching.common_inputs.ssl.v3.${name}Input`);
const header = (header_name) => ({
  '@type': `${TYPES}/envoy.type.matcher.v3.HttpRequestHeaderMatchInput`,
  header_name,
});

function rangeOf(text) {
  const [address_prefix, length] = text.split('/');
  return { address_prefix, prefix_len: Number(length) };
}

/** Each input, with texts that it may have or begin with. */
function inputsOf(world, isHttp) {
  const ofConnection = [
    [network('SourceIP'), ADDRESSES],
    [network('DirectSourceIP'), ADDRESSES],
    [network('DestinationIP'), [world.host, '127.', '10.']],
    [network('DestinationPort'), [String(world.port('in')), '1', '2']],
    [network('SourcePort'), ['0']],
    [network('ServerName'), ['a.test', 'b.test', 'a']],
    [ssl('UriSan'), ['spiffe://a', 'spiffe://a,spiffe://b', 'spiffe://b']],
    [ssl('DnsSan'), ['a.test', 'a.test,b.test', 'b.test']],
    [ssl('Subject'), ['CN=ann', 'CN=bob', 'CN=']],
  ];
  const ofRequest = [
    [header('x-a'), VALUES],
    [header('X-A'), VALUES],
    [header(':path'), ['/', '/a', '/a/b', '/a?b']],
    [header(':method'), ['GET', 'POST']],
    [header(':authority'), ['h', 'H:80']],
  ];
  return isHttp ? [...ofConnection, ...ofRequest, ...ofRequest] : ofConnection;
}

function matcherOf(random, inputs) {
  let actions = 0;
  const ranges = () => random.list(1, 2, () => rangeOf(random.pick(RANGES)));
  const addressInput = () =>
    extension(network(random.pick(['SourceIP', 'DirectSourceIP', 'DestinationIP'])));
  const single = () => {
    const [input, texts] = random.pick(inputs);
    const kind = input['@type'].includes('SourcePort')
      ? 'exact'
      : random.pick(['exact', 'prefix', 'suffix', 'contains', 'safe_regex']);
    const value_match =
      kind === 'safe_regex'
        ? { safe_regex: { google_re2: {}, regex: random.pick(['.*', '[a-z/]+', '.*[2b]']) } }
        : { [kind]: random.pick(texts), ...random.fields({ ignore_case: true }) };
    return { input: extension(input), value_match };
  };
  const inRanges = () => ({
    input: addressInput(),
    custom_match: extension(
      typed('matching.input_matchers.ip.v3.Ip', { cidr_ranges: ranges(), stat_prefix: 'ip' }),
    ),
  });
  const predicate = (depth) => {
    if (depth > 1 || random.chance(0.5))
      return { single_predicate: random.chance(0.85) ? single() : inRanges() };
    if (random.chance(0.4)) return { not_matcher: predicate(depth + 1) };
    const members = { predicate: random.list(2, 3, () => predicate(depth + 1)) };
    return { [random.pick(['and_matcher', 'or_matcher'])]: members };
  };
  const onMatch = (depth) => {
    if (depth < 2 && random.chance(0.35)) return { matcher: matcher(depth + 1) };
    const action = random.pick(['ALLOW', 'ALLOW', 'DENY', 'LOG']);
    return {
      action: extension({
        '@type': `${TYPES}/envoy.config.rbac.v3.Action`,
        name: `a${actions++}`,
        action,
      }),
    };
  };
  const list = (depth) => ({
    matcher_list: {
      matchers: random.list(1, 3, () => ({ predicate: predicate(0), on_match: onMatch(depth) })),
    },
  });
  const map = (depth) => {
    const [input, texts] = random.pick(inputs);
    const entries = random.list(1, 3, () => [random.pick(texts), onMatch(depth)]);
    const kind = random.pick(['exact_match_map', 'prefix_match_map']);
    return {
      matcher_tree: { input: extension(input), [kind]: { map: Object.fromEntries(entries) } },
    };
  };
  const trie = (depth) => {
    const range_matchers = random.list(1, 3, () => ({
      ranges: ranges(),
      on_match: onMatch(depth),
      exclusive: random.chance(0.3),
    }));
    const custom_match = extension({
      '@type': `${TYPES}/xds.type.matcher.v3.IPMatcher`,
      range_matchers,
    });
    return { matcher_tree: { input: addressInput(), custom_match } };
  };
  const matcher = (depth) => {
    const shape = [list, list, map, map, trie][random.int(0, 4)];
    return { ...shape(depth), on_no_match: random.maybe(() => onMatch(depth)) };
  };
  return matcher(0);
}

function requestOf(random, isSecure) {
  const client = random.maybe(() => asOptions(random.pick(CLIENTS)), 0.8);
  const forwarded = random.maybe([['x-forwarded-for', '10.1.2.3']], 0.3) ?? [];
  return {
    method: random.pick(['GET', 'DELETE']),
    path: random.pick(['/', '/a', '/a/b', '/a?b']),
    host: random.pick(['h', 'H:80']),
    headers: [...random.list(0, 2, () => ['x-a', random.pick([...VALUES, ''])]), ...forwarded],
    from: random.pick(SOURCES),
    tls: isSecure && { ...client, servername: random.pick(['a.test', 'b.test', undefined]) },
  };
}

export function make(random, world) {
  const [isHttp, isSecure] = [random.chance(0.7), random.chance(0.5)];
  const matcher = () => matcherOf(random, inputsOf(world, isHttp));
  const settings = {
    matcher: random.maybe(matcher, 0.9),
    ...random.fields({ shadow_matcher: matcher, rules: { action: 'ALLOW' } }, 0.2),
  };
  const own = isHttp ? showing('%RESPONSE_CODE_DETAILS%') : {};
  const filters = isHttp ? [httpFilter('rbac', 'RBAC', settings), TELLS_METADATA] : [];
  const listener = listenerWith(world, filters, { own, socket: isSecure ? SOCKET : undefined });
  const guard = typed('filters.network.rbac.v3.RBAC', { stat_prefix: 'n', ...settings });
  if (!isHttp) listener.filter_chains[0].filters.unshift(extension(guard));
  const inspector = extension(typed('filters.listener.tls_inspector.v3.TlsInspector'));
  return {
    listener: { ...listener, listener_filters: [inspector] },
    clusters: [world.cluster('app')],
    requests: random.list(5, 7, () => requestOf(random, isSecure)),
  };
}
