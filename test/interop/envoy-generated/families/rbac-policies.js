// The policies of RBAC, for requests and for connections.
import { httpFilter, typed } from '#support/envoy.js';
import { filtered, GRPC_CALL, perRouteOf, textMatcher } from '../filter-draws.js';
import { headerLines } from '../http-draws.js';
import { CLIENT_NAMES, clientTls, pki, serverSocket } from '../tls-draws.js';

const PATHS = ['/a', '/a/b', '/a/b/c.x', '/A', '/a;x', '/b/', '/direct', '/unrouted'];
const VALUES = ['', '1', 'ab', 'Ab', '-5', '10', 'a,b'];
const RANGES = [
  ['127.0.0.0', 8],
  ['127.0.0.2', 32],
  ['127.0.0.3', 31],
  ['0.0.0.0', 0],
  ['::', 0],
  ['192.0.2.0', 24],
  ['127.0.0.2', undefined],
];
const TEMPLATES = ['/a/*', '/a/**', '/{x}/b', '/a/{y=**}', '/*/b/*.x', '/a'];
const SENT = { 'x-a': VALUES, 'x-forwarded-for': ['192.0.2.1', '127.0.0.2, 10.0.0.1'] };

function range(random) {
  const [address_prefix, prefix_len] = random.pick(RANGES);
  return { address_prefix, prefix_len };
}

function header(random) {
  const name = random.pick(['x-a', 'x-a', 'X-A', ':path', ':method', ':authority', ':scheme']);
  const texts =
    {
      ':path': ['/a', '?q'],
      ':method': ['GET', 'post'],
      ':authority': ['h', 'H'],
      ':scheme': ['http', 'https'],
    }[name] ?? VALUES;
  const text = random.pick(texts.filter(Boolean));
  const comparison = random.pick([
    {},
    { present_match: random.chance() },
    { [random.pick(['exact_match', 'prefix_match', 'suffix_match', 'contains_match'])]: text },
    { safe_regex_match: { regex: 'a.*' } },
    { range_match: { start: random.pick([-5, 0, 1]), end: random.pick([1, 10, 11]) } },
    { string_match: textMatcher(random, texts, ['.*', '\\d+', '(?i)ab']) },
  ]);
  return {
    name,
    ...comparison,
    ...random.fields({ invert_match: true, treat_missing_header_as_empty: true }),
  };
}

/** Of metadata that nothing has written. */
function absentMetadata(random) {
  return {
    filter: 'none',
    path: [{ key: 'k' }],
    value: { string_match: { exact: 'v' } },
    ...random.fields({ invert: true }),
  };
}

function shared(random, isHttp) {
  const ofRequests = [
    () => ({ header: header(random) }),
    () => ({ header: header(random) }),
    () => ({ url_path: { path: textMatcher(random, PATHS, ['/a.*', '/a/[^/]+']) } }),
  ];
  const metadata = () =>
    random.pick([
      { metadata: absentMetadata(random) },
      {
        sourced_metadata: {
          metadata_matcher: absentMetadata(random),
          ...random.fields({ metadata_source: 'DYNAMIC' }),
        },
      },
    ]);
  return [{ any: true }, metadata, ...(isHttp ? ofRequests : [])];
}

function permission(random, world, isHttp, depth = 0) {
  const port = world.port('in');
  const inner = () => permission(random, world, isHttp, depth + 1);
  const set = () => ({ rules: random.list(1, 2, inner) });
  const template = {
    name: 'template',
    typed_config: typed('path.match.uri_template.v3.UriTemplateMatchConfig', {
      path_template: random.pick(TEMPLATES),
    }),
  };
  return random.pick([
    ...shared(random, isHttp),
    ...(isHttp ? [{ uri_template: template }] : []),
    () => ({ destination_ip: range(random) }),
    () => ({ destination_port: port + random.int(0, 1) }),
    () => ({
      destination_port_range: { start: port + random.int(-1, 1), end: port + random.int(2, 3) },
    }),
    () => ({
      requested_server_name: textMatcher(random, ['a.test', 'A.test', '.test', ''], ['.*', 'a.+']),
    }),
    ...(depth < 2
      ? [() => ({ and_rules: set() }), () => ({ or_rules: set() }), () => ({ not_rule: inner() })]
      : []),
  ]);
}

