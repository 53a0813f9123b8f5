// Envoy and Pillion get the same generated policies and the same requests, and must answer alike.
import http from 'node:http';
import https from 'node:https';
import test from 'ava';
import fc from 'fast-check';
import { http as listener, rbac, serve } from '#support/envoy-cases/rig.js';
import { tlsSocket, typed } from '#support/envoy.js';
import { envoyWith } from '#support/peer-configs.js';
import { asOptions, Authority } from '#support/pki.js';
import { startPillion, startProgram } from '#support/process.js';
import {
  claimMatcher,
  encode,
  issuerOf,
  jwtFilter,
  named,
  requiresAll,
  requiresAny,
} from '#support/tokens.js';

const SEED = Number(process.env.SEED ?? 1);
const POLICIES = 80;
const REQUESTS = 12;
const STARTS = [
  (t, file) => startProgram(t, envoyWith(file)),
  (t, file) => startPillion(t, ['run', '--envoy-config', file]),
];

const [first, second] = [issuerOf('first'), issuerOf('second')];
const root = await Authority.create('root');
const own = await root.issue({ names: ['a.test'] });
const clients = {
  none: undefined,
  shop: await root.issue({ names: ['spiffe://mesh/ns/shop/sa/web'] }),
  both: await root.issue({ names: ['spiffe://old/ns/bank/sa/web', 'b.test'] }),
  common: await root.issue({ commonName: 'plain' }),
};

function ask(port, { method, path = '/', lines = [], agent }) {
  const hasHost = lines.some(([name]) => name === 'host');
  const headers = [...(hasHost ? [] : ['host', 'h']), ...lines.flat()];
  const options = { host: '127.0.0.1', port, method, path, headers, agent };
  return new Promise((resolve, reject) => {
    const request = (agent ? https : http).request(options, async (response) => {
      const body = (await response.toArray()).join('');
      resolve({ status: response.statusCode, headers: response.headers, body });
    });
    request.on('error', reject).end();
  });
}

const one = fc.constantFrom;

function stringMatcher(...texts) {
  const simple = fc
    .tuple(one('exact', 'prefix', 'suffix', 'contains'), one(...texts), fc.boolean())
    .map(([kind, text, ignore_case]) => ({ [kind]: text, ignore_case }));
  const regex = one('.+', '.*/ns/shop/.*', '[a-z]+').map((text) => ({
    safe_regex: { regex: text },
  }));
  return fc.oneof({ arbitrary: simple, weight: 4 }, regex);
}

const range = one(['127.0.0.0', 8], ['10.0.0.0', 8], ['::', 0], ['10.1.2.3', 32]).map(
  ([address_prefix, prefix_len]) => ({ address_prefix, prefix_len }),
);

const header = fc.oneof(
  fc.record({ name: one(':method'), string_match: stringMatcher('GET', 'P') }),
  fc.record({ name: one(':authority'), string_match: stringMatcher('web', 'WEB', ':80') }),
  fc.record({ name: one(':path'), string_match: stringMatcher('/a', '?q') }),
  fc
    .tuple(
      fc.oneof(
        fc.record({ string_match: stringMatcher('a', 'a,b', 'B') }),
        fc.record({ present_match: fc.boolean() }),
        one({ range_match: { start: 1, end: 5 } }),
      ),
      fc.record({ invert_match: fc.boolean(), treat_missing_header_as_empty: fc.boolean() }),
    )
    .map(([match, flags]) => ({ name: 'X-Tag', ...match, ...flags })),
);

const text = fc.record({ string_match: stringMatcher('ann', 'dev', 'read', 'read write') });
const texts = fc.oneof(
  text,
  fc
    .array(text, { minLength: 2, maxLength: 3 })
    .map((list) => ({ or_match: { value_matchers: list } })),
);
const inList = (value) => ({ list_match: { one_of: value } });
const claim = fc
  .tuple(
    one(['sub'], ['groups'], ['scope'], ['org', 'team'], ['org.team'], ['admin']),
    fc.oneof(
      texts,
      texts.map(inList),
      texts.map((value) => ({ or_match: { value_matchers: [inList(value), value] } })),
      one({ present_match: true }, { bool_match: true }, { bool_match: false }),
    ),
    one(false, false, true),
  )
  .map(([keys, value, invert]) => ({
    metadata: { ...claimMatcher(keys, value).metadata, invert },
  }));

