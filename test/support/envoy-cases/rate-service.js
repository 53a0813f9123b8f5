// The global rate limit filter, against a scripted service. `start` runs the proxy that must take it.
import http2 from 'node:http2';
import protobuf from 'protobufjs';
import { loadEnvoyApi } from '../../../scripts/envoy-api/load.js';
import { cluster, httpFilter, typed } from '../envoy.js';
import { send } from '../origin.js';
import { ask, http, serve } from './rig.js';

const api = loadEnvoyApi(protobuf.util.camelCase);
const Request = api.lookupType('envoy.service.ratelimit.v3.RateLimitRequest');
const Response = api.lookupType('envoy.service.ratelimit.v3.RateLimitResponse');
const BY_PATH = [{ actions: [{ request_headers: { header_name: ':path', descriptor_key: 'P' } }] }];
const fixed = (descriptor_value, more) => ({
  actions: [{ generic_key: { descriptor_value } }],
  ...more,
});

/** `verdicts` has the answer for a first value: a response, a gRPC status, or null for silence. */
async function startService(t, verdicts = {}) {
  const asked = [];
  const server = http2.createServer(async (request, response) => {
    const message = Request.decode(Buffer.concat(await request.toArray()).subarray(5));
    const descriptors = message.descriptors.map(({ entries }) =>
      entries.map(({ key, value }) => `${key}=${value}`).join(' '),
    );
    asked.push([message.domain, ...descriptors]);
    const { [message.descriptors[0].entries[0].value]: verdict = { overallCode: 'OK' } } = verdicts;
    if (verdict === null) return;
    response.setHeader('content-type', 'application/grpc');
    const isError = typeof verdict === 'number';
    response.addTrailers({ 'grpc-status': isError ? verdict : 0 });
    const body = Response.encode(Response.fromObject(isError ? {} : verdict)).finish();
    const framed = Buffer.concat([Buffer.alloc(5), body]);
    framed.writeUInt32BE(body.length, 1);
    response.end(framed);
  });
  server.on('session', (session) => t.teardown(() => session.destroy()));
  await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve));
  t.teardown(() => void server.close());
  const clusters = [cluster('limits', [server.address().port], { http2_protocol_options: {} })];
  return { asked, clusters };
}

function limited(settings, fields = { host: { rate_limits: BY_PATH } }) {
  const grpc_service = { envoy_grpc: { cluster_name: 'limits' }, timeout: '10s' };
  const filter = httpFilter('ratelimit', 'RateLimit', {
    domain: 'shop',
    timeout: '30s',
    rate_limit_service: { grpc_service, transport_api_version: 'V3' },
    ...settings,
  });
  return http({ filters: [filter], ...fields });
}

function descriptorCases(test, start) {
  test('a rate limit service is told what the actions find in a request', async (t) => {
    const { asked, clusters } = await startService(t);
    const user = { header_name: 'x-user', descriptor_key: 'user' };
    const headers = [{ name: ':path', string_match: { prefix: '/api' } }];
    const rate_limits = [
      { actions: [{ generic_key: { descriptor_value: 'a' } }, { request_headers: user }] },
      { actions: [{ request_headers: { ...user, skip_if_absent: true } }, { remote_address: {} }] },
      { actions: [{ header_value_match: { descriptor_value: 'api', headers } }] },
      {
        actions: [
          {
            header_value_match: {
              descriptor_key: 'k',
              descriptor_value: 'page',
              expect_match: false,
              headers,
            },
          },
        ],
      },
    ];
    const listeners = { port: limited({}, { host: { rate_limits } }) };
    const { port } = await serve(t, start, listeners, { clusters });
    await ask(port, '/api', ['x-user: ann', 'x-user: bob', 'x-forwarded-for: 192.0.2.7']);
    await ask(port, '/');
    await ask(port, '/', ['x-user:']);
    t.deepEqual(asked, [
      ['shop', 'generic_key=a user=ann', 'user=ann remote_address=192.0.2.7', 'header_match=api'],
      ['shop', 'remote_address=127.0.0.1', 'k=page'],
      ['shop', 'generic_key=a user=', 'user= remote_address=127.0.0.1', 'k=page'],
    ]);
  });

  test("a route's rate limits replace its virtual host's, unless it says otherwise", async (t) => {
    const { asked, clusters } = await startService(t);
    const route = (prefix, action, own) => ({
      match: { prefix },
      route: { cluster: 'app', ...action },
      typed_per_filter_config: own && {
        ratelimit: typed('filters.http.ratelimit.v3.RateLimitPerRoute', own),
      },
    });
    const rate_limits = [fixed('route')];
    const routes = [
      route('/own', { rate_limits }),
      route('/both', { rate_limits }, { vh_rate_limits: 'INCLUDE', domain: 'other' }),
      route('/older', { rate_limits, include_vh_rate_limits: true }),
      route('/none', {}, { vh_rate_limits: 'IGNORE' }),
      route('/staged', { rate_limits: [fixed('later', { stage: 1 })] }),
      route('/embedded', { rate_limits }, { rate_limits: [fixed('embedded')] }),
      { match: { prefix: '/direct' }, direct_response: { status: 200 } },
    ];
    const fields = { routes, host: { rate_limits: [fixed('host')] } };
    const listeners = {
      port: limited({}, fields),
      inside: limited({ request_type: 'internal' }, fields),
    };
    const { port, inside } = await serve(t, start, listeners, { clusters });
    for (const path of ['/', ...routes.map(({ match }) => match.prefix)])
      t.is((await ask(port, path)).status, 200);
    t.is((await ask(inside)).status, 200);
    t.deepEqual(asked, [
      ['shop', 'generic_key=host'],
      ['shop', 'generic_key=route'],
      ['other', 'generic_key=route', 'generic_key=host'],
      ['shop', 'generic_key=route', 'generic_key=host'],
      ['shop', 'generic_key=embedded'],
    ]);
  });
}