function principal(random, isHttp, depth = 0) {
  const inner = () => principal(random, isHttp, depth + 1);
  const set = () => ({ ids: random.list(1, 2, inner) });
  return random.pick([
    ...shared(random, isHttp),
    () => ({ [random.pick(['source_ip', 'direct_remote_ip', 'remote_ip'])]: range(random) }),
    () => ({
      authenticated: random.fields(
        {
          principal_name: () =>
            textMatcher(random, [...CLIENT_NAMES, 'CN=bare', ''], ['.*', 'spiffe://.*']),
        },
        0.8,
      ),
    }),
    ...(depth < 2
      ? [() => ({ and_ids: set() }), () => ({ or_ids: set() }), () => ({ not_id: inner() })]
      : []),
  ]);
}

function settings(random, world, isHttp) {
  const policy = () => {
    const permissions = random.list(1, 2, () => permission(random, world, isHttp));
    const principals = random.list(1, 2, () => principal(random, isHttp));
    return {
      permissions,
      principals,
      ...random.pick([{}, { permissions: [{ any: true }] }, { principals: [{ any: true }] }]),
    };
  };
  const rules = () => ({
    action: random.pick([undefined, 'ALLOW', 'DENY', 'DENY', 'LOG']),
    policies: random.fields({ b: policy, a: policy }, 0.7),
  });
  const prefixes = {
    shadow_rules_stat_prefix: 'tried_',
    ...(isHttp ? { rules_stat_prefix: 'own_' } : {}),
  };
  return {
    rules: random.maybe(rules, 0.9),
    ...random.fields({ shadow_rules: rules, ...prefixes }),
  };
}

const REPORTED = [
  'shadow_engine_result',
  'shadow_effective_policy_id',
  'tried_shadow_engine_result',
  'enforced_effective_policy_id',
  'own_enforced_engine_result',
];
const REPORT = REPORTED.map((key) => `%DYNAMIC_METADATA(envoy.filters.http.rbac:${key})%`)
  .concat('%DYNAMIC_METADATA(envoy.common:access_log_hint)%')
  .join('|');

export async function make(random, world) {
  const identities = await pki();
  const isSecure = random.chance(0.4);
  const isHttp = random.chance(0.7);
  const filter = httpFilter('rbac', 'RBAC', isHttp ? settings(random, world, true) : {});
  const perRoute = () =>
    perRouteOf('rbac', 'RBACPerRoute', {
      rbac: random.maybe(() => settings(random, world, true), 0.7),
    });
  const listener = filtered(random, world, filter, {
    perRoute: isHttp ? perRoute : undefined,
    host: { request_headers_to_add: [{ header: { key: 'x-report', value: REPORT } }] },
    ...random.fields({ xff_num_trusted_hops: 1 }),
  });
  const [chain] = listener.filter_chains;
  if (!isHttp) {
    const more = random.fields({ enforcement_type: ['ONE_TIME_ON_FIRST_BYTE', 'CONTINUOUS'] });
    const typed_config = typed('filters.network.rbac.v3.RBAC', {
      stat_prefix: 'guard',
      ...settings(random, world, false),
      ...more,
    });
    chain.filters.unshift({ name: 'rbac', typed_config });
  }
  if (isSecure) {
    chain.transport_socket = serverSocket(identities);
    listener.listener_filters = [
      { name: 'inspector', typed_config: typed('filters.listener.tls_inspector.v3.TlsInspector') },
    ];
  }
  const request = () => {
    const isCall = random.chance(0.1);
    return {
      ...(isCall ? GRPC_CALL : random.pick([{}, { http2: true }])),
      path: random.pick(PATHS) + random.pick(['', '', '?q=/a']),
      headers: [
        ...headerLines(random, SENT, 0.5, ['x-a']),
        ...(isCall ? [['content-type', 'application/grpc']] : []),
      ],
      from: random.pick(['127.0.0.1', '127.0.0.2', '127.0.0.4']),
      tls: isSecure
        ? clientTls(random, identities, ['named', 'hosted', 'bare', undefined])
        : undefined,
    };
  };
  return { listener, clusters: [world.cluster('app')], requests: random.list(6, 6, request) };
}
