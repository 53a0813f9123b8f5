// What Envoy does to a request's target and fields. `start` runs the proxy that must do so.
import { cluster, httpFilter, typed } from '../envoy.js';
import { freePort, send } from '../origin.js';
import { ask, http, policy, rbac, serve, statusOf, TO_APP } from './rig.js';

const RESOLVED = {
  '/x/..;/a': '/a',
  '/x/..;b=c/..;d/a': '/a',
  '/x/.;b/a': '/x/a',
  '/x/..;': '/',
  '/x/..%3b/a': '/x/..%3b/a',
  '/x/...;/a': '/x/...;/a',
  '/x/%2E./a?/../%61': '/a?/../%61',
  '/../a/.': '/a/',
  '/a\\b\\..\\c': '/a/c',
  '/a//../b//c': '/a/b//c',
  '/%61%2d%5f%7e%31%2f%5C%3a%c3%a9': '/a-_~1%2f%5C%3a%c3%a9',
  '/%%32%65%%32%65/%zz%': '/%252e%252e/%zz%',
  '/a"<>^`{|}[]': '/a%22%3C%3E%5E%60%7B%7C%7D[]',
  'http://h/x/../a': '/a',
  '/%00': 400,
  '/a#b': 400,
  '/a?b#c': 400,
};
const FORGED = [
  'x-forwarded-proto: https',
  'x-request-id: mine',
  'x-envoy-internal: true',
  'x-envoy-external-address: 9.9.9.9',
  'x-envoy-original-path: /p',
  'x-envoy-ip-tags: a',
  'x-envoy-max-retries: 9',
  'x-staff: 1',
];

function targetCases(test, start) {
  test('paths are normalised before they are judged and sent on', async (t) => {
    const escaped = (action) =>
      http({ normalize_path: true, path_with_escaped_slashes_action: action });
    const ports = await serve(t, start, {
      plain: http(),
      resolve: http({ normalize_path: true }),
      merge: http({ merge_slashes: true }),
      refuse: escaped('REJECT_REQUEST'),
      decode: escaped('UNESCAPE_AND_FORWARD'),
      redirect: escaped('UNESCAPE_AND_REDIRECT'),
      guarded: http({
        normalize_path: true,
        filters: [rbac('DENY', { url_path: { path: { prefix: '/admin' } } })],
      }),
      old: http({
        http_protocol_options: {
          accept_http_10: true,
          default_host_for_http_10: 'usual',
          allow_absolute_url: false,
        },
      }),
    });
    const outcome = async (...request) => {
      const { url, status } = await ask(...request);
      return url ?? status;
    };
    for (const [target, wanted] of Object.entries(RESOLVED))
      t.is(await outcome(ports.resolve, target), wanted, target);
    t.is(await outcome(ports.plain, '/x/..;/%61//'), '/x/..;/%61//');
    t.is(await outcome(ports.merge, '//a//../b//?//'), '/a/../b/?//');
    t.is(await outcome(ports.refuse, '/a%5Cb'), 400);
    t.is(await outcome(ports.refuse, '/a?%2f'), '/a?%2f');
    t.is(await outcome(ports.decode, '/a%2f..%5Cb?%2f'), '/b?%2f');
    const moved = await ask(ports.redirect, '/a%2f..%2Fb?c');
    t.deepEqual([moved.status, moved.field('location')], [307, '/b?c']);
    for (const target of ['/x/..;/admin', '/%61dmin', '/x\\..\\admin', 'http://h/./admin'])
      t.is(await outcome(ports.guarded, target), 403, target);
    t.is(await outcome(ports.plain, 'http://h/x/../a'), '/x/../a');
    t.is(await outcome(ports.plain, 'GET / HTTP/1.0', ['host: h']), 426);
    t.is((await ask(ports.old, 'GET / HTTP/1.0')).headers.host, 'usual');
    t.is(await outcome(ports.old, 'http://h/a'), 404);
  });

  test('only an upgrade that is enabled is passed on, and CONNECT finds no route', async (t) => {
    const switched = (prefix, enabled) => ({
      match: { prefix },
      route: { cluster: 'app', upgrade_configs: [{ upgrade_type: 'websocket', enabled }] },
    });
    const routes = [
      switched('/on', true),
      switched('/off', false),
      { match: { prefix: '/direct' }, direct_response: { status: 200 } },
      { match: { safe_regex: { regex: '[^/]*' } }, route: { cluster: 'app' } },
    ];
    const { none, some } = await serve(t, start, {
      none: http({ routes }),
      some: http({
        routes,
        upgrade_configs: [{ upgrade_type: 'WebSocket' }, { upgrade_type: 'CONNECT' }],
      }),
    });
    const offer = async (port, target, ...protocols) => {
      const lines = ['connection: upgrade', ...protocols.map((one) => `upgrade: ${one}`)];
      const { status, headers } = await ask(port, target, lines);
      return headers?.upgrade ?? status;
    };
    t.is(await offer(none, '/', 'websocket'), 403);
    t.is(await offer(none, '/on', 'websocket'), 'websocket');
    t.is(await offer(none, '/direct', 'websocket'), 403);
    t.is(await offer(some, '/', 'webSOCKET'), 'webSOCKET');
    t.is(await offer(some, '/off', 'websocket'), 403);
    for (const port of [none, some]) {
      t.is(await offer(port, '/', 'h2c'), 200);
      for (const protocols of [['h2c, websocket'], ['h2cx'], ['websocket', 'other']])
        t.is(await offer(port, '/', ...protocols), 403, String(protocols));
      const unasked = await ask(port, '/', ['upgrade: other']);
      t.deepEqual([unasked.status, unasked.headers?.upgrade], [200, undefined]);
      t.is(await statusOf(port, 'CONNECT h:80 HTTP/1.1', ['host: h:80']), 404);
    }
  });
}

