// What Envoy's router does with a request, and how it words its own responses. `start` runs the proxy that must do so.
import { once } from 'node:events';
import http2 from 'node:http2';
import { buffer } from 'node:stream/consumers';
import { assignment, cluster, httpFilter, typed } from '../envoy.js';
import { freePort, listen, send, startOrigin } from '../origin.js';
import { ask, echo, http, serve, statusOf } from './rig.js';

const RESET = 'upstream connect error or disconnect/reset before headers.';
const ALWAYS = { default_value: { numerator: 100 } };
const GRPC = { ':method': 'POST', 'content-type': 'application/grpc' };
const WEB_TEXT = 'application/grpc-web-text';

const to = (prefix, action, more) => ({
  match: { prefix },
  route: { cluster: 'app', timeout: '0s', ...action },
  ...more,
});
const header = (key, value, append_action) => ({ header: { key, value }, append_action });
const own = (name, type, fields) => ({
  typed_per_filter_config: { [name]: typed(`filters.http.${name}.v3.${type}`, fields) },
});

/** It does what the last segment of the path says, and tells who it is. */
function misbehave(name, tries = []) {
  return (request, response) => {
    const order = request.url.split('/').at(-1);
    tries.push(`${name}${request.headers['x-envoy-attempt-count'] ?? ''}`);
    response.setHeader('who', name);
    if (order === 'reset') request.socket.destroy();
    else if (order === 'junk') request.socket.end('junk\r\n\r\n');
    else if (order === 'drip') response.write('a');
    else if (order === 'flagged') response.setHeader('again', '1').end();
    else if (/^\d+$/.test(order)) response.writeHead(Number(order)).end();
    else if (order !== 'hang') echo(request, response);
  };
}

async function rough(t, name = 'rough', tries = []) {
  const { port } = await startOrigin(t, misbehave(name, tries));
  return port;
}

/** A gRPC server that echoes the messages, and tells the request's fields. */
async function grpcCluster(t) {
  const server = http2.createServer(async (request, response) => {
    if (request.url.endsWith('/hang')) return;
    const body = await buffer(request).catch(() => null);
    if (body === null) return;
    if (request.url.endsWith('/plain')) return void response.writeHead(404).end('no such\n');
    const fields = { 'content-type': 'application/grpc', seen: JSON.stringify(request.headers) };
    if (request.url.endsWith('/only'))
      return request.stream.respond({ ...fields, 'grpc-status': '5' }, { endStream: true });
    response.writeHead(200, fields).addTrailers({ 'grpc-status': '0' });
    response.end(body);
  });
  const { port } = await listen(t, server);
  return cluster('grpc', [port], { http2_protocol_options: {} });
}

async function call(port, path, fields) {
  const session = http2.connect(`http://127.0.0.1:${port}`);
  const stream = session.request({ ...GRPC, ':path': path, ...fields }).end();
  const [headers] = await once(stream.resume(), 'response');
  session.destroy();
  return headers;
}

async function replyTo(port, path) {
  const { status, body } = await send(port, { path });
  return `${status} ${body}`;
}

