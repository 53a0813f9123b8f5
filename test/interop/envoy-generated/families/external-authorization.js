// What an authorization service is told, over HTTP and gRPC, and what its verdicts do.
import { httpFilter } from '#support/envoy.js';
import {
  EARLY_REPLIES,
  filtered,
  GRPC_CALL,
  grpcService,
  METADATA_WRITER,
  OWN_CALLS,
  PATHS,
  perRouteOf,
  statedFor,
  textMatcher,
} from '../filter-draws.js';
import { allOrNone, BOTH, headerLines, toApp } from '../http-draws.js';

const SENT = {
  'x-a': ['1', '', 'caf\xe9', 'caf\xc3\xa9'],
  'x-b': ['2'],
  cookie: ['a=1', 'b=2'],
  authorization: ['Bearer t'],
  'x-forwarded-proto': ['https'],
  'x-envoy-downstream-service-cluster': ['caller'],
};
const NAMES = ['x-a', 'x-b', 'X-A', 'x-new', 'cookie', 'authorization', 'content-type', 'x-'];
const ANSWERED = {
  'x-a': ['given', 'more'],
  'x-new': ['new', ''],
  'content-type': ['a/b'],
  location: ['/login'],
  'www-authenticate': ['Basic'],
  'set-cookie': ['a=1', 'b=2'],
  'x-envoy-auth-headers-to-remove': ['x-b', 'Cookie , authorization', 'host'],
};
const TEXT = { string_match: { exact: 'ann' } };
const VALUES = [
  TEXT,
  { present_match: true },
  { list_match: { one_of: TEXT } },
  { or_match: { value_matchers: [TEXT, TEXT] } },
];
const METADATA = { fields: { 'x-a': { stringValue: 'kept' } } };
const LOGGED = { key: 'x-metadata', value: '%DYNAMIC_METADATA(envoy.filters.http.ext_authz:x-a)%' };

function names(random, texts = NAMES, patterns = ['x-[ab]', 'c.*']) {
  return { patterns: random.list(1, 2, () => textMatcher(random, texts, patterns)) };
}

/** They match no header that the proxy itself writes on a response. */
function answerNames(random) {
  return names(random, ['x-a', 'X-A', 'x-new', 'set-cookie'], ['x-(a|new)']);
}

const ownHeaders = (random) => [
  {
    key: random.pick(['x-a', 'x-own']),
    value: random.pick(['text', '%REQ(x-b)%-%PROTOCOL%', '100%%']),
  },
];

function service(random, world) {
  if (random.chance()) {
    const envoy_grpc = {
      cluster_name: world.name('grpc'),
      ...random.fields({ authority: 'judge.test' }),
    };
    return {
      grpc_service: {
        envoy_grpc,
        timeout: '8s',
        ...random.fields({ initial_metadata: () => ownHeaders(random) }),
      },
    };
  }
  const list = () => answerNames(random);
  const http_service = {
    server_uri: { uri: 'http://judge.test/unused', cluster: world.name('http'), timeout: '8s' },
    ...random.pick([
      {},
      { path_prefix: random.pick(['/check', '/check/']) },
      { path_override: '/fixed?q' },
    ]),
    authorization_request: random.fields({
      headers_to_add: () => ownHeaders(random),
      allowed_headers: () => names(random),
    }),
    authorization_response: random.fields(
      {
        allowed_upstream_headers: list,
        allowed_upstream_headers_to_append: list,
        allowed_client_headers: list,
        allowed_client_headers_on_success: list,
        dynamic_metadata_from_headers: list,
      },
      0.4,
    ),
  };
  return { http_service };
}

function buffering(random) {
  return {
    max_request_bytes: random.pick([1, 4, 100]),
    ...random.fields({ allow_partial_message: true, pack_as_bytes: true }, 0.5),
  };
}

