// What a rate limit service is told of a request, and what its verdicts do.
import { httpFilter } from '#support/envoy.js';
import {
  addition,
  filtered,
  grpcService,
  METADATA_WRITER,
  OWN_CALLS,
  perRouteOf,
} from '../filter-draws.js';
import { allOrNone } from '../http-draws.js';
import { limitOverride, rateLimits, rateRequest, ROUTE_METADATA } from '../rate-draws.js';

const TYPES = ['ratelimit.v3.RateLimitRequest', 'ratelimit.v3.RateLimitResponse'];
const LOGGED = {
  key: 'x-metadata',
  value: '%DYNAMIC_METADATA(envoy.filters.http.ratelimit:a)%|%DYNAMIC_METADATA(own:a)%',
};

function status(random) {
  const current_limit = {
    requests_per_unit: random.int(1, 9),
    unit: random.int(0, 7),
    ...random.fields({ name: 'named' }),
  };
  return {
    code: random.int(1, 2),
    ...random.fields(
      {
        current_limit,
        limit_remaining: [0, 1, 5],
        duration_until_reset: [{ seconds: 9 }, { seconds: 30 }, {}],
      },
      0.8,
    ),
  };
}

function verdict(random) {
  if (random.chance(0.15)) return 14;
  return {
    overall_code: random.pick([0, 1, 1, 2, 2]),
    statuses: random.list(6, 6, () => status(random)),
    ...random.fields({
      response_headers_to_add: () => [{ key: random.pick(['x-over', 'retry-after']), value: '3' }],
      request_headers_to_add: () => [{ key: random.pick(['x-a', 'x-new']), value: 'given' }],
      raw_body: Buffer.from('slow down'),
      dynamic_metadata: { fields: { a: { stringValue: 'kept' } } },
    }),
  };
}

export function make(random, world) {
  const limits = (place) => rateLimits(random, place, { limit: () => limitOverride(random) });
  const ofRoute = () => random.fields({ rate_limits: () => limits('route') }, 0.7);
  const verdicts = random.list(6, 6, () => verdict(random));
  const service = grpcService(world, 'limits', TYPES, ({ descriptors }) => {
    const next = verdicts.shift();
    return next.statuses ? { ...next, statuses: next.statuses.slice(0, descriptors.length) } : next;
  });
  const envoy_grpc = { cluster_name: service.name, ...random.fields({ authority: 'limits.test' }) };
  const filter = httpFilter('ratelimit', 'RateLimit', {
    domain: 'shop',
    timeout: '8s',
    rate_limit_service: { grpc_service: { envoy_grpc }, transport_api_version: 'V3' },
    ...random.fields({
      stage: [0, 1],
      request_type: ['both', 'both', 'external', 'internal'],
      failure_mode_deny: true,
      rate_limited_as_resource_exhausted: true,
      enable_x_ratelimit_headers: ['OFF', 'DRAFT_VERSION_03', 'DRAFT_VERSION_03'],
      disable_x_envoy_ratelimited_header: true,
      rate_limited_status: [{ code: 'OK' }, { code: 'Forbidden' }],
      response_headers_to_add: () => [addition(random, ['x-over', 'retry-after'])],
      status_on_error: [{ code: 'ServiceUnavailable' }, { code: 'Forbidden' }],
      filter_enabled: () => allOrNone(random),
      filter_enforced: () => allOrNone(random),
      failure_mode_deny_percent: () => allOrNone(random),
      rate_limits: () => limits('filter'),
      metadata_namespace: 'own',
      enable_retry_after_header: true,
    }),
  });
  const perRoute = () =>
    perRouteOf(
      'ratelimit',
      'RateLimitPerRoute',
      random.fields(
        {
          vh_rate_limits: ['OVERRIDE', 'INCLUDE', 'IGNORE'],
          rate_limits: () => limits('filter'),
          domain: 'other',
        },
        0.4,
      ),
    );
  return {
    listener: filtered(random, world, filter, {
      perRoute,
      before: random.some([METADATA_WRITER], 0.3),
      route: () => ({
        action: { ...ofRoute(), ...random.fields({ include_vh_rate_limits: true }, 0.15) },
        metadata: ROUTE_METADATA,
      }),
      host: { ...ofRoute(), response_headers_to_add: [{ header: LOGGED }] },
    }),
    clusters: [world.cluster('app'), service],
    requests: random.list(6, 6, () => rateRequest(random)),
    stated: [OWN_CALLS],
  };
}
