// What Envoy's access logs say, for each way in which a stream can end and in each form of a log.
import { readFileSync } from 'node:fs';
import net from 'node:net';
import { cluster, httpFilter, tcpProxy, tlsSocket, typed } from '../envoy.js';
import { scratchFile } from '../files.js';
import { freePort, listen } from '../origin.js';
import { until } from '../wire.js';
import { ask, http, policy, serve } from './rig.js';

const HALF = 'HTTP/1.1 200 OK\r\ncontent-length: 9\r\n\r\nab';
const MISBEHAVIOURS = {
  hang() {},
  close: (socket) => socket.end(),
  junk: (socket) => socket.end('junk\r\n\r\n'),
  cut: (socket) => socket.end(HALF),
  busy: (socket) => socket.write('HTTP/1.1 503 No\r\ncontent-length: 0\r\n\r\n'),
};

/** The last word of the path says what it does. */
function startRogue(t) {
  const server = net.createServer((socket) => {
    socket.on('error', () => {});
    socket.on('data', (bytes) => {
      const act = MISBEHAVIOURS[/(\w+) HTTP/.exec(bytes)?.[1]] ?? MISBEHAVIOURS.junk;
      act(socket);
    });
  });
  return listen(t, server);
}

/** `format` is a text, or the fields of a `log_format`. */
export function logFile(t, format, filter) {
  const path = scratchFile(t, '', 'access.log');
  const log_format =
    typeof format === 'string' ? { text_format_source: { inline_string: `${format}\n` } } : format;
  const typed_config = typed('access_loggers.file.v3.FileAccessLog', { path, log_format });
  const read = () => readFileSync(path, 'utf8').split('\n').slice(0, -1);
  return {
    entry: { name: 'file', filter, typed_config },
    /** Resolves to its lines once it has so many, or one that matches. */
    async lines(wanted) {
      const isEnough = (lines) =>
        wanted instanceof RegExp ? lines.some((line) => wanted.test(line)) : lines.length >= wanted;
      await until(() => isEnough(read()));
      return read();
    },
  };
}

function sendAndClose(port, text) {
  return new Promise((resolve) => {
    const socket = net.connect(port, '127.0.0.1').on('error', () => {});
    socket.on('close', resolve).resume().write(text);
  });
}

const route = (name, action, more) => ({
  name,
  match: { prefix: `/${name}` },
  route: action,
  ...more,
});
const own = (name, type, fields) => ({
  typed_per_filter_config: { [name]: typed(`filters.http.${name}.v3.${type}`, fields) },
});
const ALWAYS = { numerator: 100 };
const BEFORE = 'upstream_reset_before_response_started';
const REFUSED = 'delayed_connect_error:_Connection_refused';
const NOT_CONNECTED = `${BEFORE}{remote_connection_failure|${REFUSED}} ${REFUSED}`;

const ROUTES = [
  route('ok', { cluster: 'app' }),
  route('rogue', { cluster: 'rogue' }),
  route('dead', { cluster: 'dead' }),
  route('empty', { cluster: 'empty' }),
  route('slow', { cluster: 'rogue', timeout: '0.2s' }),
  route('try', {
    cluster: 'rogue',
    retry_policy: { retry_on: 'connect-failure', per_try_timeout: '0.2s' },
  }),
  route('again', { cluster: 'rogue', retry_policy: { retry_on: '5xx', num_retries: 1 } }),
  route('redial', {
    cluster: 'dead',
    retry_policy: { retry_on: 'connect-failure', num_retries: 1 },
  }),
  route('direct', undefined, { direct_response: { status: 418 } }),
  route('moved', undefined, { redirect: { path_redirect: '/ok' } }),
  route(
    'abort',
    { cluster: 'app' },
    own('fault', 'HTTPFault', { abort: { http_status: 418, percentage: ALWAYS } }),
  ),
  route(
    'delay',
    { cluster: 'app' },
    own('fault', 'HTTPFault', { delay: { fixed_delay: '0.01s', percentage: ALWAYS } }),
  ),
  route('deny', { cluster: 'app' }, own('rbac', 'RBACPerRoute', { rbac: policy('DENY') })),
  route(
    'nobody',
    { cluster: 'app' },
    own('rbac', 'RBACPerRoute', { rbac: { rules: { action: 'ALLOW' } } }),
  ),
];

const ENDINGS = {
  '/ok': '200 - via_upstream - ok',
  '/rogue/close': `503 UC ${BEFORE}{connection_termination} - rogue`,
  '/rogue/junk': `502 UPE ${BEFORE}{protocol_error} - rogue`,
  '/rogue/cut': '200 UPE upstream_reset_after_response_started{protocol_error} - rogue',
  '/dead': `503 UF ${NOT_CONNECTED} dead`,
  '/empty': '503 UH no_healthy_upstream - empty',
  '/slow/hang': '504 UT response_timeout - slow',
  '/try/hang': '504 UT upstream_per_try_timeout - try',
  '/again/busy': '503 URX via_upstream - again',
  '/redial': `503 URX,UF ${NOT_CONNECTED} redial`,
  '/direct': '418 - direct_response - direct',
  '/moved': '301 - direct_response - moved',
  '/abort': '418 FI fault_filter_abort - abort',
  '/delay': '200 DI via_upstream - delay',
  '/deny': '403 - rbac_access_denied_matched_policy[p] - deny',
  '/nobody': '403 - rbac_access_denied_matched_policy[none] - nobody',
  '/unrouted': '404 NR route_not_found - -',
};

