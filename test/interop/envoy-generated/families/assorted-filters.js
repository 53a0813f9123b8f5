// The filters for health checks, CSRF, Basic authentication, metadata and the gRPC bridge; a cluster's own
// filters; and tokens that have the route chosen again.
import { createHash } from 'node:crypto';
import { httpFilter, typed } from '#support/envoy.js';
import { issuerOf, optionalTokens } from '#support/tokens.js';
import { statedFor } from '../filter-draws.js';
import { listenerWith, showing } from '../one-route.js';

const DETAILS = showing('%RESPONSE_CODE_DETAILS%', '%RESPONSE_FLAGS%');
const base64 = (text) => Buffer.from(text).toString('base64');
const perRoute = (name, type, fields) => ({
  typed_per_filter_config: { [name]: typed(`filters.http.${name}.v3.${type}`, fields) },
});

function healthCheck(random, world) {
  const pass_through_mode = random.chance();
  const names = random.some(['app', 'half', 'empty', 'absent'], 0.4);
  const shares = names.map((name) => [
    world.name(name),
    { value: random.pick([0, 0.5, 50, 50.9, 51, 100]) },
  ]);
  const settings = {
    pass_through_mode,
    headers: random.some(
      [
        { name: ':path', string_match: { exact: '/health' } },
        { name: 'x-probe', present_match: true },
      ],
      0.7,
    ),
    cache_time: random.maybe('900s', pass_through_mode ? 0.5 : 0.03),
    cluster_min_healthy_percentages: Object.fromEntries(shares.slice(0, 1)),
  };
  let status = random.pick([200, 500]);
  world.origin('app', (_, response) => {
    response.writeHead(status, status === 200 ? { 'x-envoy-degraded': '1' } : {}).end();
    status = 418;
  });
  const half = world.cluster('half', {}, ['one', 'two']);
  half.load_assignment.endpoints[0].lb_endpoints[0].health_status = 'UNHEALTHY';
  return {
    filter: httpFilter('health_check', 'HealthCheck', settings),
    own: DETAILS,
    clusters: [half, world.cluster('empty', {}, [])],
    request: () => ({
      path: random.pick(['/health', '/health', '/']),
      headers: random.fields({ 'x-probe': '1' }, 0.8),
      http2: random.chance(0.3),
    }),
  };
}

function csrf(random) {
  const share = () => ({ default_value: { numerator: random.pick([100, 100, 100, 0]) } });
  const policy = () => ({
    filter_enabled: share(),
    shadow_enabled: random.maybe(share),
    additional_origins: random.some(
      [{ exact: 'o.test' }, { suffix: ':8' }, { prefix: 'http' }, { exact: 'null' }],
      0.3,
    ),
  });
  const origins = [
    'http://h',
    'https://h:8',
    'h',
    'http://H',
    'http://h/@a?b',
    'http://o.test',
    'null',
    '',
    'http://ann@h',
    'http://h@o.test',
    'http://h/a#b',
    'http://h#b',
    '/a',
    '//h',
    'http://h.evil',
  ];
  return {
    filter: httpFilter('csrf', 'CsrfPolicy', policy()),
    stated: [
      'Forged users',
      ({ headers }) => headers.some(([name, value]) => name === 'origin' && /\/\/\w+@/.test(value)),
    ],
    own: { ...DETAILS, ...random.maybe(() => perRoute('csrf', 'CsrfPolicy', policy()), 0.3) },
    request: () => ({
      method: random.pick(['GET', 'POST', 'PUT', 'PATCH', 'DELETE']),
      body: '',
      host: random.pick(['h', 'h', 'h:8']),
      headers: random
        .list(0, 2, () => [random.pick(['origin', 'referer']), random.pick(origins)])
        .filter(([name], at, all) => at === 0 || name !== all[0][0]),
    }),
  };
}

function basicAuth(random, world) {
  const line = (name, password) =>
    `${name}:{SHA}${createHash('sha1').update(password).digest('base64')}`;
  const text = `# users\n${line('ann', 'pw')}\n\n${line('bob', 'a:é')}\n`;
  const users = random.pick([
    { inline_string: text },
    { inline_bytes: base64(text) },
    () => ({ filename: world.file('users', text) }),
  ]);
  const realm = ['here', 'a "b" \\'];
  const settings = {
    users,
    ...random.fields({
      forward_username_header: 'X-User',
      authentication_header: 'x-login',
      allow_missing: true,
      realm,
    }),
  };
  const own = () =>
    perRoute('basic_auth', 'BasicAuthPerRoute', {
      users: { inline_string: line('ann', 'other') },
      ...random.fields({ realm }),
    });
  const pairs = ['ann:pw', 'ann:pw', 'bob:a:é', 'ann:other', 'ann:', 'ann', 'eve:pw'];
  const values = [
    ...pairs.map((pair) => `Basic ${base64(pair)}`),
    'basic YW5uOnB3',
    'Basic YW5uOnB3!',
    'Bearer a',
  ];
  const name = settings.authentication_header ?? 'authorization';
  return {
    filter: httpFilter('basic_auth', 'BasicAuth', settings),
    own: { ...DETAILS, ...random.maybe(own, 0.3) },
    request: () => ({
      path: random.pick(['/', '/a?b="', `/${'x'.repeat(300)}`]),
      headers: random.fields({ [name]: values }, 0.85),
    }),
  };
}

