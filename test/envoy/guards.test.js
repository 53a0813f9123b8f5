// What bears on access, and could not be enforced, is refused; and what only the translation can show.
import test from 'ava';
import { loadChecked } from '#sidecar/config/file-source.js';
import { at, cluster, httpFilter, tcpProxy, tlsSocket, typed } from '#support/envoy.js';
import { http, policy, rbac, TO_APP } from '#support/envoy-cases/rig.js';
import { scratchFile } from '#support/files.js';

async function load(t, fields, { app, ...more } = {}) {
  const listeners = [{ name: 'in', address: at(0), ...fields }];
  const static_resources = { listeners, clusters: [cluster('app', [81], app)] };
  const file = scratchFile(t, JSON.stringify({ static_resources, ...more }), 'envoy.json');
  const { resources, problems } = await loadChecked([file], 'whole');
  const specOf = (kind) => resources.find((one) => one.kind === kind).spec;
  return { specOf, problems };
}

const runtime = (static_layer) => ({ layered_runtime: { layers: [{ name: 'l', static_layer }] } });
const rules = [{ match: { prefix: '/' }, requires: { provider_name: 'lost' } }];
const GUNZIP = httpFilter('decompressor', 'Decompressor', {
  decompressor_library: {
    name: 'gzip',
    typed_config: typed('compression.gzip.decompressor.v3.Gzip'),
  },
});
const READS_BODY = httpFilter('lua', 'Lua', {
  inline_code: 'function envoy_on_request(handle) handle:body() end',
});
const byName = {
  name: 'rbac',
  typed_config: typed('filters.network.rbac.v3.RBAC', {
    stat_prefix: 'guard',
    ...policy('DENY', { requested_server_name: { exact: 'a' } }),
  }),
};

const REFUSED = {
  'an optional filter that guards': [
    /http_filters\[0].*ApiKeyAuth is not supported/,
    http({ filters: [{ ...httpFilter('api_key_auth', 'ApiKeyAuth'), is_optional: true }] }),
  ],
  'a token of a provider that is not there': [
    /provider_name: there is no provider "lost"/,
    http({ filters: [httpFilter('jwt_authn', 'JwtAuthentication', { rules })] }),
  ],
  'a buffer that would count compressed bytes': [
    /http_filters\[1].*the buffer filter is not supported after a decompressor/,
    http({ filters: [GUNZIP, httpFilter('buffer', 'Buffer', { max_request_bytes: 9 })] }),
  ],
  "a script that would read a request's compressed bytes": [
    /http_filters\[1].*may read a body is not supported after a decompressor of requests/,
    http({ filters: [GUNZIP, READS_BODY] }),
  ],
  "a script that would read a response's compressed bytes": [
    /http_filters\[0].*may read a body is not supported before a decompressor of responses/,
    http({ filters: [READS_BODY, GUNZIP] }),
  ],
  'filters of its own for an upgrade': [
    /upgrade_configs\[0]\.filters: is not supported/,
    http({ upgrade_configs: [{ upgrade_type: 'websocket', filters: [rbac('DENY')] }] }),
  ],
  "a server name that only another listener's inspector could find": [
    /filters: requested_server_name needs a tls_inspector/,
    { bind_to_port: false, filter_chains: [{ filters: [byName, tcpProxy('app')] }] },
  ],
  'auto_san_validation with nothing to trust': [
    /auto_san_validation: is supported only with/,
    http(),
    {
      app: {
        transport_socket: tlsSocket('Upstream'),
        upstream_http_protocol_options: { auto_sni: true, auto_san_validation: true },
      },
    },
  ],
  'a runtime layer that normalises paths by chance': [
    /layers\[0]\.static_layer: http_connection_manager\.normalize_path is supported only as 0 or 100/,
    http(),
    runtime({ http_connection_manager: { normalize_path: 50 } }),
  ],
  'a runtime layer that shuts a cluster': [
    /static_layer: upstream\.maintenance_mode\.app is supported only as 0/,
    http(),
    runtime({ 'upstream.maintenance_mode.app': 100 }),
  ],
  'a runtime layer from a control plane': [
    /layers\[0]\.rtds_layer: is not supported/,
    http(),
    {
      layered_runtime: {
        layers: [{ name: 'l', rtds_layer: { name: 'r', rtds_config: { ads: {} } } }],
      },
    },
  ],
  'a list of admin paths': [
    /allow_paths/,
    http(),
    { admin: { allow_paths: [{ exact: '/ready' }] } },
  ],
};

for (const [title, [reason, ...parts]] of Object.entries(REFUSED)) {
  test(`refuses ${title}`, async (t) => {
    t.regex((await load(t, ...parts)).problems.join('\n'), reason);
  });
}

test('a runtime layer that only tunes is accepted', async (t) => {
  const { problems } = await load(t, http(), runtime({ 're2.max_program_size.error_level': 999 }));
  t.deepEqual(problems, []);
});

test('the IPv6 wildcard takes IPv4 clients only with ipv4_compat', async (t) => {
  for (const ipv4_compat of [false, true]) {
    const address = { socket_address: { address: '::', port_value: 0, ipv4_compat } };
    const { specOf } = await load(t, { ...http(), address });
    t.is(specOf('listener').binds[0].ipv6Only === true, !ipv4_compat);
  }
});

test('max_session_keys of 0 makes every handshake a full one', async (t) => {
  const app = { transport_socket: tlsSocket('Upstream', { max_session_keys: 0 }) };
  const { specOf } = await load(t, http(), { app });
  t.true(specOf('cluster').transport.tls.options.noResumption);
});

test("an authorization service gets the context of a route's host too", async (t) => {
  const scope = (context_extensions) => ({
    typed_per_filter_config: {
      ext_authz: typed('filters.http.ext_authz.v3.ExtAuthzPerRoute', {
        check_settings: { context_extensions },
      }),
    },
  });
  const grpc_service = { envoy_grpc: { cluster_name: 'app' } };
  const { specOf } = await load(
    t,
    http({
      filters: [httpFilter('ext_authz', 'ExtAuthz', { grpc_service })],
      host: scope({ tenant: 'a', role: 'user' }),
      routes: [{ ...TO_APP, ...scope({ role: 'admin' }) }],
    }),
  );
  const [{ filters }] = specOf('listener').routes;
  t.deepEqual(filters.find((one) => one.externalAuthorization).externalAuthorization.grpc.context, [
    { name: 'tenant', value: 'a' },
    { name: 'role', value: 'admin' },
  ]);
});