async function failingClusters(t) {
  const { port } = await startRogue(t);
  return [
    cluster('rogue', [port]),
    cluster('tls', [port], { transport_socket: tlsSocket('Upstream', {}) }),
    cluster('dead', [await freePort()]),
    cluster('empty', []),
  ];
}

function endingCases(test, start) {
  test('a log has the flags and details of each way for a request to end', async (t) => {
    const log = logFile(
      t,
      '%REQ(:PATH)% %RESPONSE_CODE% %RESPONSE_FLAGS% %RESPONSE_CODE_DETAILS% %UPSTREAM_TRANSPORT_FAILURE_REASON% %ROUTE_NAME%',
    );
    const listener = http({
      access_log: [log.entry],
      filters: [httpFilter('fault', 'HTTPFault'), httpFilter('rbac', 'RBAC')],
      host: { routes: [...ROUTES, route('tls', { cluster: 'tls' })] },
    });
    const { web } = await serve(
      t,
      start,
      { web: listener },
      { clusters: await failingClusters(t) },
    );
    const paths = [...Object.keys(ENDINGS), '/tls'];
    const request = (path) => `GET ${path} HTTP/1.1\r\nhost: h\r\nconnection: close\r\n\r\n`;
    for (const path of paths) await sendAndClose(web, request(path));
    const lines = await log.lines(paths.length);
    const { '/tls': tls, ...endings } = Object.fromEntries(
      lines.map((line) => /^(\S+) (.*)/.exec(line).slice(1)),
    );
    t.deepEqual(endings, ENDINGS);
    t.regex(tls, /^503 UF \w+\{remote_connection_failure\|TLS_error:\S+} TLS_error:\S+ tls$/);
  });

  test('a log has TCP sessions, and a listener logs a connection that no chain takes', async (t) => {
    const format =
      '%UPSTREAM_CLUSTER_RAW% %PROTOCOL% %RESPONSE_CODE% %RESPONSE_FLAGS% %RESPONSE_CODE_DETAILS% %UPSTREAM_TRANSPORT_FAILURE_REASON%';
    const sessions = logFile(t, `${format} %BYTES_SENT%`);
    const strays = logFile(t, format, { response_flag_filter: { flags: ['NR'] } });
    const to = (name, filter_chain_match) => {
      const filter = tcpProxy(name);
      filter.typed_config.access_log = [sessions.entry];
      return {
        access_log: [strays.entry],
        filter_chains: [{ filter_chain_match, filters: [filter] }],
      };
    };
    const listeners = {
      rogue: to('rogue'),
      dead: to('dead'),
      empty: to('empty'),
      stray: to('rogue', { destination_port: 1 }),
    };
    const ports = await serve(t, start, listeners, { clusters: await failingClusters(t) });
    await new Promise((resolve) => {
      net.connect(ports.rogue, '127.0.0.1').on('close', resolve).resume().write('cut HTTP');
    });
    for (const name of ['dead', 'empty', 'stray']) await sendAndClose(ports[name], '');
    t.deepEqual((await sessions.lines(3)).sort(), [
      `dead - 0 UF,URX - ${REFUSED} 0`,
      'empty - 0 UH - - 0',
      `rogue - 0 - - - ${HALF.length}`,
    ]);
    t.deepEqual(await strays.lines(1), ['- - 0 NR filter_chain_not_found -']);
  });
}

const VALUES = {
  '%REQ(:METHOD)% %PROTOCOL% %REQ(:AUTHORITY)% %REQ(:SCHEME)%': 'POST HTTP/1.1 h http',
  '%REQ(X-NONE?:PATH)% %REQ_WITHOUT_QUERY(:PATH)% %REQ(:PATH):3%': '/a/b?k=v /a/b /a/',
  '%PATH(NQ:ORIG_OR_PATH)% %QUERY_PARAM(k)% %REQ(name)% 100%%': '/a/b v é"x 100%',
  '%BYTES_RECEIVED% %BYTES_SENT% %UPSTREAM_REQUEST_ATTEMPT_COUNT%': '3 0 1',
  '%DOWNSTREAM_REMOTE_ADDRESS% %DOWNSTREAM_DIRECT_REMOTE_ADDRESS_WITHOUT_PORT(8)%':
    '10.1.2.3:0 127.0.0.0/8',
  '%CEL(response.code + 1)% %CEL(request.headers["none"])% %CEL(size(request.method))%': '201 - 4',
  '%DYNAMIC_METADATA(envoy.filters.http.rbac:t_shadow_engine_result)%': 'denied',
  '%METADATA(DYNAMIC:envoy.filters.http.rbac:t_shadow_effective_policy_id)%': 'p',
  '%FILTER_STATE(none)% %TRACE_ID% %GRPC_STATUS% %DOWNSTREAM_PEER_URI_SAN%': '- - - -',
  '%RESP(:STATUS)% %UPSTREAM_PROTOCOL% %RESPONSE_FLAGS_LONG%': '200 HTTP/1.1 -',
  '%START_TIME%': /^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z$/,
  '%START_TIME(%Y/%m %s.%6f %E3S%Ez)%': /^\d{4}\/\d\d \d{10}\.\d{6} \d\d\.\d{3}\+00:00$/,
  '%UPSTREAM_HOST% %UPSTREAM_LOCAL_ADDRESS% %DOWNSTREAM_LOCAL_ADDRESS%':
    /^(127\.0\.0\.1:\d+ ?){3}$/,
  '%DURATION% %RESP(X-ENVOY-UPSTREAM-SERVICE-TIME)% %REQ(X-REQUEST-ID)%': /^\d+ \d+ [\da-f-]{36}$/,
};