const NAMESPACES = ['a', 'b', 'envoy.filters.http.header_to_metadata'];
const METADATA = showing(
  ...NAMESPACES.flatMap((namespace) =>
    ['k', 'l:m', 'l:n', 'j'].map((key) => `%DYNAMIC_METADATA(${namespace}:${key})%`),
  ),
);

function headerToMetadata(random, world) {
  const pair = () => ({
    key: random.pick(['k', 'j']),
    ...random.fields({
      metadata_namespace: ['a', 'b'],
      type: ['NUMBER', 'STRING'],
      encode: ['BASE64', 'NONE'],
    }),
  });
  const rewrite = { regex_value_rewrite: { pattern: { regex: '^v(.*)$' }, substitution: '\\1' } };
  const rule = () => ({
    ...random.pick([
      { header: 'x-a' },
      { header: 'X-A', remove: true },
      { header: ':path' },
      { cookie: 'c' },
    ]),
    on_header_present: { ...pair(), ...random.pick([{}, {}, { value: '7' }, rewrite]) },
    on_header_missing: random.maybe(() => ({ ...pair(), value: 'no-value' })),
  });
  const rules = () => ({
    request_rules: random.list(1, 3, rule),
    response_rules: random.list(0, 1, rule),
  });
  const values = [
    'v1.0',
    '123.0',
    '1.5',
    base64('text'),
    base64('3'),
    'v',
    '',
    'caf\xc3\xa9',
    'caf\xe9',
  ];
  const sent = random.pick(values);
  world.origin('app', (_, response) => response.setHeader('x-a', sent).end());
  const append = METADATA.response_headers_to_add.map((option) => ({ append: option }));
  return {
    // It sees the response after the filter under test has.
    before: httpFilter('header_mutation', 'HeaderMutation', {
      mutations: { response_mutations: append },
    }),
    filter: httpFilter('header_to_metadata', 'Config', rules()),
    stated: [
      'Metadata',
      ({ headers }) => [sent, ...headers.flat()].some((text) => text.includes('\xe9')),
    ],
    own: random.maybe(() => perRoute('header_to_metadata', 'Config', rules()), 0.3),
    request: () => ({
      headers: [
        ...random.list(0, 2, () => ['x-a', random.pick(values)]),
        ['cookie', `d=1; ${random.pick(['c', 'e'])}=${random.pick(values)}`],
      ],
    }),
  };
}

function setMetadata(random) {
  const inner = () => random.fields({ m: ['x', 1, () => ['y']], n: true }, 0.6);
  const entry = () => ({
    metadata_namespace: random.pick(['a', 'b']),
    value: random.fields({ k: ['x', 2, () => [1]], l: inner }, 0.8),
  });
  const settings = () => ({
    metadata: random.list(1, 4, () => ({ ...entry(), allow_overwrite: random.chance() })),
    ...random.maybe(entry, 0.3),
  });
  return {
    filter: httpFilter('set_metadata', 'Config', settings()),
    own: {
      ...METADATA,
      ...random.maybe(() => perRoute('set_metadata', 'Config', settings()), 0.3),
    },
    request: () => ({}),
  };
}

function grpcBridge(random, world) {
  const answer = ({ headers }, response) => {
    const status = { 'grpc-status': headers['x-code'], 'grpc-message': 'why' };
    response.setHeader('content-type', 'application/grpc');
    if (headers['x-early'])
      return response.stream.respond(
        { 'content-type': 'application/grpc', ...status },
        { endStream: true, sendDate: false },
      );
    response.addTrailers(status);
    response.end('\0\0\0\0\x02ok');
  };
  world.origin('app', answer, { http2: true });
  const types = ['application/grpc', 'application/grpc+proto', 'application/x-protobuf'];
  const settings = random.fields(
    { upgrade_protobuf_to_grpc: true, ignore_query_parameters: true },
    0.6,
  );
  return {
    filter: httpFilter('grpc_http1_bridge', 'Config', settings),
    app: { http2_protocol_options: {} },
    stated: ['gRPC bridge', ({ http2, headers }) => http2 && headers['content-type'] === types[2]],
    request: () => ({
      method: 'POST',
      path: '/a.B/C?d',
      http2: random.chance(0.3),
      body: '\0\0\0\0\x01a',
      headers: {
        'content-type': random.pick(types.slice(0, settings.upgrade_protobuf_to_grpc ? 3 : 2)),
        'x-code': random.pick([0, () => random.int(1, 17)]),
        ...random.fields({ 'x-early': 1 }),
      },
    }),
  };
}

