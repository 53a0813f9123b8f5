// Where tokens are found, which are good, and what is passed on of them.
import { httpFilter } from '#support/envoy.js';
import { issuerOf } from '#support/tokens.js';
import { filtered, GRPC_CALL, PATHS, perRouteOf, statedFor, textMatcher } from '../filter-draws.js';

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
const OF_TWO = ISSUERS.two.token(CLAIMS);
const TOKENS = [
  ...Array(5).fill(one()),
  ...Array(3).fill(OF_TWO),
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
          async_fetch: () => random.fields({ fast_listener: true, failed_refetch_duration: '2s' }),
          retry_policy: () => ({ num_retries: 1, ...random.fields({ retry_on: '5xx' }) }),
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
  for (const response of responses.filter(({ headers }) => headers?.['www-authenticate'])) {
    delete response.body;
    for (const name of ['content-length', 'grpc-message', 'www-authenticate'])
      delete response.headers[name];
  }
}

/** In Envoy it depends on the members' order, and on whether their keys have come, which of them sees a token. */
function forgetPassing({ responses = [] }) {
  for (const response of responses)
    for (const attempt of response.attempts) {
      delete attempt.path;
      delete attempt.headers;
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
  if (random.chance(0.4)) delete filter.typed_config.providers.one.issuer;
  const text = JSON.stringify(filter);
  const requests = random.list(8, 8, () => request(random));
  const sharesPlaces = text.includes('allow_missing') && !text.includes('"issuer":"one"');
  const isOfOther = (one) => sharesPlaces && JSON.stringify(one).includes(OF_TWO);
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
    requests,
    stated: [
      statedFor('JWT', requests, isOfOther),
      ...(/requires_a(ny|ll)/.test(text) ? [{ row: 'JWT', mask: forgetWords }] : []),
      ...(text.includes('requires_all') ? [{ row: 'JWT', mask: forgetPassing }] : []),
    ],
  };
}
