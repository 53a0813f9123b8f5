// What the generated comparison with Envoy cannot show of the filters at a mesh's edge: orders and refusals.
import { createHash } from 'node:crypto';
import test from 'ava';
import { explain } from '#sidecar/admin/explain/index.js';
import { loadChecked } from '#sidecar/config/file-source.js';
import { startAsEnvoy } from '#support/as-envoy.js';
import { startEngine } from '#support/engine.js';
import { http } from '#support/envoy-cases/rig.js';
import { at, cluster, httpFilter, typed } from '#support/envoy.js';
import { scratchFile } from '#support/files.js';
import { send, startOrigin } from '#support/origin.js';
import { issuerOf, jwtFilter } from '#support/tokens.js';

const HASH = createHash('sha1').update('pw').digest('base64');
const extension = (typed_config) => ({ name: 'x', typed_config });

async function resourcesOf(t, fields) {
  const origin = await startOrigin(t);
  const listeners = [{ name: 'in', address: at(0), ...http(fields) }];
  return { listeners, clusters: [cluster('app', [origin.port])] };
}

async function load(t, fields) {
  const text = JSON.stringify({ static_resources: await resourcesOf(t, fields) });
  return loadChecked([scratchFile(t, text, 'envoy.json')], 'whole');
}

test('/healthcheck/fail fails the checks, which a log can leave out, and no hash is shown', async (t) => {
  const headers = [{ name: ':path', string_match: { exact: '/health' } }];
  const filters = [
    httpFilter('health_check', 'HealthCheck', { pass_through_mode: false, headers }),
    httpFilter('basic_auth', 'BasicAuth', { users: { inline_string: `ann:{SHA}${HASH}` } }),
  ];
  const log_format = { text_format_source: { inline_string: 'logged %REQ(:path)%\n' } };
  const log = extension(typed('access_loggers.stream.v3.StdoutAccessLog', { log_format }));
  const access_log = [{ ...log, filter: { not_health_check_filter: {} } }];
  const static_resources = await resourcesOf(t, { filters, access_log });
  const proxy = await startAsEnvoy(t, { static_resources });
  const port = await proxy.portOf('in');
  const check = async () => (await send(port, { path: '/health' })).status;
  t.is(await check(), 200);
  await proxy.post('/healthcheck/fail');
  t.is(await check(), 503);
  const other = await send(port, { path: '/other', auth: 'ann:pw' });
  t.like(other, { status: 200, headers: { 'x-envoy-immediate-health-check-fail': 'true' } });
  await proxy.post('/healthcheck/ok');
  t.is(await check(), 200);
  await proxy.printed(/logged \/other/);
  t.notRegex(proxy.output(), /logged \/health/);
  for (const page of ['/config', '/config_dump']) t.false((await proxy.text(page)).includes(HASH));
});

test('a claim chooses the route, in explain too, and a forged one does not', async (t) => {
  const issuer = issuerOf('us');
  const claim_to_headers = [{ claim_name: 'sub', header_name: 'x-user' }];
  const match = { prefix: '/', headers: [{ name: 'x-user', string_match: { exact: 'ann' } }] };
  const { resources: put } = await load(t, {
    filters: [jwtFilter({ us: issuer.provider({ claim_to_headers, clear_route_cache: true }) })],
    routes: [{ match, direct_response: { status: 202 } }],
  });
  const { engine, portOf } = await startEngine(t);
  await engine.apply({ source: 'file', put, complete: true });
  t.is((await send(portOf('in'), { headers: { 'x-user': 'ann' } })).status, 200);
  const headers = [`authorization: Bearer ${issuer.token()}`];
  t.regex((await explain(engine, { url: 'http://web/', headers })).summary, /202/);
});

test('what could let a request past a guard is refused by its path', async (t) => {
  const action = { '@type': 'type.googleapis.com/envoy.config.rbac.v3.Action', name: 'a' };
  const matching = (input, more) => {
    const single_predicate = { input: extension(input), value_match: { exact: 'a' } };
    const on_match = { action: extension(action), ...more };
    const matchers = [{ predicate: { single_predicate }, on_match }];
    return httpFilter('rbac', 'RBAC', { matcher: { matcher_list: { matchers } } });
  };
  const input = (name, fields) => typed(`matching.common_inputs.network.v3.${name}Input`, fields);
  const decompressor_library = extension(typed('compression.gzip.decompressor.v3.Gzip'));
  const authorization = {
    grpc_service: { envoy_grpc: { cluster_name: 'app' } },
    with_request_body: { max_request_bytes: 10 },
  };
  for (const [reason, ...filters] of [
    [
      /input\.typed_config: \S+FilterStateInput is not/,
      matching(input('FilterState', { key: 'k' })),
    ],
    [/keep_matching: is not supported/, matching(input('SourceIP'), { keep_matching: true })],
    [
      /with_request_body: is not supported after a decompressor/,
      httpFilter('decompressor', 'Decompressor', { decompressor_library }),
      httpFilter('ext_authz', 'ExtAuthz', authorization),
    ],
  ])
    t.regex((await load(t, { filters })).problems.join('\n'), reason);
});
