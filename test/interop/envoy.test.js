// The same bootstrap files and pushed snapshots go to Envoy and to Pillion, which must treat requests alike.
import { createHmac } from 'node:crypto';
import https from 'node:https';
import { networkInterfaces } from 'node:os';
import { text } from 'node:stream/consumers';
import test from 'ava';
import {
  ADS,
  assignment,
  at,
  cluster,
  httpFilter,
  listener,
  manager,
  tcpProxy,
  tlsSocket,
  typed,
} from '#support/envoy.js';
import { scratchFile } from '#support/files.js';
import { freePort, listen, send, startOrigin } from '#support/origin.js';
import { envoyWith } from '#support/peer-configs.js';
import { asOptions, Authority } from '#support/pki.js';
import { startPillion, startProgram } from '#support/process.js';
import { until } from '#support/wire.js';
import { startXdsServer } from '#support/xds-server.js';

const STARTERS = {
  envoy: (t, file) => startProgram(t, envoyWith(file)),
  pillion: (t, file) => startPillion(t, ['run', '--envoy-config', file]),
};
const COMPARED = /^(host|location|x-(?!envoy|request-id).*|access-control-.*)$/;

/** `build` gets free ports, and gives the bootstrap. */
async function start(t, name, build) {
  const ports = [await freePort(), await freePort(), await freePort()];
  const admin = await freePort();
  const bootstrap = {
    node: { id: 'n', cluster: 'c' },
    admin: { address: at(admin) },
    ...(await build(ports)),
  };
  const program = STARTERS[name](t, scratchFile(t, JSON.stringify(bootstrap), 'envoy.json'));
  const ready = async () =>
    (await send(admin, { path: '/ready' }).catch(() => null))?.status === 200;
  await Promise.race([
    until(ready),
    program.exited.then(() => Promise.reject(new Error(program.output()))),
  ]);
  return ports;
}

/** In X-Forwarded-For, Envoy gives a loopback client one of the host's other addresses. */
const OWN_ADDRESSES = Object.values(networkInterfaces()).flatMap((all) =>
  all.map(({ address }) => address),
);

function comparable(value) {
  const items = value.split(/, ?/);
  return items.map((item) => (OWN_ADDRESSES.includes(item) ? '127.0.0.1' : item)).join();
}

function fieldsOf(headers) {
  const pairs = Object.entries(headers).filter(([name]) => COMPARED.test(name));
  return Object.fromEntries(pairs.map(([name, value]) => [name, comparable(value)]));
}

/** Servers that tell who they are and what arrived. "flaky" fails each first try of a path. */
async function startServers(t) {
  const [ports, mirrored] = [{}, []];
  const tried = new Set();
  for (const server of ['a', 'b', 'c', 'flaky', 'slow', 'copy', 'judge']) {
    const { port } = await startOrigin(t, async (request, response) => {
      const { url, method, headers } = request;
      const body = await text(request);
      if (server === 'slow') return;
      if (server === 'copy') mirrored.push(`${headers.host} ${url} ${body}`);
      if (server === 'flaky' && (tried.delete(url) || !tried.add(url)) === false)
        response.statusCode = 503;
      if (server === 'judge' && headers.authorization !== 'good') response.statusCode = 401;
      response.setHeader('x-secret', '1').setHeader('x-user', 'ann');
      response.end(JSON.stringify({ server, method, url, body, headers: fieldsOf(headers) }));
    });
    ports[server] = port;
  }
  return { ports, mirrored };
}

async function observe(port, [path, headers, more]) {
  const response = await send(port, { path, headers: { host: 'shop', ...headers }, ...more });
  const arrived = response.body.startsWith('{')
    ? JSON.parse(response.body)
    : response.status === 200 && response.body;
  return { path, status: response.status, headers: fieldsOf(response.headers), arrived };
}

const add = (key, value, append_action) => ({ header: { key, value }, append_action });
const to = (name, match, action, more) => ({ match, route: { cluster: name, ...action }, ...more });
const under = (prefix, action, more) => to('b', { prefix }, action, more);
const byHeader = (prefix, matcher) => to('b', { prefix, headers: [{ name: 'k', ...matcher }] });
const redirect = (prefix, fields) => ({ match: { prefix }, redirect: fields });
const own = (prefix, name, type, fields) =>
  under(
    prefix,
    {},
    { typed_per_filter_config: { [name]: typed(`filters.http.${name}.v3.${type}`, fields) } },
  );
const ALWAYS = { default_value: { numerator: 100 } };
const SECRET = 'a secret that is long enough for this test';

