// Where tokens are found, which are good, and what is passed on of them.
import { httpFilter } from '#support/envoy.js';
import { issuerOf } from '#support/tokens.js';
import { filtered, GRPC_CALL, PATHS, perRouteOf, textMatcher } from '../filter-draws.js';

const ISSUERS = { one: issuerOf('one'), two: issuerOf('two') };
const NOW = Math.floor(Date.now() / 1000);
const CLAIMS = {
  aud: 'shop',
  exp: NOW + 86_400,
  scope: 'read write',
  count: 3,
  ratio: 1.5,
  ok: true,
  deep: { er: 'x' },
  list: ['a', 'b'],
};
const one = (changes) => ISSUERS.one.token({ ...CLAIMS, ...changes });
/** Made once, since no two signatures are alike. */
const TOKENS = [
  ...Array(5).fill(one()),
  ...Array(3).fill(ISSUERS.two.token(CLAIMS)),
  one({ aud: ['other', 'https://shop/'] }),
  one({ aud: undefined, sub: 'bob' }),
  one({ exp: undefined }),
  one({ exp: NOW - 7200 }),
  one({ nbf: NOW + 7200 }),
  one({ iss: undefined }),
  one({ iss: 'unknown' }),
  ISSUERS.two.token({ ...CLAIMS, iss: 'one' }),
  'junk',
  'a.b.c',
];
const PLACES = [
  ...Array(4).fill((token) => ({ line: ['authorization', `Bearer ${token}`] })),
  (token) => ({ line: ['x-token', token] }),
  (token) => ({ line: ['x-token', `Token ${token}`] }),
  (token) => ({ line: ['cookie', `a=1; token=${token}`] }),
  (token) => ({ query: `?z=1&access_token=${token}&b` }),
  (token) => ({ query: `?token=${token}` }),
];

function keys(random, world, name) {
  const { jwks } = ISSUERS[name];
  const http_uri = { uri: `http://keys.test/${name}`, cluster: world.name('keys'), timeout: '5s' };
  return random.pick([
    { local_jwks: { inline_string: jwks } },
    { local_jwks: { inline_bytes: Buffer.from(jwks).toString('base64') } },
    () => ({ local_jwks: { filename: world.file(name, jwks) } }),
    {
      remote_jwks: {
        http_uri,
        ...random.fields({
          cache_duration: '600s',
          async_fetch: {},
          retry_policy: { num_retries: 1 },
        }),
      },
    },
  ]);
}

function provider(random, world, name) {
  const claim = (claim_name) => ({
    header_name: `x-claim-${claim_name.replace('.', '-')}`,
    claim_name,
  });
  return {
    issuer: name,
    ...keys(random, world, name),
    ...random.fields({
      audiences: () => [random.pick(['shop', 'shop', 'http://shop', 'other'])],
      forward: true,
      forward_payload_header: `x-payload-${name}`,
      pad_forward_payload_header: true,
      payload_in_metadata: 'payload',
      normalize_payload_in_metadata: { space_delimited_claims: ['scope'] },
      claim_to_headers: () =>
        random.some(['sub', 'count', 'ratio', 'ok', 'deep.er', 'list', 'none']).map(claim),
    }),
    ...random.fields(
      {
        from_headers: () => [
          {
            name: random.pick(['x-token', 'X-Token']),
            ...random.fields({ value_prefix: 'Token ' }, 0.5),
          },
        ],
        from_params: () => ['token'],
        from_cookies: () => ['token'],
        clock_skew_seconds: [1, 100_000],
        require_expiration: true,
        max_lifetime: ['60s', '200000s'],
        subjects: () => textMatcher(random, ['ann', 'B'], ['a.*']),
        clear_route_cache: false,
        header_in_metadata: 'header',
        failed_status_in_metadata: 'failure',
        jwt_cache_config: { jwt_cache_size: 1, jwt_max_token_size: 100 },
      },
      0.12,
    ),
  };
}

