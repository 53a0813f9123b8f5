// What becomes of the RBAC, JWT and ext_authz filters that a mesh sends.
import assert from 'node:assert';
import net from 'node:net';
import test from 'ava';
import { explain } from '#sidecar/admin/explain/index.js';
import { loadChecked } from '#sidecar/config/file-source.js';
import { startEngine } from '#support/engine.js';
import { http, policy, rbac } from '#support/envoy-cases/rig.js';
import { at, cluster, httpFilter, tcpProxy, typed } from '#support/envoy.js';
import { scratchFile } from '#support/files.js';
import { ALLOWED, DENIED, startJudge } from '#support/judge.js';
import { listen, send, startOrigin } from '#support/origin.js';
import { claimMatcher, issuerOf, jwtFilter } from '#support/tokens.js';

const ANY = { any: true };
const atPath = (exact) => ({ url_path: { path: { exact } } });
const ruleOf = (permission, principal = ANY) => ({
  permissions: [permission],
  principals: [principal],
});
const bearer = (token) => ({ headers: { authorization: `Bearer ${token}` } });

async function load(t, fields, clusters = []) {
  const origin = await startOrigin(t);
  const listeners = [{ name: 'in', address: at(0), ...fields }];
  const static_resources = { listeners, clusters: [cluster('app', [origin.port]), ...clusters] };
  return loadChecked([scratchFile(t, JSON.stringify({ static_resources }), 'envoy.json')], 'whole');
}

async function start(t, fields, clusters) {
  const { resources: put, problems } = await load(t, fields, clusters);
  t.deepEqual(problems, []);
  const { engine, portOf } = await startEngine(t);
  t.deepEqual(await engine.apply({ source: 'file', put, complete: true }), []);
  return { engine, port: portOf('in') };
}

async function judgeOf(t, decide) {
  const { port, checks } = await startJudge(t, decide);
  const clusters = [cluster('judge', [port], { http2_protocol_options: {} })];
  return {
    checks,
    clusters,
    grpc_service: { envoy_grpc: { cluster_name: 'judge' }, timeout: '20s' },
  };
}

/** The settings of the two filters of a CUSTOM policy. */
function custom(layer, permission) {
  const policies = { 'istio-ext-authz-p-ns[shop]-policy[ask]-rule[0]': ruleOf(permission) };
  const filter_enabled_metadata = {
    filter: `envoy.filters.${layer}.rbac`,
    path: [{ key: 'istio_ext_authz_shadow_effective_policy_id' }],
    value: { string_match: { prefix: 'istio-ext-authz-p' } },
  };
  const shadow_rules = { action: 'DENY', policies };
  return [
    { shadow_rules, shadow_rules_stat_prefix: 'istio_ext_authz_' },
    { filter_enabled_metadata },
  ];
}

test('a denial names the AuthorizationPolicy, or what it lacked', async (t) => {
  const filterOf = (action, name, rule) =>
    httpFilter('rbac', 'RBAC', { rules: { action, policies: { [name]: rule } } });
  const ann = claimMatcher(['sub'], { string_match: { exact: 'ann' } });
  const issuer = issuerOf('us');
  const filters = [
    jwtFilter({ us: issuer.provider() }),
    filterOf('DENY', 'ns[default]-policy[deny]-rule[0]', ruleOf(atPath('/secret'))),
    filterOf('ALLOW', 'ns[shop]-policy[users]-rule[2]', ruleOf(ANY, ann)),
  ];
  const { engine, port } = await start(t, http({ filters }));
  const summaryOf = async (path, ...headers) =>
    (await explain(engine, { url: `http://web${path}`, headers })).summary;
  t.is(
    await summaryOf('/secret'),
    'It gets 403 (denied by AuthorizationPolicy default/deny, rule 0).',
  );
  t.regex(await summaryOf('/'), /AuthorizationPolicy shop\/users, rule 2 wants a verified token/);
  const bob = issuer.token({ sub: 'bob' });
  t.regex(await summaryOf('/', `authorization: Bearer ${bob}`), /another value in the claim sub/);
  t.like(await send(port, bearer(bob)), { status: 403, body: 'RBAC: access denied' });
  t.is((await send(port, bearer(issuer.token()))).status, 200);
});

test('shadow rules choose the requests that a service is asked about', async (t) => {
  const { checks, clusters, grpc_service } = await judgeOf(t, () => DENIED);
  const [chooser, gate] = custom('http', atPath('/guarded'));
  const filters = [
    httpFilter('rbac', 'RBAC', chooser),
    httpFilter('ext_authz', 'ExtAuthz', { grpc_service, ...gate }),
  ];
  const { port } = await start(t, http({ filters }), clusters);
  t.is((await send(port, { path: '/open' })).status, 200);
  t.is((await send(port, { path: '/guarded' })).status, 403);
  t.is(checks.length, 1);
});