const ROUTES = [
  to('b', { path: '/exact' }),
  to('b', { prefix: '/Case', case_sensitive: false }),
  to('b', { safe_regex: { regex: '/item/[0-9]+' } }),
  to('b', { path_separated_prefix: '/dir' }),
  to('b', { prefix: '/grpc', grpc: {} }),
  to('b', { prefix: '/never', runtime_fraction: { default_value: { numerator: 0 } } }),
  to('b', { prefix: '/method', headers: [{ name: ':method', string_match: { exact: 'POST' } }] }),
  byHeader('/h1', { string_match: { exact: '1,2' } }),
  byHeader('/h2', { string_match: { prefix: 'A "', ignore_case: true } }),
  byHeader('/h3', { string_match: { safe_regex: { regex: '\\d+' } }, invert_match: true }),
  byHeader('/h4', { present_match: false }),
  byHeader('/h5', { range_match: { start: -1, end: 10 } }),
  byHeader('/h6', {
    string_match: { suffix: '1' },
    invert_match: true,
    treat_missing_header_as_empty: true,
  }),
  to('b', { prefix: '/q1', query_parameters: [{ name: 'v', string_match: { exact: '1' } }] }),
  to('b', { prefix: '/q2', query_parameters: [{ name: 'v', present_match: true }] }),
  under('/old/', { prefix_rewrite: '/new%20/' }),
  to('b', { path: '/whole' }, { prefix_rewrite: '/other' }),
  under('/swap', {
    regex_rewrite: { pattern: { regex: '/([a-z]),([0-9])' }, substitution: '/\\2-\\1' },
  }),
  under('/host1', { host_rewrite_literal: 'inner' }),
  under('/host2', { host_rewrite_header: 'k' }),
  to('named', { prefix: '/host3' }, { auto_host_rewrite: true }),
  to('labelled', { prefix: '/auto1' }, { auto_host_rewrite: true }),
  to('a', { prefix: '/auto2' }, { auto_host_rewrite: true }),
  redirect('/r1', { path_redirect: '/moved' }),
  redirect('/r2', { https_redirect: true, response_code: 'FOUND' }),
  redirect('/r3', {
    host_redirect: 'else',
    port_redirect: 81,
    prefix_rewrite: '/r',
    strip_query: true,
  }),
  {
    match: { prefix: '/direct' },
    direct_response: { status: 200, body: { inline_string: 'a "text" 100%\n' } },
  },
  under(
    '/fields',
    {},
    {
      request_headers_to_add: [
        add('x-a', 'route'),
        add('x-b', '%REQ(k)% 5%%', 'OVERWRITE_IF_EXISTS_OR_ADD'),
        add('x-c', '%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT%', 'ADD_IF_ABSENT'),
      ],
      request_headers_to_remove: ['x-d'],
      response_headers_to_add: [add('x-e', 'route')],
      response_headers_to_remove: ['x-secret'],
    },
  ),
  { match: { prefix: '/pick' }, route: { cluster_header: 'k' } },
  {
    match: { prefix: '/split' },
    route: {
      weighted_clusters: {
        clusters: [
          { name: 'a', weight: 1, request_headers_to_add: [add('x-side', 'a')] },
          { name: 'b', weight: 1 },
          { name: 'c', weight: 0 },
        ],
      },
    },
  },
  to('flaky', { prefix: '/retry' }, { retry_policy: { retry_on: '5xx' } }),
  to('flaky', { prefix: '/once' }, { retry_policy: { retry_on: 'connect-failure' } }),
  to('slow', { prefix: '/slow' }, { timeout: '0.05s' }),
  to('dead', { prefix: '/dead' }),
  to('spare', { prefix: '/spare' }),
  to('ring', { prefix: '/ring' }, { hash_policy: [{ header: { header_name: 'k' } }] }),
  under('/mirror', { request_mirror_policies: [{ cluster: 'copy' }] }),
  own('/rbac', 'rbac', 'RBACPerRoute', {
    rbac: {
      rules: {
        policies: {
          p: {
            permissions: [
              {
                and_rules: {
                  rules: [
                    { url_path: { path: { suffix: '/in' } } },
                    { not_rule: { header: { name: 'k', present_match: true } } },
                  ],
                },
              },
            ],
            principals: [
              { direct_remote_ip: { address_prefix: '10.0.0.0', prefix_len: 8 } },
              { remote_ip: { address_prefix: '127.0.0.0', prefix_len: 8 } },
            ],
          },
        },
      },
    },
  }),
  own('/barred', 'rbac', 'RBACPerRoute', {
    rbac: {
      rules: {
        action: 'DENY',
        policies: {
          p: {
            permissions: [{ header: { name: 'k', string_match: { exact: '1' } } }],
            principals: [{ any: true }],
          },
        },
      },
    },
  }),
  own('/cors', 'cors', 'CorsPolicy', {
    allow_origin_string_match: [{ suffix: '.shop' }],
    allow_methods: 'PUT',
    max_age: '60',
  }),
  own('/fault', 'fault', 'HTTPFault', {
    abort: { http_status: 418, percentage: { numerator: 100 } },
    headers: [{ name: 'k', present_match: true }],
  }),
  own('/limit', 'local_ratelimit', 'LocalRateLimit', {
    stat_prefix: 'l',
    token_bucket: { max_tokens: 2, fill_interval: '1000s' },
    filter_enabled: ALWAYS,
    filter_enforced: ALWAYS,
  }),
  under(
    '/judged',
    {},
    {
      typed_per_filter_config: {
        ext_authz: {
          '@type': 'type.googleapis.com/envoy.config.route.v3.FilterConfig',
          config: typed('filters.http.ext_authz.v3.ExtAuthzPerRoute', { check_settings: {} }),
        },
      },
    },
  ),
  to('a', { prefix: '/' }),
];