const template = one('/a/*', '/a/**', '/*/b', '/**/c', '/{id}/b/{rest=**}', '/a/*.txt').map(
  (path_template) => ({
    name: 'template',
    typed_config: typed('path.match.uri_template.v3.UriTemplateMatchConfig', { path_template }),
  }),
);

const shared = [
  one({ any: true }),
  fc.record({ header }),
  fc.record({ header }),
  fc.record({ url_path: fc.record({ path: stringMatcher('/a', '/a/b', '/c', '/A') }) }),
  claim,
];

/** `noun` is "rule" or "id", as Envoy's fields have it. */
function tree(noun, leaves, depth = 2) {
  const leaf = fc.oneof(...shared, ...leaves);
  if (depth === 0) return leaf;
  const inner = tree(noun, leaves, depth - 1);
  const set = fc.record({ [`${noun}s`]: fc.array(inner, { minLength: 1, maxLength: 3 }) });
  return fc.oneof(
    leaf,
    fc.record({ [`not_${noun}`]: inner }),
    fc.record({ [`and_${noun}s`]: set }),
    fc.record({ [`or_${noun}s`]: set }),
  );
}

const permission = tree('rule', [
  fc.record({ destination_ip: range }),
  one({ destination_port: 1 }, { destination_port_range: { start: 1024, end: 65_536 } }),
  fc.record({ requested_server_name: stringMatcher('a.test', 'b.') }),
  fc.record({ uri_template: template }),
]);
const principalName = stringMatcher('spiffe://mesh/', '/sa/web', 'b.test', 'CN=plain');
const principal = tree('id', [
  fc.record({ direct_remote_ip: range }),
  fc.record({ remote_ip: range }),
  fc.record({ authenticated: fc.record({ principal_name: principalName }) }),
]);
const anything = one({ any: true });
const policy = fc
  .oneof(
    fc.tuple(permission, anything),
    fc.tuple(anything, principal),
    fc.tuple(permission, principal),
  )
  .map(([what, who]) => ({ permissions: [what], principals: [who] }));
const rules = fc.record({ action: one('ALLOW', 'DENY'), policies: fc.record({ p: policy }) });

const bearer = (token) => ['authorization', `Bearer ${token}`];
const request = fc.record({
  client: one(...Object.keys(clients)),
  servername: one('a.test', 'b.test', ''),
  method: one('GET', 'POST', 'DELETE'),
  path: one(
    '/',
    '/a',
    '/A',
    '/a/',
    '/a/b',
    '/a/b/c?q',
    '/a/x.txt',
    '/a;v=1/b',
    '/x/b/',
    '/c',
    '/a/*',
  ),
  lines: fc
    .tuple(
      one([['host', 'web']], [['host', 'WEB:80']], [['host', 'other']]),
      one([], [''], ['a'], ['b'], ['a', 'b'], ['a,b'], ['3'], ['+4'], ['5'], ['x', '2']).map(
        (values) => values.map((value) => ['x-tag', value]),
      ),
      one([], [['x-forwarded-for', '10.1.2.3']], [['x-forwarded-for', '10.9.9.9, ::1']]),
      one(
        [],
        [bearer(first.token({ groups: ['dev', 7], scope: 'read write', admin: true }))],
        [bearer(first.token({ sub: 'bob', groups: 'dev', org: { team: ['dev'] }, admin: null }))],
        [bearer(second.token({ groups: [], scope: ['read'], 'org.team': 'dev', admin: false }))],
        [bearer(second.token({ groups: [['dev']], org: { team: 'dev' }, admin: { a: 1 } }))],
      ),
    )
    .map((groups) => groups.flat()),
});

