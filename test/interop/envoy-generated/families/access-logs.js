// The formats of access logs, and the filters that choose their lines.
import { existsSync, readFileSync } from 'node:fs';
import { setTimeout as pause } from 'node:timers/promises';
import { httpFilter, typed } from '#support/envoy.js';
import { GRPC_CALL, textMatcher } from '../filter-draws.js';
import { allOrNone, headerLines, listenerOf, toApp } from '../http-draws.js';

const PATHS = [
  '/a',
  '/a?q=1&r=a%20b',
  '/a/404',
  '/a/503',
  '/direct',
  '/moved',
  '/down',
  '/aborted',
  '/unrouted',
];
const OPERATORS =
  `REQ(:METHOD) REQ(:path):4 REQ(x-none?x-a) REQUEST_HEADER(X-A) REQ(x-none) REQ(:authority) REQ(:scheme)
  REQ(x-envoy-original-path?:path) RESP(x-r) RESPONSE_HEADER(content-type) RESP(:status) TRAILER(grpc-status) PATH PATH(NQ) PATH(WQ:ORIG)
  PATH(NQ:PATH) QUERY_PARAM(r) QUERY_PARAM(none) PROTOCOL UPSTREAM_PROTOCOL RESPONSE_CODE RESPONSE_CODE_DETAILS RESPONSE_FLAGS
  RESPONSE_FLAGS_LONG BYTES_RECEIVED BYTES_SENT GRPC_STATUS GRPC_STATUS(SNAKE_STRING) GRPC_STATUS(NUMBER) GRPC_STATUS_NUMBER ROUTE_NAME
  UPSTREAM_CLUSTER UPSTREAM_CLUSTER_RAW UPSTREAM_HOST UPSTREAM_HOST_NAME UPSTREAM_REMOTE_ADDRESS UPSTREAM_REMOTE_PORT
  UPSTREAM_REQUEST_ATTEMPT_COUNT DOWNSTREAM_LOCAL_ADDRESS DOWNSTREAM_LOCAL_PORT DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT
  DOWNSTREAM_DIRECT_REMOTE_ADDRESS_WITHOUT_PORT DOWNSTREAM_TLS_VERSION DOWNSTREAM_PEER_SUBJECT REQUESTED_SERVER_NAME
  CONNECTION_TERMINATION_DETAILS LOCAL_REPLY_BODY ACCESS_LOG_TYPE HOSTNAME START_TIME(%Y) DYNAMIC_METADATA(none:key) FILTER_STATE(none)
  TRACE_ID ENVIRONMENT(NOT_SET) CEL(request.method) CEL(response.code)`.split(/\s+/);
const SENT = {
  'x-a': ['1', '10', '', 'a "b" \\', 'caf\xc3\xa9'],
  'x-forwarded-for': ['192.0.2.1'],
};
const MARK = '%REQ(x-number)%';
const LOOKS = 100;

function format(random) {
  const operator = () => `%${random.pick(OPERATORS)}%`;
  const text = `${MARK} ${random.list(3, 8, operator).join('|')} 100%%\n`;
  const value = () =>
    random.pick([
      operator,
      operator,
      operator,
      () => `${operator()} and ${operator()}`,
      'fixed',
      7,
      true,
      () => ({ inner: operator() }),
      () => [operator(), 'fixed'],
    ]);
  const json = {
    number: MARK,
    ...Object.fromEntries(random.list(3, 8, (index) => [`k${index}`, value()])),
  };
  const omits = random.fields({ omit_empty_values: true });
  return random.pick([
    { log_format: { text_format_source: { inline_string: text }, ...omits } },
    { log_format: { text_format_source: { inline_bytes: Buffer.from(text).toString('base64') } } },
    { log_format: { text_format: text, ...omits } },
    { log_format: { json_format: json, ...omits } },
    { log_format: { json_format: json, ...omits } },
    random.pick([{ format: text }, { json_format: json }, { typed_json_format: json }]),
  ]);
}

function headerMatcher(random) {
  const comparison = random.pick([
    {},
    { present_match: random.chance() },
    { range_match: { start: 1, end: 10 } },
    { string_match: textMatcher(random, ['1', ''], ['\\d+']) },
  ]);
  return {
    name: 'x-a',
    ...comparison,
    ...random.fields({ invert_match: true, treat_missing_header_as_empty: true }),
  };
}