const ROUTING = {
  name: 'all',
  request_headers_to_add: [add('x-a', 'config')],
  virtual_hosts: [
    { name: 'any', domains: ['*.shop', 'shop.*'], routes: [to('b', { prefix: '/only' })] },
    { name: 'longer', domains: ['*.eu.shop', 'shop:8080'], routes: [to('c', { prefix: '/' })] },
    { name: 'secure', domains: ['secure'], require_tls: 'ALL', routes: [to('c', { prefix: '/' })] },
    {
      name: 'main',
      domains: ['shop'],
      routes: ROUTES,
      request_headers_to_add: [add('x-a', 'host')],
    },
  ],
};

function filtersOf() {
  const jwks = JSON.stringify({
    keys: [{ kty: 'oct', alg: 'HS256', k: Buffer.from(SECRET).toString('base64url') }],
  });
  const provider = {
    issuer: 'us',
    local_jwks: { inline_string: jwks },
    claim_to_headers: [{ header_name: 'x-sub', claim_name: 'sub' }],
  };
  const http_service = {
    server_uri: { uri: 'judge', cluster: 'judge', timeout: '5s' },
    authorization_response: { allowed_upstream_headers: { patterns: [{ exact: 'x-user' }] } },
  };
  return [
    httpFilter('cors', 'Cors'),
    httpFilter('jwt_authn', 'JwtAuthentication', {
      providers: { us: provider },
      rules: [{ match: { prefix: '/jwt' }, requires: { provider_name: 'us' } }],
    }),
    httpFilter('rbac', 'RBAC'),
    { ...httpFilter('ext_authz', 'ExtAuthz', { http_service }), disabled: true },
    httpFilter('fault', 'HTTPFault'),
    httpFilter('local_ratelimit', 'LocalRateLimit', { stat_prefix: 'l' }),
  ];
}

function bearer(secret) {
  const signed = [{ alg: 'HS256' }, { iss: 'us', sub: 'ann' }]
    .map((part) => Buffer.from(JSON.stringify(part)).toString('base64url'))
    .join('.');
  return {
    authorization: `Bearer ${signed}.${createHmac('sha256', secret).update(signed).digest('base64url')}`,
  };
}