function secured(fields) {
  const inline = (inline_string) => ({ inline_string });
  const common_tls_context = {
    tls_certificates: [
      { certificate_chain: inline(own.certificateChain), private_key: inline(own.privateKey) },
    ],
    validation_context: { trusted_ca: inline(root.pem) },
  };
  const inspector = typed('filters.listener.tls_inspector.v3.TlsInspector');
  return {
    listener_filters: [{ name: 'inspector', typed_config: inspector }],
    ...listener({ socket: tlsSocket('Downstream', { common_tls_context }), ...fields }),
  };
}

test.serial('generated RBAC policies allow and deny the same requests', async (t) => {
  const cases = fc.sample(rules, { seed: SEED, numRuns: POLICIES });
  const routes = cases.map((one, index) => ({
    match: { prefix: '/', headers: [{ name: 'case', string_match: { exact: String(index) } }] },
    direct_response: { status: 200 },
    typed_per_filter_config: {
      rbac: typed('filters.http.rbac.v3.RBACPerRoute', { rbac: { rules: one } }),
    },
  }));
  const filters = [jwtFilter({ a: first.provider(), b: second.provider() }), rbac('DENY')];
  const listeners = { in: secured({ routes, filters }) };
  const ports = [];
  for (const start of STARTS) ports.push((await serve(t, start, listeners)).in);
  const differences = new Map();
  const counts = { 200: 0, 403: 0 };
  for (const sent of fc.sample(request, { seed: SEED, numRuns: REQUESTS })) {
    const identity = clients[sent.client] && asOptions(clients[sent.client]);
    const { servername } = sent;
    const agent = new https.Agent({
      keepAlive: true,
      rejectUnauthorized: false,
      servername,
      ...identity,
    });
    for (const [index, one] of cases.entries()) {
      const lines = [...sent.lines, ['case', String(index)]];
      const [envoy, ours] = await Promise.all(
        ports.map((port) => ask(port, { ...sent, lines, agent })),
      );
      counts[envoy.status]++;
      if (envoy.status !== ours.status || envoy.body !== ours.body)
        differences.set(index, JSON.stringify({ envoy: envoy.status, one, sent }));
    }
    agent.destroy();
  }
  t.deepEqual([...differences.values()], []);
  t.true(Math.min(counts[200], counts[403]) > (POLICIES * REQUESTS) / 4);
});