function fieldCases(test, start) {
  test('strip_query also removes a query that prefix_rewrite has put in', async (t) => {
    const redirect = { prefix_rewrite: '/new?z=1', strip_query: true };
    const routes = [{ match: { safe_regex: { regex: '/a.*' } }, redirect }];
    const { out } = await serve(t, start, { out: http({ routes }) });
    t.is((await ask(out, '/a?q=1')).field('location'), 'http://h/new');
  });

  test('ADD_IF_ABSENT joins the line of a header that the same list has set', async (t) => {
    const response_headers_to_add = [
      { header: { key: 'cache-control', value: 'private' }, append_action: 'ADD_IF_ABSENT' },
      { header: { key: 'cache-control', value: 'no-store' }, append: false },
    ];
    const { out } = await serve(t, start, { out: http({ config: { response_headers_to_add } }) });
    t.is((await ask(out)).field('cache-control'), 'no-store,private');
  });

  test('a server is told of attempts, timeouts and rewrites, and a client of the service time', async (t) => {
    const routes = [
      to('/old', { prefix_rewrite: '/new', host_rewrite_literal: 'n', timeout: '500s' }),
      to('/try', { timeout: '500s', retry_policy: { per_try_timeout: '200s' } }),
    ];
    const host = { include_request_attempt_count: true, include_attempt_count_in_response: true };
    const router = httpFilter('router', 'Router', { suppress_envoy_headers: true });
    const ports = await serve(t, start, {
      usual: http({ routes, host, server_name: 'istio-envoy', append_x_forwarded_port: true }),
      quiet: http({ routes, http_filters: [router], server_header_transformation: 'PASS_THROUGH' }),
    });
    const seen = await ask(ports.usual, '/old/a?b', ['x-envoy-attempt-count: 7']);
    t.is(seen.url, '/new/a?b');
    t.like(seen.headers, {
      host: 'n',
      'x-envoy-attempt-count': '1',
      'x-envoy-original-path': '/old/a?b',
      'x-envoy-original-host': 'h',
      'x-forwarded-port': String(ports.usual),
    });
    t.is(Math.ceil(seen.headers['x-envoy-expected-rq-timeout-ms'] / 100_000), 5);
    t.is(seen.field('server'), 'istio-envoy');
    t.is(seen.field('x-envoy-attempt-count'), '1');
    t.regex(seen.field('x-envoy-upstream-service-time'), /^\d+$/);
    t.is((await ask(ports.usual, '/try')).headers['x-envoy-expected-rq-timeout-ms'], '200000');

    const quiet = await ask(ports.quiet, '/old');
    t.deepEqual(
      Object.keys(quiet.headers).filter((name) => name.includes('envoy')),
      [],
    );
    t.is(quiet.field('server'), undefined);
    t.is(quiet.field('x-envoy-upstream-service-time'), undefined);
  });

  test('an operation passes between proxies that trace, and reaches no application', async (t) => {
    const name = 'x-envoy-decorator-operation';
    const routes = [to('/', {}, { decorator: { operation: 'web:80/*' } })];
    const ports = await serve(t, start, {
      out: { ...http({ routes, tracing: {} }), traffic_direction: 'OUTBOUND' },
      in: { ...http({ routes, tracing: {} }), traffic_direction: 'INBOUND' },
    });
    const sent = await ask(ports.out);
    t.deepEqual([sent.headers[name], sent.field(name)], ['web:80/*', undefined]);
    const named = await ask(ports.in, '/', [`${name}: theirs`]);
    t.deepEqual([named.headers[name], named.field(name)], [undefined, undefined]);
    t.is((await ask(ports.in)).field(name), 'web:80/*');
  });

  test('header changes run by level, with operators, and for each destination', async (t) => {
    const request_headers_to_add = [
      header('x-a', 'added'),
      header('x-a', 'set', 'OVERWRITE_IF_EXISTS_OR_ADD'),
      header('x-path', '%REQ(:path)% 100%%'),
      header('x-empty', '%REQ(absent)%'),
      header('user-agent', 'more'),
    ];
    const response_headers_to_add = [header('x-server', '%UPSTREAM_HOST%')];
    const share = (value) => ({
      name: 'app',
      weight: 1,
      host_rewrite_literal: value,
      request_headers_to_add: [header('x-share', value)],
      response_headers_to_add: [header('x-share', value)],
    });
    const split = { cluster: undefined, weighted_clusters: { clusters: ['a', 'b'].map(share) } };
    const routes = [
      to('/edit', { prefix_rewrite: '/x' }, { request_headers_to_add, response_headers_to_add }),
      to('/split', split),
    ];
    const ports = await serve(t, start, { in: http({ routes }) });
    const seen = await ask(ports.in, '/edit', ['x-a: sent', 'user-agent: one']);
    t.like(seen.headers, {
      'x-a': 'set, added',
      'x-path': '/edit 100%',
      'x-empty': undefined,
      'user-agent': 'one,more',
    });
    t.regex(seen.field('x-server'), /^127\.0\.0\.1:\d+$/);
    const kinds = new Set();
    for (let count = 0; count < 64 && kinds.size < 2; count++) {
      const { headers, field } = await ask(ports.in, '/split');
      kinds.add(headers.host + headers['x-share'] + field('x-share'));
    }
    t.deepEqual([...kinds].sort(), ['aaa', 'bbb']);
  });

  test('a direct response may be binary, and limits may be years long', async (t) => {
    const bytes = Buffer.from([0x89, 0x50, 0xff, 0x00, 0xc3]);
    const direct_response = { status: 200, body: { inline_bytes: bytes.toString('base64') } };
    const year = '31536000';
    const cors = { allow_origin_string_match: [{ exact: '*' }], max_age: year };
    const routes = [
      { match: { path: '/binary' }, direct_response },
      to('/long', { timeout: `${year}s` }, own('cors', 'CorsPolicy', cors)),
    ];
    const filters = [httpFilter('cors', 'Cors')];
    const { port } = await serve(t, start, { port: http({ routes, filters }) });
    const response = await fetch(`http://127.0.0.1:${port}/binary`);
    t.deepEqual(Buffer.from(await response.arrayBuffer()), bytes);
    t.is(await statusOf(port, '/long'), 200);
    const lines = ['origin: https://z', 'access-control-request-method: PUT'];
    t.is((await ask(port, 'OPTIONS /long HTTP/1.1', lines)).field('access-control-max-age'), year);
  });

  test('the proxy answers an expectation itself, unless it is told to pass it on', async (t) => {
    const ports = await serve(t, start, {
      own: http(),
      passed: http({ proxy_100_continue: true }),
    });
    const expected = async (port) => {
      const options = { method: 'POST', body: 'x', headers: { expect: '100-continue' } };
      return JSON.parse((await send(port, options)).headers.seen).headers.expect;
    };
    t.is(await expected(ports.own), undefined);
    t.is(await expected(ports.passed), '100-continue');
  });
}