function requirement(random, depth = 0) {
  const provider_name = random.pick(['one', 'one', 'two']);
  const members = () => ({ requirements: random.list(2, 3, () => requirement(random, depth + 1)) });
  return random.pick([
    { provider_name },
    { provider_name },
    { provider_name },
    { provider_and_audiences: { provider_name, audiences: random.some(['other', 'shop']) } },
    { [random.pick(['allow_missing', 'allow_missing_or_failed'])]: {} },
    ...(depth < 1
      ? [() => ({ requires_any: members() }), () => ({ requires_all: members() })]
      : []),
  ]);
}

function rule(random) {
  const path = random.pick([
    { prefix: '/' },
    { prefix: '/' },
    { prefix: '/A' },
    { path: '/a' },
    { path_separated_prefix: '/b' },
    { safe_regex: { regex: '/[ab]' } },
  ]);
  const match = { ...path, ...random.fields({ case_sensitive: false }) };
  return {
    match,
    ...random.pick([
      { requires: requirement(random) },
      { requires: requirement(random) },
      { requirement_name: 'named' },
      {},
    ]),
  };
}

function request(random) {
  const found = random.list(random.pick([0, 1, 1, 1, 1]), 1, () =>
    random.pick(PLACES.map((place) => () => place(random.pick(TOKENS)))),
  );
  const headers = found.flatMap(({ line }) => (line ? [line] : []));
  const path = random.pick(PATHS) + (found[0]?.query ?? '');
  return random.pick([
    ...Array(8).fill({ path, headers }),
    { ...GRPC_CALL, path, headers: [...headers, ['content-type', 'application/grpc']] },
    {
      method: 'OPTIONS',
      path,
      headers: [
        ['origin', 'o'],
        ['access-control-request-method', 'GET'],
      ],
    },
  ]);
}

function forgetWords({ responses = [] }) {
  for (const response of responses.filter(({ headers }) => headers['www-authenticate'])) {
    delete response.body;
    for (const name of ['content-length', 'grpc-message', 'www-authenticate'])
      delete response.headers[name];
  }
}

export function make(random, world) {
  world.origin('keys', ({ url }, response) => response.end(ISSUERS[url.slice(1)].jwks), {
    ignore: () => true,
  });
  const filter = httpFilter('jwt_authn', 'JwtAuthentication', {
    providers: { one: provider(random, world, 'one'), two: provider(random, world, 'two') },
    requirement_map: { named: requirement(random) },
    rules: random.list(1, 3, () => rule(random)),
    ...random.fields({ bypass_cors_preflight: true, strip_failure_response: true }),
  });
  const { providers, ...requirements } = filter.typed_config;
  // Where a token is optional, Envoy finds its provider by the issuer alone.
  if (!JSON.stringify(requirements).includes('allow_missing') && random.chance())
    delete providers.one.issuer;
  // Whether two members of such a group both see a token depends, in Envoy, on whether its keys have come yet.
  if (JSON.stringify(requirements).includes('requires_all'))
    for (const [name, settings] of Object.entries(providers))
      if (settings.remote_jwks)
        Object.assign(settings, {
          remote_jwks: undefined,
          local_jwks: { inline_string: ISSUERS[name].jwks },
        });
  const report =
    '%DYNAMIC_METADATA(envoy.filters.http.jwt_authn:payload:sub)%|%DYNAMIC_METADATA(envoy.filters.http.jwt_authn:payload:scope)%';
  return {
    listener: filtered(random, world, filter, {
      perRoute: () =>
        perRouteOf(
          'jwt_authn',
          'PerRouteConfig',
          random.pick([{ disabled: true }, { requirement_name: 'named' }]),
        ),
      host: { request_headers_to_add: [{ header: { key: 'x-report', value: report } }] },
    }),
    clusters: [world.cluster('app'), world.cluster('keys')],
    requests: random.list(8, 8, () => request(random)),
    stated: /requires_a(ny|ll)/.test(JSON.stringify(requirements))
      ? [{ row: 'JWT', mask: forgetWords }]
      : [],
  };
}