function forwardingCases(test, start) {
  test('forwarding fields are believed only from inside, or from trusted hops', async (t) => {
    const client = { key: 'client', value: '%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT%' };
    const config = {
      internal_only_headers: ['x-staff'],
      request_headers_to_add: [{ header: client }],
    };
    const inside = (address_prefix) => ({ cidr_ranges: [{ address_prefix, prefix_len: 8 }] });
    const edge = { config, use_remote_address: true };
    const ports = await serve(t, start, {
      edge: http(edge),
      keeping: http({ ...edge, preserve_external_request_id: true, skip_xff_append: true }),
      office: http({ ...edge, internal_address_config: inside('127.0.0.0') }),
      behind: http({ ...edge, xff_num_trusted_hops: 1 }),
      inner: http({ config, internal_address_config: inside('10.0.0.0') }),
      deeper: http({ config, xff_num_trusted_hops: 1 }),
      guarded: http({
        filters: [
          rbac('ALLOW', undefined, { remote_ip: { address_prefix: '10.0.0.0', prefix_len: 8 } }),
        ],
      }),
      secure: http({
        filters: [rbac('ALLOW', { header: { name: ':scheme', string_match: { exact: 'https' } } })],
      }),
    });
    const via = (chain) => chain.map((one) => `x-forwarded-for: ${one}`);
    // The client's address, the external one, and which of the forged fields arrive.
    const outcome = async (name, ...chain) => {
      const { headers } = await ask(ports[name], '/', [...FORGED, ...via(chain)]);
      const kept = FORGED.map((line) => line.split(': '))
        .filter(([key, value]) => headers[key] === value && !key.endsWith('address'))
        .map(([key]) => key.split('-').at(-1));
      return [headers.client, headers['x-envoy-external-address'], ...kept].join(' ');
    };
    t.is(await outcome('edge', '10.0.0.1'), '127.0.0.1 127.0.0.1');
    t.is(await outcome('keeping'), '127.0.0.1 127.0.0.1 id');
    t.is(await outcome('office'), '127.0.0.1 9.9.9.9 id internal path tags staff');
    t.is(await outcome('office', '127.0.0.1'), '127.0.0.1 127.0.0.1');
    t.is(await outcome('behind', '1.1.1.1, 2.2.2.2'), '2.2.2.2 2.2.2.2 proto');
    t.is(await outcome('behind', '1.1.1.1', '::1'), '::1 ::1 proto');
    for (const chain of ['junk', '1.1.1.1:80', '1.1.1.1,'])
      t.is(await outcome('behind', chain), '127.0.0.1 127.0.0.1 proto', chain);
    t.is(await outcome('inner'), '127.0.0.1 9.9.9.9 proto id path');
    t.is(await outcome('inner', '10.0.0.1'), '10.0.0.1 9.9.9.9 proto id internal path tags staff');
    t.is(await outcome('inner', '1.1.1.1, 10.0.0.1'), '10.0.0.1 9.9.9.9 proto id path');
    t.is(await outcome('deeper', '1.1.1.1, 2.2.2.2'), '1.1.1.1 9.9.9.9 proto id path');
    t.is(await outcome('deeper', '1.1.1.1'), '127.0.0.1 9.9.9.9 proto id path');

    const { rawHeaders } = await ask(ports.edge, '/', via(['1.1.1.1', '2.2.2.2']));
    const first = rawHeaders[rawHeaders.indexOf('x-forwarded-for') + 1];
    t.regex(first, /^1\.1\.1\.1,2\.2\.2\.2,[\d.]+$/);
    t.is((await ask(ports.keeping)).headers['x-forwarded-for'], undefined);
    t.is(await statusOf(ports.guarded, '/', via(['1.1.1.1, 10.0.0.1'])), 200);
    t.is(await statusOf(ports.guarded, '/', via(['10.0.0.1, 1.1.1.1'])), 403);
    t.is(await statusOf(ports.guarded, '/', via(['10.0.0.1:80'])), 403);
    t.is(await statusOf(ports.secure, '/', ['x-forwarded-proto: https']), 200);
    t.is(await statusOf(ports.secure, '/', ['x-forwarded-proto: httpsx']), 403);
  });
}