function upstreamFilters(random, world) {
  const append = () => ({
    append: {
      header: { key: 'x-a', value: random.pick(['1', '%REQ(:method)%']) },
      append_action: random.pick(['APPEND_IF_EXISTS_OR_ADD', 'OVERWRITE_IF_EXISTS_OR_ADD']),
    },
  });
  const edits = () =>
    random.list(0, 2, () =>
      random.pick([append, { remove: 'x-a' }, { remove: 'x-envoy-expected-rq-timeout-ms' }]),
    );
  const mutation = () =>
    httpFilter('header_mutation', 'HeaderMutation', {
      mutations: { request_mutations: edits(), response_mutations: edits() },
    });
  const options = typed('upstreams.http.v3.HttpProtocolOptions', {
    explicit_http_config: { http_protocol_options: {} },
    http_filters: [...random.list(0, 2, mutation), httpFilter('upstream_codec', 'UpstreamCodec')],
  });
  const added = [{ header: { key: 'x-a', value: 'route' } }];
  world.origin('app', (_, response) => response.setHeader('x-a', 'server').end());
  return {
    filter: httpFilter('csrf', 'CsrfPolicy', {
      filter_enabled: { default_value: { numerator: 100 } },
    }),
    own: { request_headers_to_add: added, response_headers_to_add: added },
    app: {
      typed_extension_protocol_options: {
        'envoy.extensions.upstreams.http.v3.HttpProtocolOptions': options,
      },
    },
    request: () => ({
      method: random.pick(['GET', 'GET', 'DELETE']),
      headers: random.fields({ 'x-a': 'client' }),
    }),
  };
}

function subsetByHeader(random, world) {
  const versions = ['v1', 'v2'];
  const lb_subset_config = { subset_selectors: [{ keys: ['version'] }] };
  const parted = world.cluster('parted', { lb_subset_config }, versions);
  for (const [at, server] of parted.load_assignment.endpoints[0].lb_endpoints.entries())
    server.metadata = { filter_metadata: { 'envoy.lb': { version: versions[at] } } };
  const pair = { metadata_namespace: 'envoy.lb', key: 'version' };
  const on_header_missing = random.maybe({ ...pair, value: 'v2' });
  const request_rules = [{ header: 'x-version', on_header_present: pair, on_header_missing }];
  return {
    filter: httpFilter('header_to_metadata', 'Config', { request_rules }),
    own: { route: { cluster: parted.name } },
    clusters: [parted],
    request: () => ({ headers: random.fields({ 'x-version': [...versions, 'v3'] }, 0.8) }),
  };
}

const issuer = issuerOf('us');
const TOKENS = ['ann', 'bob'].map((sub) => `Bearer ${issuer.token({ sub })}`);

function tokenRoutes(random, world) {
  const claim_to_headers = [{ claim_name: 'sub', header_name: 'x-user' }];
  const providers = {
    us: issuer.provider({ claim_to_headers, clear_route_cache: random.chance(0.8) }),
  };
  const requirement_map = { must: { provider_name: 'us' }, may: optionalTokens(['us']) };
  const choice = () =>
    perRoute(
      'jwt_authn',
      'PerRouteConfig',
      random.pick([{ requirement_name: 'must' }, { requirement_name: 'may' }, { disabled: true }]),
    );
  const match = { prefix: '/', headers: [{ name: 'x-user', string_match: { exact: 'ann' } }] };
  return {
    filter: httpFilter('jwt_authn', 'JwtAuthentication', { providers, requirement_map }),
    routes: [{ match, route: { cluster: world.name('other') }, ...choice() }],
    own: choice(),
    clusters: [world.cluster('other')],
    request: () => ({ headers: random.fields({ authorization: TOKENS }, 0.8) }),
  };
}

const KINDS = [
  subsetByHeader,
  upstreamFilters,
  tokenRoutes,
  healthCheck,
  csrf,
  basicAuth,
  headerToMetadata,
  setMetadata,
  grpcBridge,
];

export function make(random, world) {
  const kind = KINDS[random.int(0, KINDS.length - 1)];
  const {
    before = [],
    filter,
    routes,
    own,
    app,
    clusters = [],
    request,
    stated,
  } = kind(random, world);
  const requests = random.list(4, 6, request);
  return {
    listener: listenerWith(world, [before, filter].flat(), { routes, own }),
    clusters: [world.cluster('app', app), ...clusters],
    requests,
    stated: stated && [statedFor(stated[0], requests, stated[1])],
  };
}