test.serial('tokens are found, refused and passed on alike', async (t) => {
  const claim_to_headers = ['sub', 'n', 'yes', 'org.team', 'groups'].map((claim_name) => ({
    claim_name,
    header_name: `x-${claim_name.replace('.', '-')}`,
  }));
  const a = first.provider({ audiences: ['https://shop/'], claim_to_headers });
  const b = second.provider({ forward: true, forward_payload_header: 'x-payload' });
  const elsewhere = second.provider({
    from_headers: [{ name: 'x-token', value_prefix: 'Token ' }, { name: 'x-bare' }],
    from_params: ['t'],
    from_cookies: ['c'],
  });
  const unreachable = first.provider({
    local_jwks: undefined,
    remote_jwks: { http_uri: { uri: 'http://keys.test/', cluster: 'lost', timeout: '1s' } },
  });
  const setups = {
    single: jwtFilter({ a }),
    sharing: jwtFilter({ a, b }),
    apart: jwtFilter({ a, elsewhere }),
    required: jwtFilter({ a }, named('a')),
    either: jwtFilter({ a, b }, requiresAny(named('a'), named('b'))),
    both: jwtFilter({ a, elsewhere }, requiresAll(named('a'), named('elsewhere'))),
    missing: jwtFilter({ a, b }, { allow_missing: {} }),
    failed: jwtFilter({ a, b }, { allow_missing_or_failed: {} }),
    excused: jwtFilter({ a }, requiresAny(named('a'), { allow_missing_or_failed: {} })),
    keyless: jwtFilter({ unreachable }),
  };
  const shop = (claims, head) => first.token({ aud: 'shop', ...claims }, head);
  const [good, other] = [
    shop({ n: 12, yes: true, org: { team: 'x' }, groups: ['a'] }),
    second.token(),
  ];
  const [head, payload, signature] = good.split('.');
  const tokens = {
    good,
    other,
    fraction: shop({ n: 1.5, sub: '' }),
    listed: shop({ aud: ['x', 'http://shop'] }),
    expired: shop({ exp: 1 }),
    early: shop({ nbf: 2 ** 33 }),
    audience: shop({ aud: 'bank' }),
    noAudience: first.token(),
    stranger: issuerOf('third').token(),
    forged: issuerOf('first').token({ aud: 'shop' }),
    forgedAndLate: issuerOf('first').token({ aud: 'shop', exp: 1 }),
    unknownKey: shop({}, { kid: 'z' }),
    otherAlgorithm: shop({}, { alg: 'HS256' }),
    none: shop({}, { alg: 'none' }),
    noAlgorithm: shop({}, { alg: undefined }),
    numberKid: shop({}, { kid: 1 }),
    numberSub: shop({ sub: 1 }),
    numberAud: shop({ aud: [1] }),
    textExp: shop({ exp: '1' }),
    negativeIat: shop({ iat: -1 }),
    junk: 'deadbeef',
    unsigned: `${head}.${payload}.`,
    badHead: `e30x.${payload}.${signature}`,
    badPayload: `${head}.${encode([1])}.${signature}`,
    badSignature: `${head}.${payload}.a`,
    trailed: `${good} more`,
  };
  const requests = {
    ...Object.fromEntries(
      Object.entries(tokens).map(([name, token]) => [name, { lines: [bearer(token)] }]),
    ),
    nothing: {
      path: '/a?b',
      lines: [
        ['x-sub', 'root'],
        ['x-payload', 'forged'],
      ],
    },
    basic: { lines: [['authorization', 'Basic YTpi']] },
    lowerCase: { lines: [['authorization', `bearer ${good}`]] },
    twice: {
      lines: [
        ['x-bare', other],
        ['x-bare', 'junk'],
      ],
    },
    parameter: { path: `/?a=1&access_token=${good}&b=2` },
    goodAndBad: { path: '/?access_token=junk', lines: [bearer(good)] },
    prefixed: { lines: [['x-token', `Token ${other}`]] },
    unprefixed: { lines: [['x-token', other]] },
    bare: { lines: [['x-bare', other]] },
    ownParameter: { path: `/?t=${other}` },
    cookie: { lines: [['cookie', `a=1; c=${other}`]] },
    badCookie: { lines: [['cookie', 'c=junk']] },
    two: { lines: [bearer(good), ['x-bare', other]] },
    oneOfTwo: { lines: [bearer(good), ['x-bare', 'junk']] },
  };
  const listeners = Object.fromEntries(
    Object.entries(setups).map(([name, filter]) => [name, listener({ filters: [filter] })]),
  );
  const outcomes = [];
  for (const start of STARTS) {
    const outcome = {};
    for (const [setup, port] of Object.entries(await serve(t, start, listeners))) {
      for (const [name, sent] of Object.entries(requests)) {
        const { status, body, headers } = await ask(port, sent);
        const seen = JSON.parse(headers.seen ?? '{"headers":{}}');
        const fields = Object.entries(seen.headers)
          .filter(([key]) => /^(authorization|cookie|x-(?!envoy|request|forwarded))/.test(key))
          .sort();
        const parts = [status, body, headers['www-authenticate'], seen.url, ...fields];
        outcome[`${setup} ${name}`] = parts.join(' | ');
      }
    }
    outcomes.push(outcome);
  }
  const [envoy, ours] = outcomes;
  const different = Object.keys(envoy).filter((key) => envoy[key] !== ours[key]);
  for (const key of different) t.log(key, envoy[key], ours[key]);
  // In the first, Envoy lets a bad token through beside a good one. In the second, it fetches keys
  // for a signature with a blank in it, and so gives another reason.
  t.deepEqual(different, ['missing goodAndBad', 'keyless trailed']);
  for (const key of different) t.regex(ours[key], /^401/);
});