function perRoute(random, world) {
  const check_settings = {
    ...random.fields(
      { context_extensions: () => random.fields({ a: ['1', '%', ''], b: ['2', 'é'] }, 0.7) },
      0.7,
    ),
    ...random.pick([
      {},
      {},
      { disable_request_body_buffering: true },
      { with_request_body: buffering(random) },
    ]),
    ...random.maybe(() => service(random, world), 0.2),
  };
  return perRouteOf(
    'ext_authz',
    'ExtAuthzPerRoute',
    random.pick([{ disabled: random.chance() }, { check_settings }, { check_settings }]),
  );
}

function options(random, keys) {
  return random.list(0, 3, () => ({
    header: { key: random.pick(keys), value: random.pick(['given', 'more', '']) },
    ...random.pick([
      {},
      { append: { value: random.chance() } },
      { append_action: random.int(1, 3) },
    ]),
  }));
}

function grpcVerdict(random) {
  const refusal = random.fields(
    {
      status: () => ({ code: random.pick([302, 401, 503]) }),
      headers: () => options(random, ['x-a', 'content-type', 'set-cookie']),
      body: 'refused',
    },
    0.6,
  );
  const ok_response = random.fields(
    {
      headers: () => [
        ...options(random, ['x-a', 'X-B', 'x-new']),
        ...random.some(
          [
            { header: { key: 'host', value: 'new.test' } },
            { header: { key: ':path', value: '/a/new' } },
          ],
          0.1,
        ),
      ],
      headers_to_remove: () => random.some(['X-A', 'cookie', 'host', ':path']),
      response_headers_to_add: () => options(random, ['x-app', 'x-new']),
      query_parameters_to_set: () => [
        { key: random.pick(['q', 'new']), value: random.pick(['', 'a%20b']) },
      ],
      query_parameters_to_remove: () => random.some(['q', 'z']),
    },
    0.4,
  );
  const dynamic_metadata = random.maybe(METADATA);
  return random.pick([
    { status: {}, ok_response, dynamic_metadata },
    { status: {}, ok_response, dynamic_metadata },
    { ok_response },
    { status: { code: 7 }, denied_response: refusal, dynamic_metadata },
    { status: { code: 16 } },
    { status: { code: 13 }, error_response: refusal },
    14,
  ]);
}

function request(random) {
  const shape = random.pick([
    {},
    {},
    { http2: true },
    { method: 'POST', body: random.pick(['', 'data', 'longer']) },
    GRPC_CALL,
  ]);
  const headers = headerLines(random, SENT, 0.35, ['x-a', 'cookie']);
  const call = shape === GRPC_CALL ? { body: random.pick(['a', 'a', 'longer']) } : undefined;
  if (call) headers.push(['content-type', 'application/grpc']);
  return {
    ...shape,
    ...call,
    path: random.pick(PATHS) + random.pick(['', '', '?z=1&q=2&q=3&flag']),
    headers,
  };
}

function forgetWhatVaries({ attributes }) {
  delete attributes.request.time;
  delete attributes.request.http.id;
  delete attributes.source.address.socket_address.port_value;
  // The order of different names says nothing.
  attributes.request.http.header_map?.headers?.sort((a, b) => a.key.localeCompare(b.key));
}

/** Pillion drops what a client has sent, unseen by the service, under a name that is the service's to set. */
function forgetUnseen({ responses = [] }) {
  for (const { attempts } of responses) {
    const check = attempts.find(({ server }) => server === 'http');
    const app = attempts.find(({ server }) => server === 'app');
    if (check === undefined || app === undefined) continue;
    const lines = [app.headers['x-a'] ?? []].flat();
    app.headers['x-a'] = lines.filter((line) => !SENT['x-a'].includes(line));
  }
}

/** Envoy has taken a verdict's response headers before it finds the fault in its parameters. */
function forgetAdditions({ responses = [] }) {
  for (const { headers = {}, attempts } of responses) {
    if (attempts.some(({ server }) => server === 'app')) continue;
    for (const name of ['x-app', 'x-new']) delete headers[name];
  }
}

/** Envoy's call then has no method or path, as a gRPC service's `allowed_headers` need not name them. */
function losesRequestLine({ typed_config: { grpc_service, allowed_headers } }, listener) {
  const hasHttpService = JSON.stringify(listener).includes('"http_service"');
  return grpc_service !== undefined && allowed_headers !== undefined && hasHttpService;
}