function failureCases(test, start) {
  test("the proxy's own responses have Envoy's statuses and texts", async (t) => {
    const abort = (fields) =>
      own('fault', 'HTTPFault', { abort: { ...fields, percentage: { numerator: 100 } } });
    const retry_policy = { retry_on: 'connect-failure', num_retries: 1 };
    const routes = [
      to('/empty', { cluster: 'empty' }),
      to('/missing', { cluster: 'missing' }),
      to('/dead', { cluster: 'dead' }),
      to('/again', { cluster: 'dead', retry_policy }),
      to('/rough', { cluster: 'rough' }),
      to('/fault', {}, abort({ http_status: 418 })),
      to('/code', {}, abort({ grpc_status: 9 })),
      {
        match: { prefix: '/direct' },
        direct_response: { status: 429, body: { inline_string: 'é%' } },
      },
    ];
    const clusters = [
      cluster('empty', []),
      cluster('dead', [await freePort()]),
      cluster('rough', [await rough(t)]),
    ];
    const filters = [httpFilter('fault', 'HTTPFault')];
    const ports = await serve(
      t,
      start,
      { in: http({ filters, host: { routes }, config: { validate_clusters: false } }) },
      { clusters },
    );
    const replies = {
      '/empty': '503 no healthy upstream',
      '/dead': `503 ${RESET} reset reason: remote connection failure`,
      '/again': `503 ${RESET} retried and the latest reset reason: remote connection failure`,
      '/rough/reset': `503 ${RESET} reset reason: connection termination`,
      '/rough/junk': `502 ${RESET} reset reason: protocol error`,
      '/missing': '503 ',
      '/fault': '418 fault filter abort',
      '/code': '200 fault filter abort',
      '/direct': '429 é%',
      '/unrouted': '404 ',
    };
    for (const [path, reply] of Object.entries(replies)) t.is(await replyTo(ports.in, path), reply);
    const statuses = {
      '/empty': ['14', 'no healthy upstream'],
      '/code': ['9', 'fault filter abort'],
      '/direct': ['14', '%C3%A9%25'],
      '/unrouted': ['12', undefined],
    };
    for (const [path, wanted] of Object.entries(statuses)) {
      const headers = await call(ports.in, path);
      t.deepEqual([headers['grpc-status'], headers['grpc-message']], wanted, path);
    }
  });

  test('a timeout covers the whole response, and gRPC has one of its own', async (t) => {
    const limited = (prefix, action) => to(prefix, { cluster: 'rough', ...action });
    const routes = [
      limited('/timeout', { timeout: '0.3s' }),
      limited('/try', { retry_policy: { per_try_timeout: '0.1s' } }),
      limited('/idle', { idle_timeout: '0.1s' }),
      limited('/whole', { max_stream_duration: { max_stream_duration: '0.1s' } }),
      to('/short', { cluster: 'grpc', max_grpc_timeout: '0.1s' }),
      to('/capped', { cluster: 'grpc', max_grpc_timeout: '300s' }),
      to('/open', { cluster: 'grpc', timeout: '0.001s', max_grpc_timeout: '0s' }),
    ];
    const clusters = [cluster('rough', [await rough(t)]), await grpcCluster(t)];
    const { port } = await serve(t, start, { port: http({ routes }) }, { clusters });
    t.is(await replyTo(port, '/timeout/hang'), '504 upstream request timeout');
    t.is(await replyTo(port, '/try/hang'), '504 upstream request timeout');
    t.is(await replyTo(port, '/idle/hang'), '504 stream timeout');
    t.is(await replyTo(port, '/whole/hang'), '504 downstream duration timeout');
    // On a busy machine the head may come too late as well.
    t.regex(await replyTo(port, '/timeout/drip').catch(({ code }) => code), /^(ECONNRESET|504)/);
    t.like(await call(port, '/short/hang'), { 'grpc-status': '14' });
    const told = async (path, fields) =>
      JSON.parse((await call(port, path, fields)).seen)['grpc-timeout'];
    t.regex(await told('/capped', { 'grpc-timeout': '1H' }), /^(300000|2\d{5})m$/);
    t.regex(await told('/capped', { 'grpc-timeout': '90S' }), /^\d{5}m$/);
    t.is(await told('/open'), undefined);
  });

  test('retries follow their conditions, and leave a priority only when told to', async (t) => {
    const tries = [];
    const [near, far] = [await rough(t, 'near', tries), await rough(t, 'far', tries)];
    const endpoints = [near, far].map((port, priority) => ({
      ...assignment('', [port]).endpoints[0],
      priority,
    }));
    const clusters = [cluster('two', [], { load_assignment: { cluster_name: 'two', endpoints } })];
    const retried = (prefix, retry_on, more) =>
      to(prefix, { cluster: 'two', retry_policy: { retry_on, num_retries: 2, ...more } });
    const routes = [
      retried('/codes', 'retriable-status-codes,unheard-of', {
        retriable_status_codes: [302, 409],
      }),
      retried('/fields', 'retriable-headers', { retriable_headers: [{ name: 'again' }] }),
      retried('/some', '5xx', { retriable_request_headers: [{ name: 'safe' }] }),
      retried('/early', 'reset-before-request'),
      retried('/remote', '5xx', {
        retry_priority: {
          name: 'envoy.retry_priorities.previous_priorities',
          typed_config: typed('retry.priority.previous_priorities.v3.PreviousPrioritiesConfig', {
            update_frequency: 2,
          }),
        },
      }),
    ];
    const host = { include_request_attempt_count: true };
    const { port } = await serve(t, start, { port: http({ routes, host }) }, { clusters });
    const triesOf = async (...request) => (await ask(port, ...request), tries.splice(0).join());
    t.is(await triesOf('/early/reset'), 'near1');
    t.is(await triesOf('/codes/302'), 'near1,near2,near3');
    t.is(await triesOf('/codes/409'), 'near1,near2,near3');
    t.is(await triesOf('/codes/503'), 'near1');
    t.is(await triesOf('/fields/flagged'), 'near1,near2,near3');
    t.is(await triesOf('/some/500'), 'near1');
    t.is(await triesOf('/some/500', ['safe: 1']), 'near1,near2,near3');
    t.is(await triesOf('/remote/500'), 'near1,near2,far3');
  });
}

