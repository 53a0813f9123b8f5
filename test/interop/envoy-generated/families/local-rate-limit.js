// Token buckets of the local rate limit, their descriptors, and the headers that tell of them.
import { httpFilter } from '#support/envoy.js';
import { addition, filtered, METADATA_WRITER, perRouteOf } from '../filter-draws.js';
import { allOrNone, BOTH } from '../http-draws.js';
import { rateLimits, rateRequest, ROUTE_METADATA } from '../rate-draws.js';

const KEYS = [
  'k',
  'k',
  'k',
  'generic_key',
  'header_match',
  'remote_address',
  'destination_cluster',
];
const ALWAYS = { default_value: { numerator: 100 } };
const DAY = 86_400;

/** None regains a token during a case, and no two fill equally fast, since Envoy has no order for those. */
function bucket(random, index) {
  return {
    max_tokens: random.pick([0, 1, 2, 3, 5, 4294967295]),
    fill_interval: `${(7 + 2 * index) * DAY}s`,
    ...random.fields({ tokens_per_fill: [1, 2] }),
  };
}

function descriptors(random) {
  const entry = () => ({ key: random.pick(KEYS), value: random.pick(['1', '2', undefined]) });
  const drawn = random.list(2, 5, () => random.list(1, random.pick([1, 1, 1, 2]), entry));
  // Nor has it one for two descriptors with open values that fit the same request.
  const shapeOf = (entries) =>
    JSON.stringify(entries.every(({ value }) => value) ? entries : entries.map(({ key }) => key));
  const distinct = new Map(drawn.map((entries) => [shapeOf(entries), entries]));
  return [...distinct.values()].map((entries, index) => ({
    entries,
    token_bucket: bucket(random, index),
    ...random.fields({ shadow_mode: true }, 0.15),
  }));
}

function limit(random) {
  const share = () => (random.chance(0.7) ? ALWAYS : random.maybe(() => allOrNone(random), 0.8));
  return {
    stat_prefix: 'limit',
    token_bucket: bucket(random, 0),
    filter_enabled: share(),
    filter_enforced: share(),
    ...random.fields(
      {
        descriptors: () => descriptors(random),
        enable_x_ratelimit_headers: ['OFF', 'DRAFT_VERSION_03', 'DRAFT_VERSION_03'],
      },
      0.75,
    ),
    ...random.fields({
      status: [{ code: 'OK' }, { code: 'Forbidden' }, { code: 'ServiceUnavailable' }],
      request_headers_to_add_when_not_enforced: () => [addition(random, ['x-a', 'x-over'])],
      response_headers_to_add: () => [addition(random, ['x-over', 'content-type', 'retry-after'])],
      stage: [0, 1],
      vh_rate_limits: ['OVERRIDE', 'INCLUDE', 'IGNORE'],
      always_consume_default_token_bucket: BOTH,
      rate_limited_as_resource_exhausted: true,
      rate_limits: () => rateLimits(random, 'filter'),
      max_dynamic_descriptors: [1, 2],
      enable_retry_after_header: true,
    }),
    ...random.fields({ local_rate_limit_per_downstream_connection: true }, 0.1),
  };
}

/** The seconds that a case takes would show in these. */
function inHours({ headers = {} }) {
  const rounded = (text) => (/^\d{3,}$/.test(text) ? `${Math.round(text / 3600)} h` : text);
  for (const name of ['x-ratelimit-reset', 'retry-after'])
    if (name in headers) headers[name] = [headers[name]].flat().map(rounded);
}

function forgetRounding({ driven = [] }) {
  for (const { headers = {} } of driven)
    if (Number(headers['x-ratelimit-remaining']) > 4e9)
      headers['x-ratelimit-remaining'] = 'billions';
}

export function make(random, world) {
  const own = limit(random);
  if (random.chance(0.1)) delete own.token_bucket;
  const ofRoute = () => random.fields({ rate_limits: () => rateLimits(random, 'route') }, 0.6);
  const requests = random.list(10, 10, () => rateRequest(random));
  return {
    listener: filtered(random, world, httpFilter('local_ratelimit', 'LocalRateLimit', own), {
      perRoute: () => perRouteOf('local_ratelimit', 'LocalRateLimit', limit(random)),
      before: random.some([METADATA_WRITER], 0.2),
      route: () => ({
        action: { ...ofRoute(), ...random.fields({ include_vh_rate_limits: true }, 0.15) },
        metadata: ROUTE_METADATA,
      }),
      host: ofRoute(),
    }),
    clusters: [world.cluster('app')],
    stated: [{ row: 'Local rate limit', mask: forgetRounding }],
    async drive({ send }) {
      const responses = [];
      for (const request of requests) responses.push(await send(request));
      responses.forEach(inHours);
      return responses;
    },
  };
}