export function make(random, world) {
  const count = 6;
  const grpcVerdicts = random.list(count, count, () => grpcVerdict(random));
  const httpVerdicts = random.list(count, count, () => ({
    status: random.pick([200, 200, 200, 200, 204, 302, 401, 500]),
    lines: headerLines(random, ANSWERED, 0.4, ['x-a', 'set-cookie']),
  }));
  const grpc = grpcService(
    world,
    'grpc',
    ['auth.v3.CheckRequest', 'auth.v3.CheckResponse'],
    (message) => {
      forgetWhatVaries(message);
      return grpcVerdicts.shift();
    },
  );
  world.origin('http', (_, response) => {
    const { status, lines } = httpVerdicts.shift();
    response.writeHead(status, lines.flat()).end(status === 204 ? undefined : 'from the judge');
  });
  world.origin('app', (_, response) => response.setHeader('x-app', 'app').end('app'));
  const filter = httpFilter('ext_authz', 'ExtAuthz', {
    ...service(random, world),
    ...random.fields({
      failure_mode_allow: true,
      failure_mode_allow_header_add: true,
      with_request_body: () => buffering(random),
      clear_route_cache: true,
      status_on_error: [{ code: 'ServiceUnavailable' }, { code: 'Unauthorized' }],
      validate_mutations: true,
      metadata_context_namespaces: () => ['n', 'none'],
      route_metadata_context_namespaces: () => ['r', 'none'],
      include_peer_certificate: true,
      include_tls_session: true,
      allowed_headers: () => names(random, [...NAMES, ':path']),
      disallowed_headers: () => names(random),
      encode_raw_headers: true,
      enable_dynamic_metadata_ingestion: BOTH,
      max_denied_response_body_bytes: [1, 100],
      transport_api_version: 'V3',
    }),
    ...random.fields(
      {
        filter_enabled: () => allOrNone(random),
        deny_at_disable: () => ({ default_value: random.chance(0.8), runtime_key: 'not.set' }),
        shadow_mode: true,
        filter_enabled_metadata: () => ({
          filter: 'envoy.filters.http.jwt_authn',
          path: [{ key: 'payload' }, { key: 'sub' }],
          value: random.pick(VALUES),
          invert: random.chance(0.7),
        }),
        charge_cluster_response_stats: BOTH,
        emit_filter_state_stats: true,
        emit_client_span: BOTH,
      },
      0.15,
    ),
  });
  const listener = filtered(random, world, filter, {
    perRoute: () => perRoute(random, world),
    before: random.some([METADATA_WRITER], 0.2),
    route: () => ({
      response_headers_to_add: [{ header: LOGGED }],
      ...random.fields({
        metadata: { filter_metadata: { r: { list: [1, 'b', true] }, other: { a: 1 } } },
      }),
    }),
    generate_request_id: false,
  });
  const [host] = listener.filter_chains[0].filters[0].typed_config.route_config.virtual_hosts;
  const match = { prefix: '/a', headers: [{ name: 'x-new', present_match: true }] };
  host.routes.unshift(toApp(world, { prefix_rewrite: '/rerouted' }, { match }));
  const requests = random.list(count, count, () => request(random));
  const mayRefuse = JSON.stringify(listener).includes('max_request_bytes');
  const early = requests.findIndex(({ http2, body }) => mayRefuse && http2 && body === 'longer');
  // The service has a verdict for each call in turn, so the later requests differ too.
  const follows = (one) => early >= 0 && requests.indexOf(one) >= early;
  return {
    listener,
    clusters: [world.cluster('app'), world.cluster('http'), grpc],
    requests,
    stated: [
      statedFor('`buffer`', requests, follows),
      ...(filter.typed_config.validate_mutations
        ? [{ row: 'Authorization', mask: forgetAdditions }]
        : []),
      statedFor('Authorization', requests, () => losesRequestLine(filter, listener)),
      OWN_CALLS,
      EARLY_REPLIES,
      { row: 'Authorization', mask: forgetUnseen },
    ],
  };
}