const POST = { method: 'POST', body: 'order' };
const REQUESTS = [
  ...'/ /exact /exact?x /exact/ /cASE1 /item/12 /item/12a /dir /dir/a /dirt /never /old/a?b=1 /old/ /whole?x /swap/a,1/b,2?z /r1?x /r2/a?x /r3/a?x /direct /retry /once /slow /dead /spare /limit /limit /limit /a/../exact //exact /%65xact /rbac/in /rbac/out /jwt /judged'
    .split(' ')
    .map((path) => [path]),
  ...['/q1', '/q2'].flatMap((path) =>
    ['', '?v=1', '?v=2&v=1', '?v', '?vv=1'].map((query) => [path + query]),
  ),
  ...[1, 2, 3, 4, 5, 6].flatMap((number) =>
    [undefined, '1', ['1', '2'], ['x', '1'], '1,2', 'a "b', '10', '-1', 'x'].map((k) => [
      `/h${number}`,
      k && { k },
    ]),
  ),
  ...[
    'www.shop',
    'a.eu.shop',
    'shop.net',
    'SHOP',
    'shop:8080',
    'shop:81',
    '.shop',
    'secure',
    'unknown',
  ].flatMap((host) => [
    ['/only', { host }],
    ['/', { host }],
  ]),
  ...['/host1', '/host2', '/host3', '/auto1', '/auto2', '/fields', '/pick', '/rbac/in', '/fault']
    .flatMap((path) => [[path], [path, { k: 'c', 'x-b': 'old', 'x-c': 'old', 'x-d': 'old' }]])
    .filter(([path, headers]) => headers || path !== '/pick'),
  ['/grpc', { 'content-type': 'application/grpc+proto' }, POST],
  ['/grpc'],
  ...['1', '2', '1,2', ['1', '2'], ['2', '1']].map((k) => ['/barred', { k }]),
  ['/method'],
  ['/method', {}, POST],
  ['/retry/post', {}, POST],
  ['/mirror?x', {}, POST],
  ['/', { 'x-forwarded-for': '10.1.1.1', 'x-forwarded-proto': 'https' }],
  ['/', { connection: 'upgrade', upgrade: 'websocket' }],
  ['/jwt', bearer(SECRET)],
  ['/jwt', bearer('another')],
  ['/judged', { authorization: 'good', 'x-user': 'root' }],
  ...['https://www.shop', 'https://other'].flatMap((origin) => [
    ['/cors', { origin }],
    ['/cors', { origin, 'access-control-request-method': 'PUT' }, { method: 'OPTIONS' }],
  ]),
];

async function clustersOf(ports) {
  const named = cluster('named', [ports.a], { type: 'STRICT_DNS', dns_lookup_family: 'V4_ONLY' });
  named.load_assignment.endpoints[0].lb_endpoints[0].endpoint.hostname = 'inner.shop';
  const labelled = cluster('labelled', [ports.a]);
  labelled.load_assignment.endpoints[0].lb_endpoints[0].endpoint.hostname = 'label.shop';
  const spare = cluster('spare', []);
  const [first, second] = [ports.a, ports.c].map(
    (port) => assignment('spare', [port]).endpoints[0],
  );
  first.lb_endpoints[0].health_status = 'UNHEALTHY';
  spare.load_assignment.endpoints = [first, { ...second, priority: 1 }];
  return [
    ...Object.entries(ports).map(([name, port]) => cluster(name, [port])),
    named,
    labelled,
    cluster('dead', [await freePort()]),
    cluster('ring', [ports.a, ports.b, ports.c], { lb_policy: 'RING_HASH' }),
    spare,
  ];
}

const MANAGER = {
  use_remote_address: true,
  normalize_path: true,
  merge_slashes: true,
  filters: filtersOf(),
};

const WAYS = {
  'a static bootstrap': async (_, [port], clusters) => ({
    static_resources: {
      clusters,
      listeners: [listener('in', port, manager({ ...MANAGER, route_config: ROUTING }))],
    },
  }),
  ...Object.fromEntries(
    ['GRPC', 'DELTA_GRPC'].map((api_type) => [
      `a snapshot pushed by ${api_type}`,
      async (t, [port], clusters) => {
        const server = await startXdsServer(t);
        await server.push({
          version: '1',
          listeners: [
            listener(
              'in',
              port,
              manager({ ...MANAGER, rds: { route_config_name: 'all', config_source: ADS } }),
            ),
          ],
          routes: [ROUTING],
          clusters: clusters.map((one) =>
            one.type
              ? one
              : {
                  ...one,
                  load_assignment: undefined,
                  type: 'EDS',
                  eds_cluster_config: { eds_config: ADS },
                },
          ),
          endpoints: clusters.filter(({ type }) => !type).map((one) => one.load_assignment),
        });
        const options = typed('upstreams.http.v3.HttpProtocolOptions', {
          explicit_http_config: { http2_protocol_options: {} },
        });
        const xds = cluster('xds', [Number(server.address.split(':')[1])], {
          typed_extension_protocol_options: {
            'envoy.extensions.upstreams.http.v3.HttpProtocolOptions': options,
          },
        });
        const ads_config = { api_type, grpc_services: [{ envoy_grpc: { cluster_name: 'xds' } }] };
        return {
          static_resources: { clusters: [xds] },
          dynamic_resources: { ads_config, lds_config: ADS, cds_config: ADS },
        };
      },
    ]),
  ),
};