function filter(random, depth = 0) {
  const comparison = (values) => ({
    comparison: {
      op: random.pick(['EQ', 'GE', 'LE', 'NE']),
      value: { default_value: random.pick(values), runtime_key: 'not.set' },
    },
  });
  const set = () => ({ filters: random.list(2, 2, () => filter(random, depth + 1)) });
  const exclude = random.maybe(true);
  const expression = random.pick([
    'response.code >= 400',
    "request.headers['x-a'] == '1'",
    "request.url_path.startsWith('/a')",
  ]);
  return random.pick([
    () => ({ status_code_filter: comparison([0, 200, 404]) }),
    () => ({ duration_filter: comparison([600_000]) }),
    { not_health_check_filter: {} },
    { traceable_filter: {} },
    () => ({
      runtime_filter: {
        runtime_key: 'not.set',
        percent_sampled: allOrNone(random).default_value,
        ...random.fields({ use_independent_randomness: true }),
      },
    }),
    () => ({ header_filter: { header: headerMatcher(random) } }),
    () => ({ response_flag_filter: { flags: random.some(['NR', 'UF', 'FI', 'URX']) } }),
    () => ({
      grpc_status_filter: {
        statuses: random.some(['OK', 'UNKNOWN', 'UNAVAILABLE', 'UNIMPLEMENTED']),
        exclude,
      },
    }),
    () => ({
      log_type_filter: { types: random.some(['DownstreamEnd', 'DownstreamStart']), exclude },
    }),
    () => ({
      metadata_filter: {
        matcher: { filter: 'none', path: [{ key: 'k' }], value: { bool_match: true } },
        match_if_key_not_found: random.maybe(() => random.chance()),
      },
    }),
    {
      extension_filter: {
        name: 'cel',
        typed_config: typed('access_loggers.filters.cel.v3.ExpressionFilter', { expression }),
      },
    },
    ...(depth < 1 ? [() => ({ and_filter: set() }), () => ({ or_filter: set() })] : []),
  ]);
}

const fileLog = (path, fields, only) => ({
  name: 'file',
  filter: only,
  typed_config: typed('access_loggers.file.v3.FileAccessLog', { path, ...fields }),
});

function linesOf(path) {
  const lines = existsSync(path) ? readFileSync(path, 'utf8').split('\n').filter(Boolean) : [];
  return lines.map((line) => (line.startsWith('{') ? JSON.parse(line) : line.split('|')));
}

const numberOf = (line) => parseInt(line.number ?? line[0]);

function answer({ url }, response) {
  response
    .writeHead(Number(/\/(\d+)$/.exec(url)?.[1] ?? 200), [
      'x-r',
      'one',
      'x-r',
      'two',
      'content-length',
      '3',
    ])
    .end('app');
}

export function make(random, world) {
  const path = world.file('log');
  const last = { header_filter: { header: { name: 'x-last', present_match: true } } };
  const only = random.maybe(() => ({ or_filter: { filters: [filter(random), last] } }), 0.6);
  const abort = {
    abort: { http_status: 418, percentage: { numerator: 100 } },
    headers: [{ name: ':path', exact_match: '/aborted' }],
  };
  const routes = [
    toApp(world, random.fields({ prefix_rewrite: '/new' }), {
      match: { prefix: '/a' },
      ...random.fields({ name: 'named' }, 0.6),
    }),
    { match: { prefix: '/down' }, route: { cluster: world.name('down') } },
    {
      match: { prefix: '/direct' },
      direct_response: { status: 200, body: { inline_string: 'own' } },
    },
    { match: { prefix: '/moved' }, redirect: { path_redirect: '/a' } },
  ];
  world.origin('app', answer);
  const request = (index) => {
    const shape = random.pick([
      {},
      {},
      { http2: true },
      { method: 'POST', body: 'data' },
      GRPC_CALL,
    ]);
    const type = shape === GRPC_CALL ? [['content-type', 'application/grpc']] : [];
    return {
      ...shape,
      path: random.pick(PATHS),
      headers: [['x-number', `${index}`], ...type, ...headerLines(random, SENT, 0.5, ['x-a'])],
    };
  };
  const requests = [
    ...random.list(6, 6, request),
    { path: '/direct', headers: { 'x-number': '6', 'x-last': '1' } },
  ];
  return {
    listener: listenerOf(routes, {
      filters: [httpFilter('fault', 'HTTPFault', abort)],
      access_log: [fileLog(path, format(random), only)],
    }),
    clusters: [
      world.cluster('app', random.fields({ alt_stat_name: 'other' })),
      world.cluster('down', {}, []),
    ],
    async drive({ send }) {
      for (const one of requests) await send(one);
      for (
        let look = 0;
        look < LOOKS && !linesOf(path).some((line) => numberOf(line) === 6);
        look++
      )
        await pause(30);
      const lines = linesOf(path);
      return requests.map((_, index) => lines.filter((line) => numberOf(line) === index));
    },
  };
}