function overrideCases(test, start) {
  test('the nearest scope turns a filter on or off, and the nearest settings hold', async (t) => {
    const wrapped = (fields) => ({
      '@type': 'type.googleapis.com/envoy.config.route.v3.FilterConfig',
      ...fields,
    });
    const own = (fields) => typed('filters.http.rbac.v3.RBACPerRoute', fields);
    const foreign = { '@type': 'type.googleapis.com/google.protobuf.Struct', value: {} };
    const entries = {
      empty: wrapped({ config: {} }),
      disabled: wrapped({ disabled: true }),
      open: own(),
      optional: wrapped({ is_optional: true, config: foreign }),
      shut: wrapped({ config: own({ rbac: policy('DENY') }) }),
    };
    const scope = (entry) => ({ typed_per_filter_config: { rbac: entry } });
    const routes = Object.entries(entries).map(([name, entry]) => ({
      match: { path: `/${name}` },
      route: { cluster: 'app' },
      ...scope(entry),
    }));
    const filters = [rbac('DENY')];
    const ports = await serve(t, start, {
      usual: http({ routes, filters }),
      dormant: http({ routes, filters: [{ ...filters[0], disabled: true }] }),
      openHost: http({ routes, filters, host: scope(entries.open) }),
      shutConfig: http({ routes, filters: [rbac('ALLOW')], config: scope(entries.shut) }),
      disabledHost: http({ routes, filters, host: scope(entries.disabled) }),
    });
    const denied = async (port) => {
      const names = [...Object.keys(entries), 'other'];
      const statuses = await Promise.all(names.map((name) => statusOf(port, `/${name}`)));
      return names.filter((_, index) => statuses[index] !== 200).join(' ');
    };
    t.is(await denied(ports.usual), 'empty optional shut other');
    t.is(await denied(ports.dormant), 'empty optional shut');
    t.is(await denied(ports.openHost), 'shut');
    t.is(await denied(ports.shutConfig), 'empty optional shut other');
    t.is(await denied(ports.disabledHost), 'empty optional shut');
  });

  test("a route's CORS policy takes what it leaves out from its host's", async (t) => {
    const scope = (fields) => ({
      typed_per_filter_config: { cors: typed('filters.http.cors.v3.CorsPolicy', fields) },
    });
    const from = (exact) => ({ allow_origin_string_match: [{ exact }] });
    const route = (path, fields) => ({
      match: { path },
      route: { cluster: 'app' },
      ...scope(fields),
    });
    const { cors } = await serve(t, start, {
      cors: http({
        filters: [httpFilter('cors', 'Cors')],
        host: scope({ ...from('a'), allow_methods: 'PUT' }),
        routes: [route('/origin', from('b')), route('/methods', { allow_methods: 'POST' })],
      }),
    });
    const methods = async (path, origin) => {
      const lines = [`origin: ${origin}`, 'access-control-request-method: PUT'];
      const { field } = await ask(cors, `OPTIONS ${path} HTTP/1.1`, lines);
      return field('access-control-allow-methods');
    };
    t.is(await methods('/origin', 'b'), 'PUT');
    t.is(await methods('/origin', 'a'), undefined);
    t.is(await methods('/methods', 'a'), 'POST');
  });
}