test('a service sees a large body whole, and one past its limit gets 413', async (t) => {
  const { checks, clusters, grpc_service } = await judgeOf(t, () => ALLOWED);
  const with_request_body = { max_request_bytes: 300_000 };
  const filters = [httpFilter('ext_authz', 'ExtAuthz', { grpc_service, with_request_body })];
  const { port } = await start(t, http({ filters }), clusters);
  const post = async (size) =>
    (await send(port, { method: 'POST', body: 'x'.repeat(size) })).status;
  t.is(await post(300_000), 200);
  t.is(checks[0].request.http.body.length, 300_000);
  const announced = { method: 'POST', headers: { 'content-length': 300_001 } };
  t.is((await send(port, announced)).status, 413);
});

test('a TCP session is connected only once a service has allowed it', async (t) => {
  const verdicts = [() => ALLOWED, () => DENIED, () => assert.fail('broken')];
  const { checks, clusters, grpc_service } = await judgeOf(t, () => verdicts.shift()());
  const greeter = net.createServer((socket) => socket.end('hi'));
  await listen(t, greeter);
  const [chooser, gate] = custom('network', ANY);
  const network = (name, type, fields) => ({
    name,
    typed_config: typed(`filters.network.${name}.v3.${type}`, { stat_prefix: 'tcp.', ...fields }),
  });
  const filters = [
    network('rbac', 'RBAC', chooser),
    network('ext_authz', 'ExtAuthz', { grpc_service, ...gate }),
    tcpProxy('greeter'),
  ];
  const all = [...clusters, cluster('greeter', [greeter.address().port])];
  const { port } = await start(t, { filter_chains: [{ filters }] }, all);
  const greeting = async () =>
    (
      await net
        .connect(port, '127.0.0.1')
        .toArray()
        .catch(() => [])
    ).join('');
  t.deepEqual([await greeting(), await greeting(), await greeting()], ['hi', '', '']);
  t.like(checks[0], {
    request: null,
    source: { address: { socketAddress: { address: '127.0.0.1' } } },
  });
});

test('keys come through a cluster, and without that cluster only tokens are refused', async (t) => {
  const issuer = issuerOf('us');
  const keys = await startOrigin(t, (_, response) => response.end(issuer.jwks));
  const remote_jwks = { http_uri: { uri: 'http://keys.test/', cluster: 'keys', timeout: '20s' } };
  const filters = [jwtFilter({ us: issuer.provider({ local_jwks: undefined, remote_jwks }) })];
  const served = await start(t, http({ filters }), [cluster('keys', [keys.port])]);
  t.is((await send(served.port, bearer(issuer.token()))).status, 200);
  const { port } = await start(t, http({ filters }));
  t.is((await send(port)).status, 200);
  t.like(await send(port, bearer(issuer.token())), {
    status: 401,
    body: 'Jwks remote fetch is failed',
  });
});

test('with clear_route_cache, a route is chosen by the claims', async (t) => {
  const issuer = issuerOf('us');
  const claim_to_headers = [{ claim_name: 'sub', header_name: 'x-user' }];
  const match = { prefix: '/', headers: [{ name: 'x-user', string_match: { exact: 'ann' } }] };
  const statusWith = async (clear_route_cache) => {
    const filters = [jwtFilter({ us: issuer.provider({ claim_to_headers, clear_route_cache }) })];
    const routes = [{ match, direct_response: { status: 202 } }];
    const { port } = await start(t, http({ filters, routes }));
    return (await send(port, bearer(issuer.token()))).status;
  };
  t.deepEqual([await statusWith(true), await statusWith(false)], [202, 200]);
});

test('a matcher that cannot be enforced is refused by its path', async (t) => {
  const metadata = (filter) => ({
    metadata: { filter, path: [{ key: 'k' }], value: { present_match: true } },
  });
  const skipped = { name: 'unknown', is_optional: true };
  const [chooser] = custom('http', ANY);
  const withCondition = policy('DENY');
  withCondition.rules.policies.p.condition = { const_expr: { bool_value: true } };
  for (const [reason, ...filters] of [
    [/metadata\.filter: the metadata of/, rbac('DENY', metadata('envoy.filters.http.ext_authz'))],
    [/metadata\.filter: the metadata of/, skipped, rbac('DENY', metadata('tags'))],
    [/value\.null_match: is not supported/, rbac('DENY', claimMatcher(['a'], { null_match: {} }))],
    [
      /filter_state\.key/,
      rbac('DENY', ANY, { filter_state: { key: 'k', string_match: { exact: 'v' } } }),
    ],
    [/policies\.p\.condition/, httpFilter('rbac', 'RBAC', withCondition)],
    [
      /shadow_rules\.policies\.p\.condition/,
      httpFilter('rbac', 'RBAC', { ...chooser, shadow_rules: withCondition.rules }),
    ],
  ])
    t.regex((await load(t, http({ filters }))).problems.join('\n'), reason);
  t.deepEqual((await load(t, http({ filters: [rbac('DENY', metadata('tags'))] }))).problems, []);
  const trial = httpFilter('rbac', 'RBAC', { shadow_rules: withCondition.rules });
  t.deepEqual((await load(t, http({ filters: [trial] }))).problems, []);
});