function verdictCases(test, start) {
  test("a rate limit service's verdict decides, and brings its headers and body", async (t) => {
    const status = (requestsPerUnit, unit, limitRemaining, name) => ({
      currentLimit: { requestsPerUnit, unit, name },
      limitRemaining,
      durationUntilReset: { seconds: limitRemaining + 1 },
    });
    const extras = {
      statuses: [status(100, 'HOUR', 50), {}, status(10, 'MINUTE', 4, 'burst')],
      requestHeadersToAdd: [{ key: 'x-plan', value: 'free' }],
      responseHeadersToAdd: [{ key: 'x-told', value: 'yes' }],
    };
    const { clusters } = await startService(t, {
      '/ok': { overallCode: 'OK', ...extras },
      '/over': { overallCode: 'OVER_LIMIT', ...extras, rawBody: Buffer.from('slow down') },
    });
    const listeners = {
      usual: limited(),
      tuned: limited({
        enable_x_ratelimit_headers: 'DRAFT_VERSION_03',
        disable_x_envoy_ratelimited_header: true,
        rate_limited_as_resource_exhausted: true,
        rate_limited_status: { code: 'ServiceUnavailable' },
        response_headers_to_add: [{ header: { key: 'x-why', value: 'limit' } }],
      }),
    };
    const { usual, tuned } = await serve(t, start, listeners, { clusters });
    const passed = await ask(tuned, '/ok');
    t.is(passed.headers['x-plan'], 'free');
    const names = ['told', 'why', 'ratelimit-limit', 'ratelimit-remaining', 'ratelimit-reset'];
    t.deepEqual(
      names.map((name) => passed.field(`x-${name}`)),
      ['yes', undefined, '10, 100;w=3600, 10;w=60;name="burst"', '4', '5'],
    );
    const refused = await send(usual, { path: '/over' });
    t.deepEqual([refused.status, String(refused.body)], [429, 'slow down']);
    t.like(refused.headers, {
      'content-type': 'text/plain',
      'x-envoy-ratelimited': 'true',
      'x-told': 'yes',
      'x-ratelimit-limit': undefined,
    });
    t.like(await send(tuned, { path: '/over' }), {
      status: 503,
      headers: { 'x-envoy-ratelimited': undefined, 'x-why': 'limit', 'x-ratelimit-reset': '5' },
    });
    const call = (port) => ask(port, 'POST /over HTTP/1.1', ['content-type: application/grpc']);
    t.is((await call(usual)).field('grpc-status'), '14');
    t.is((await call(tuned)).field('grpc-status'), '8');
  });

  test('without a verdict on its rate a request passes, unless failure_mode_deny is set', async (t) => {
    const { clusters } = await startService(t, { '/error': 13, '/silent': null });
    const listeners = {
      open: limited({ timeout: '0.05s' }),
      closed: limited({ failure_mode_deny: true }),
      hasty: limited({
        failure_mode_deny: true,
        timeout: '0.05s',
        status_on_error: { code: 'BadGateway' },
      }),
    };
    const { open, closed, hasty } = await serve(t, start, listeners, { clusters });
    t.is((await ask(open, '/error')).status, 200);
    t.is((await ask(open, '/silent')).status, 200);
    t.is((await ask(closed, '/error')).status, 500);
    t.is((await ask(closed, '/')).status, 200);
    t.is((await ask(hasty, '/silent')).status, 502);
  });
}

/** Envoy has no such limit. */
export function replyLimitCases(test, start) {
  test("a rate limit service's reply of over 256 KiB is no verdict", async (t) => {
    const sized = (bytes) => ({ overallCode: 'OK', rawBody: Buffer.alloc(bytes) });
    const { clusters } = await startService(t, {
      '/fits': sized(250_000),
      '/over': sized(270_000),
    });
    const { port } = await serve(
      t,
      start,
      { port: limited({ failure_mode_deny: true }) },
      { clusters },
    );
    t.is((await ask(port, '/fits')).status, 200);
    t.is((await ask(port, '/over')).status, 500);
  });
}

function absenceCases(test, start) {
  test('a rate limit service whose cluster is missing gives no verdict, and holds up no listener', async (t) => {
    const listeners = { open: limited(), closed: limited({ failure_mode_deny: true }) };
    const { open, closed } = await serve(t, start, listeners);
    t.is((await ask(open)).status, 200);
    t.is((await ask(closed)).status, 500);
  });
}

export function rateServiceCases(test, start) {
  absenceCases(test, start);
  descriptorCases(test, start);
  verdictCases(test, start);
}