const TEMPLATE = {
  code: '%RESPONSE_CODE%',
  none: '%REQ(none)%',
  mixed: '%REQ(none)% %RESPONSE_CODE%',
  name: '%REQ(name)%',
  inner: { none: '%REQ(none)%' },
  list: ['%REQ(none)%', 1, true],
};

const compared = (op, default_value) => ({
  status_code_filter: { comparison: { op, value: { default_value, runtime_key: 'k' } } },
});
const cel = (expression) => ({
  extension_filter: {
    name: 'cel',
    typed_config: typed('access_loggers.filters.cel.v3.ExpressionFilter', { expression }),
  },
});
const tagged = { header_filter: { header: { name: 'tag', string_match: { prefix: 'a' } } } };

function formatCases(test, start) {
  const formatters = [
    { name: 'query', typed_config: typed('formatter.req_without_query.v3.ReqWithoutQuery') },
  ];

  test('operators have the values that Envoy gives them, in text and in JSON', async (t) => {
    const inline_string = `${Object.keys(VALUES).join('\n')}\n`;
    const logs = [
      logFile(t, { text_format_source: { inline_string }, formatters }),
      logFile(t, { json_format: TEMPLATE }),
      logFile(t, { json_format: TEMPLATE, omit_empty_values: true }),
    ];
    const trial = { shadow_rules: policy('DENY').rules, shadow_rules_stat_prefix: 't_' };
    const filters = [httpFilter('rbac', 'RBAC', trial)];
    const access_log = logs.map(({ entry }) => entry);
    const { web } = await serve(t, start, { web: http({ access_log, filters }) });
    const fields = 'host: h\r\nname: é"x\r\nx-forwarded-for: 10.1.2.3\r\nconnection: close';
    await sendAndClose(web, `POST /a/b?k=v HTTP/1.1\r\n${fields}\r\ncontent-length: 3\r\n\r\nabc`);
    const lines = await logs[0].lines(Object.keys(VALUES).length);
    Object.entries(VALUES).forEach(([format, wanted], index) => {
      if (wanted instanceof RegExp) t.regex(lines[index], wanted, format);
      else t.is(lines[index], wanted, format);
    });
    t.deepEqual(JSON.parse((await logs[1].lines(1))[0]), {
      code: 200,
      none: null,
      mixed: '- 200',
      name: 'é"x',
      inner: { none: null },
      list: [null, 1, true],
    });
    t.deepEqual(JSON.parse((await logs[2].lines(1))[0]), {
      code: 200,
      mixed: ' 200',
      name: 'é"x',
      list: [1, true],
    });
  });

  test("a log's filter chooses its requests", async (t) => {
    const cases = [
      [compared('GE', 400), '/teapot /last'],
      [cel('response.code >= 400 && request.method == "GET"'), '/teapot /last'],
      [cel('request.headers["tag"] == "ab"'), '/tagged /last'],
      [{ and_filter: { filters: [tagged, compared('EQ', 418)] } }, '/last'],
      [{ or_filter: { filters: [tagged, compared('LE', 200)] } }, '/plain /tagged /last'],
    ];
    const logs = cases.map(([filter]) => logFile(t, '%REQ(:PATH)%', filter));
    const routes = ['teapot', 'last'].map((name) =>
      route(name, undefined, { direct_response: { status: 418 } }),
    );
    const access_log = logs.map(({ entry }) => entry);
    const { web } = await serve(t, start, { web: http({ access_log, routes }) });
    await ask(web, '/plain');
    await ask(web, '/teapot');
    await ask(web, '/tagged', ['tag: ab']);
    await ask(web, '/last', ['tag: ab']);
    for (const [index, [, wanted]] of cases.entries())
      t.is((await logs[index].lines(/last/)).join(' '), wanted);
  });
}

export function logCases(test, start) {
  endingCases(test, start);
  formatCases(test, start);
}