function hostCases(test, start) {
  test("a host's final dot counts, unless the manager strips it", async (t) => {
    const hostOf = (domain) => ({
      name: domain,
      domains: [domain],
      routes: [TO_APP],
      request_headers_to_add: [{ header: { key: 'domain', value: domain } }],
    });
    const domains = ['a.test', 'a.test:81', 'b.test.', 'b.test', '*.c.test', 'd.*', '*'];
    const config = { virtual_hosts: domains.map(hostOf) };
    const { plain, strip, portless } = await serve(t, start, {
      plain: http({ config }),
      strip: http({ config, strip_trailing_host_dot: true }),
      portless: http({ config: { ...config, ignore_port_in_host_matching: true } }),
    });
    for (const [port, sent, domain, host = sent] of [
      [plain, 'A.test', 'a.test'],
      [plain, 'a.test.', '*'],
      [plain, 'a.test:', '*'],
      [plain, 'a.test:081', '*'],
      [plain, 'b.test', 'b.test'],
      [plain, 'b.test.', 'b.test.'],
      [plain, 'x.c.test.', '*'],
      [plain, 'd..', 'd.*'],
      [strip, 'A.test.', 'a.test', 'A.test'],
      [strip, 'a.test.:81', 'a.test:81', 'a.test:81'],
      [strip, 'a.test..', '*', 'a.test.'],
      [strip, 'x.c.test.', '*.c.test', 'x.c.test'],
      [portless, 'a.test:81', 'a.test'],
      [portless, 'a.test.:81', '*'],
    ])
      t.like((await ask(port, '/', [`host: ${sent}`])).headers, { domain, host }, sent);
  });

  test('a field that a route removes is removed in that spelling alone', async (t) => {
    const { port } = await serve(t, start, {
      port: http({ host: { request_headers_to_remove: ['x-user'] } }),
    });
    const { headers } = await ask(port, '/', ['x-user: a', 'x_user: b']);
    t.deepEqual([headers['x-user'], headers.x_user], [undefined, 'b']);
  });
}

function authorizationCases(test, start) {
  test('a request with no verdict is not forwarded, whatever status_on_error it gets', async (t) => {
    const statuses = { OK: 200, NoContent: 204, Found: 302, NotModified: 304 };
    const http_service = { server_uri: { uri: 'http://judge', cluster: 'judge', timeout: '5s' } };
    const guarded = (code) =>
      http({
        filters: [httpFilter('ext_authz', 'ExtAuthz', { http_service, status_on_error: { code } })],
      });
    const listeners = Object.fromEntries(
      Object.keys(statuses).map((code) => [code, guarded(code)]),
    );
    const ports = await serve(t, start, listeners, {
      clusters: [cluster('judge', [await freePort()])],
    });
    for (const [code, expected] of Object.entries(statuses)) {
      const { status, headers } = await send(ports[code]);
      t.deepEqual([status, headers.seen], [expected, undefined]);
    }
  });
}

export function requestCases(test, start) {
  authorizationCases(test, start);
  hostCases(test, start);
  targetCases(test, start);
  forwardingCases(test, start);
  overrideCases(test, start);
}