for (const [way, bootstrapOf] of Object.entries(WAYS)) {
  test.serial(`routes and filters agree, from ${way}`, async (t) => {
    const results = {};
    for (const name of Object.keys(STARTERS)) {
      const { ports, mirrored } = await startServers(t);
      const [port] = await start(t, name, async (free) =>
        bootstrapOf(t, free, await clustersOf(ports)),
      );
      const seen = [];
      for (const request of REQUESTS) seen.push(await observe(port, request));
      const outcomes = async (requestOf) => {
        const all = new Set();
        for (let turn = 0; turn < 40; turn++)
          all.add(JSON.stringify((await observe(port, requestOf(turn))).arrived));
        return [...all].sort();
      };
      await until(() => mirrored.length > 0);
      // Which server a key gets differs. That it keeps one, and that keys are spread, does not.
      const ring = [
        (await outcomes(() => ['/ring', { k: 'same' }])).length,
        (await outcomes((turn) => ['/ring', { k: `key${turn}` }])).length,
      ];
      results[name] = { seen, mirrored, ring, split: await outcomes(() => ['/split']) };
    }
    t.deepEqual(results.pillion, results.envoy);
    t.true(new Set(results.envoy.seen.map(({ status }) => status)).size > 8);
  });
}

test.serial('filter chains, TLS on both sides and tcp_proxy agree', async (t) => {
  const authority = await Authority.create('mesh');
  const issue = (name) => authority.issue({ names: [name, '127.0.0.1', `spiffe://mesh/${name}`] });
  const [proxy, friend, stranger] = [
    await issue('proxy'),
    await issue('friend'),
    await issue('stranger'),
  ];
  const context = (id) => ({
    common_tls_context: {
      tls_certificates: [
        {
          certificate_chain: { inline_string: proxy.certificateChain },
          private_key: { inline_string: proxy.privateKey },
        },
      ],
      validation_context: id && {
        trusted_ca: { inline_string: authority.pem },
        match_typed_subject_alt_names: [
          { san_type: 'URI', matcher: { exact: `spiffe://mesh/${id}` } },
        ],
      },
    },
  });
  const secure = await listen(
    t,
    https.createServer(asOptions(friend), ({ socket }, response) =>
      response.end(`secure ${socket.servername}`),
    ),
  );
  const plain = await startOrigin(t, 'plain');
  const http = (name) => [
    manager({
      route_config: {
        virtual_hosts: [{ name, domains: ['*'], routes: [to(name, { prefix: '/' })] }],
      },
    }),
  ];
  const inspector = {
    name: 'tls',
    typed_config: typed('filters.listener.tls_inspector.v3.TlsInspector'),
  };
  const chain = (server_names, filters, tls) => ({
    filter_chain_match: { server_names },
    filters,
    transport_socket: tls && tlsSocket('Downstream', tls),
  });
  const results = {};
  for (const name of Object.keys(STARTERS)) {
    const [port] = await start(t, name, ([free]) => ({
      static_resources: {
        clusters: [
          cluster('plain', [plain.port]),
          cluster('through', [secure.port]),
          ...['friend', 'stranger'].map((id) =>
            cluster(id, [secure.port], {
              transport_socket: tlsSocket('Upstream', { ...context(id), sni: 'inner' }),
            }),
          ),
        ],
        listeners: [
          {
            name: 'in',
            address: at(free),
            listener_filters: [inspector],
            filter_chains: [
              chain(['*.shop'], [tcpProxy('through')]),
              chain(['open.shop'], http('friend'), context()),
              chain(['wrong.shop'], http('stranger'), context()),
              chain(['mutual.shop'], http('plain'), {
                ...context('friend'),
                require_client_certificate: true,
              }),
              { filter_chain_match: { transport_protocol: 'raw_buffer' }, filters: http('plain') },
            ],
          },
        ],
      },
    }));
    const ask = (servername, identity) =>
      new Promise((resolve) => {
        const options = {
          host: '127.0.0.1',
          port,
          servername,
          agent: false,
          rejectUnauthorized: false,
          ...(identity && asOptions(identity)),
        };
        https
          .get(options, async (response) =>
            resolve(response.statusCode === 200 ? await text(response) : response.statusCode),
          )
          .on('error', () => resolve('closed'));
      });
    results[name] = [
      (await send(port)).body,
      await ask('a.b.shop'),
      await ask('open.shop'),
      await ask('wrong.shop'),
      await ask('other'),
      await ask('mutual.shop'),
      await ask('mutual.shop', stranger),
      await ask('mutual.shop', friend),
    ];
  }
  const expected = [
    'plain',
    'secure a.b.shop',
    'secure inner',
    503,
    'closed',
    'closed',
    'closed',
    'plain',
  ];
  t.deepEqual(results, { envoy: expected, pillion: expected });
});
