// Answers that come before a request has ended, to gRPC's type or to a preflight, and settings in unusual places.
import { httpFilter, typed } from '#support/envoy.js';
import { listenerWith, showing } from '../one-route.js';

const PROTOCOL_OPTIONS = 'envoy.extensions.upstreams.http.v3.HttpProtocolOptions';
const PREFLIGHT = { origin: 'http://a.test', 'access-control-request-method': 'PUT' };
const LOOPBACK = { cidr_ranges: [{ address_prefix: '127.0.0.0', prefix_len: 8 }] };

function textSource(random, world, label, text) {
  const inFile = { filename: world.file(label, text) };
  return text === '' ? { inline_string: text } : random.pick([inFile, { inline_string: text }]);
}

function routesOf(random, world) {
  const cluster = world.name('app');
  const body = textSource(random, world, 'body', random.pick(['no', 'é\n', '']));
  const cors = typed('filters.http.cors.v3.CorsPolicy', {
    allow_origin_string_match: [{ prefix: 'http' }],
  });
  const rbac = typed('filters.http.rbac.v3.RBACPerRoute', { rbac: { rules: {} } });
  const actions = {
    '/denied': { route: { cluster }, typed_per_filter_config: { rbac } },
    '/shared': { route: { cluster }, typed_per_filter_config: { cors } },
    '/direct': { direct_response: { status: 403, body } },
    '/moved': { redirect: { path_redirect: '/' } },
  };
  return Object.entries(actions).map(([prefix, action]) => ({
    match: { prefix },
    ...action,
    ...showing('route'),
    ...random.fields({ response_headers_to_remove: [['Content-Length']] }),
  }));
}

function request(random) {
  const sort = random.pick([
    {},
    { method: 'HEAD' },
    { method: 'POST', body: 'data' },
    { method: 'OPTIONS', headers: PREFLIGHT },
  ]);
  const more = random.fields(
    { 'content-type': ['application/grpc'], 'x-envoy-force-trace': ['1'] },
    0.3,
  );
  return {
    ...sort,
    path: random.pick(['/denied', '/shared', '/shared', '/direct', '/moved']),
    headers: { ...sort.headers, ...more },
    http2: random.chance(0.3),
  };
}

/** Beside the newer form, the older fields have no effect. */
function bothFormsOfOptions(random) {
  const options = typed('upstreams.http.v3.HttpProtocolOptions', {
    explicit_http_config: { http_protocol_options: {} },
  });
  return {
    typed_extension_protocol_options: { [PROTOCOL_OPTIONS]: options },
    ...random.fields({
      http2_protocol_options: [{}],
      protocol_selection: ['USE_DOWNSTREAM_PROTOCOL'],
      common_http_protocol_options: [{ max_stream_duration: '0.001s' }],
    }),
  };
}

export function make(random, world) {
  const filters = [
    httpFilter('cors', random.pick(['Cors', 'CorsPolicy'])),
    httpFilter('rbac', random.pick(['RBAC', 'RBACPerRoute'])),
    httpFilter('lua', 'LuaPerRoute'),
    httpFilter('header_mutation', 'HeaderMutationPerRoute'),
  ];
  const details = textSource(random, world, 'format', '%RESPONSE_CODE_DETAILS%');
  const listener = listenerWith(world, filters, {
    routes: routesOf(random, world),
    use_remote_address: true,
    ...random.fields({
      internal_address_config: [LOOPBACK],
      local_reply_config: [{ body_format: { text_format_source: details } }],
    }),
  });
  return {
    listener,
    clusters: [world.cluster('app', bothFormsOfOptions(random))],
    requests: random.list(8, 8, () => request(random)),
  };
}