function filterCases(test, start) {
  test('cookies and session fields keep a client with its server', async (t) => {
    const servers = [await rough(t, 'a'), await rough(t, 'b')];
    const session = (kind, type, fields, strict) => {
      const typed_config = typed(`http.stateful_session.${kind}.v3.${type}`, fields);
      const session_state = { name: `envoy.http.stateful_session.${kind}`, typed_config };
      const stateful_session = { session_state, strict };
      return own('stateful_session', 'StatefulSessionPerRoute', { stateful_session });
    };
    const attributes = [{ name: 'SameSite', value: 'Lax' }, { name: 'Secure' }];
    const hash_policy = [{ cookie: { name: 'c', ttl: '10s', path: '/p', attributes } }];
    const cookie = { name: 's', path: '/', ttl: '600s' };
    const routes = [
      to('/hash', { cluster: 'ring', hash_policy }),
      to('/cookie', { cluster: 'two' }, session('cookie', 'CookieBasedSessionState', { cookie })),
      to(
        '/field',
        { cluster: 'two' },
        session('header', 'HeaderBasedSessionState', { name: 's' }, true),
      ),
    ];
    const clusters = [
      cluster('two', servers),
      cluster('ring', servers, { lb_policy: 'RING_HASH' }),
    ];
    const filters = [httpFilter('stateful_session', 'StatefulSession')];
    const { port } = await serve(t, start, { port: http({ routes, filters }) }, { clusters });
    const given = {
      '/hash': /^c="[\da-f]{16}"; Max-Age=10; Path=\/p; SameSite=Lax; Secure; HttpOnly$/,
      '/cookie': /^s="[\w+/=]+"; Max-Age=600; Path=\/; HttpOnly$/,
    };
    for (const [path, pattern] of Object.entries(given)) {
      const { field } = await ask(port, path);
      t.regex(field('set-cookie'), pattern);
      for (let count = 0; count < 6; count++) {
        const next = await ask(port, path, [`cookie: a=b; ${field('set-cookie').split(';')[0]}`]);
        t.deepEqual([next.field('who'), next.field('set-cookie')], [field('who'), undefined]);
      }
    }
    const encoded = servers.map((one) => btoa(`127.0.0.1:${one}`));
    t.true(encoded.includes((await ask(port, '/field')).field('s')));
    for (let count = 0; count < 3; count++)
      t.is((await ask(port, '/field', [`s: ${encoded[1]}`])).field('who'), 'b');
    t.is(await statusOf(port, '/field', [`s: ${btoa('127.0.0.1:1')}`]), 503);
  });

  test('a local rate limit has descriptors, fields and a status of its own', async (t) => {
    const tokens = (count) => ({
      max_tokens: count,
      tokens_per_fill: count,
      fill_interval: '3600s',
    });
    const limit = (fields) =>
      own('local_ratelimit', 'LocalRateLimit', {
        stat_prefix: 'l',
        filter_enabled: ALWAYS,
        filter_enforced: ALWAYS,
        ...fields,
      });
    const actions = [{ request_headers: { header_name: 'plan', descriptor_key: 'plan' } }];
    const routes = [
      to(
        '/plans',
        { rate_limits: [{ actions }] },
        limit({
          token_bucket: tokens(3),
          descriptors: [{ entries: [{ key: 'plan', value: 'free' }], token_bucket: tokens(1) }],
          response_headers_to_add: [header('x-limited', 'true')],
          enable_x_ratelimit_headers: 'DRAFT_VERSION_03',
        }),
      ),
      to('/busy', {}, limit({ token_bucket: tokens(1), status: { code: 'ServiceUnavailable' } })),
      to(
        '/tried',
        {},
        limit({
          token_bucket: tokens(1),
          filter_enforced: undefined,
          request_headers_to_add_when_not_enforced: [header('x-over', '1')],
        }),
      ),
    ];
    const filters = [httpFilter('local_ratelimit', 'LocalRateLimit', { stat_prefix: 'l' })];
    const { port } = await serve(t, start, { port: http({ routes, filters }) });
    const outcome = async (plan) => {
      const { status, field } = await ask(port, '/plans', [`plan: ${plan}`]);
      const fields = ['x-ratelimit-limit', 'x-ratelimit-remaining', 'x-limited', 'retry-after'];
      return [status, ...fields.map(field)].filter(Boolean).join(' ');
    };
    t.is(await outcome('free'), '200 1 0');
    t.is(await outcome('free'), '429 1 0 true');
    t.is(await outcome('paid'), '200 3 1');
    t.is(await outcome('paid'), '200 3 0');
    t.is(await outcome('paid'), '429 3 0 true');
    t.is(await statusOf(port, '/busy'), 200);
    t.is(await replyTo(port, '/busy'), '503 local_rate_limited');
    t.is((await ask(port, '/tried')).headers['x-over'], undefined);
    t.is((await ask(port, '/tried')).headers['x-over'], '1');
  });

  test('CORS lets any origin send credentials, and answers other preflights with 200', async (t) => {
    const policy = (exact, more) =>
      own('cors', 'CorsPolicy', { allow_origin_string_match: [{ exact }], ...more });
    const routes = [
      to('/any', {}, policy('*', { allow_credentials: true, allow_methods: 'GET,PUT' })),
      to('/one', {}, policy('https://a', { forward_not_matching_preflights: false })),
    ];
    const filters = [httpFilter('cors', 'Cors')];
    const { port } = await serve(t, start, { port: http({ routes, filters }) });
    const lines = ['origin: https://z', 'access-control-request-method: PUT'];
    const { field } = await ask(port, 'OPTIONS /any HTTP/1.1', lines);
    const granted = ['origin', 'credentials', 'methods'].map((part) =>
      field(`access-control-allow-${part}`),
    );
    t.deepEqual([...granted, field('vary')], ['https://z', 'true', 'GET,PUT', undefined]);
    const other = await ask(port, 'OPTIONS /one HTTP/1.1', lines);
    t.deepEqual([other.status, other.url], [200, undefined]);
    t.is(other.field('access-control-allow-origin'), undefined);
  });

  test('gRPC-Web is turned into gRPC and back, as bytes and as text', async (t) => {
    const routes = [to('/empty', { cluster: 'empty' }), to('/', { cluster: 'grpc' })];
    const clusters = [cluster('empty', []), await grpcCluster(t)];
    const filters = [httpFilter('grpc_web', 'GrpcWeb')];
    const { port } = await serve(t, start, { port: http({ routes, filters }) }, { clusters });
    const post = (path, body, type = WEB_TEXT) =>
      send(port, { method: 'POST', path, body, headers: { 'content-type': type, accept: type } });
    const message = '\0\0\0\0\x02hi';
    const trailers = '\x80\0\0\0\x0fgrpc-status:0\r\n';

    const bytes = await post('/a', message, 'application/grpc-web');
    t.is(bytes.body, Buffer.from(message + trailers, 'latin1').toString());
    t.is(bytes.headers['content-type'], 'application/grpc-web+proto');
    t.like(JSON.parse(bytes.headers.seen), { 'content-type': 'application/grpc', te: 'trailers' });
    const text = await post('/a', btoa(message + message));
    t.is(text.body, btoa(message) + btoa(message) + btoa(trailers));
    t.is(text.headers['content-type'], `${WEB_TEXT}+proto`);

    const endings = [
      ['/only', btoa(message), [200, '5', undefined, '']],
      ['/plain', btoa(message), [404, '12', 'no such%0A', '']],
      ['/empty', btoa(message), [503, '14', 'no healthy upstream', '']],
      ['/a', 'AA!A', [400, '13', 'Bad gRPC-web request, invalid base64 data.', '']],
      ['/a', 'AAAAA', [400, '13', 'Bad gRPC-web request, invalid base64 data.', '']],
    ];
    for (const [path, sent, wanted] of endings) {
      const { status, headers, body } = await post(path, sent);
      t.deepEqual([status, headers['grpc-status'], headers['grpc-message'], body], wanted, path);
    }
  });
}

export function routingCases(test, start) {
  fieldCases(test, start);
  failureCases(test, start);
  filterCases(test, start);
}
