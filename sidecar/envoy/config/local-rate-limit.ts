// Envoy's local rate limit filter.
import type * as spec from '../../model/generated/types.js';
import type { Use } from './filters.js';
import { additionsOf } from './header-edits.js';
import type { Part } from './part.js';
import { embeddedDescriptorsOf, routeDescriptorOf, routeLimitsOf } from './rate-actions.js';
import { EXHAUSTED, QUOTA_FIELDS, refusalStatusOf } from './rate-service.js';
import { digestOf, optional, percentOf } from './site.js';

const SHORTEST_FILL = 50;

function bucketOf(bucket: Part): spec.TokenBucket {
  const per = bucket.number('fill_interval') ?? bucket.refuse('fill_interval', 'is required');
  const size = bucket.number('max_tokens');
  if (per < SHORTEST_FILL && size) bucket.refuse('fill_interval', 'must be at least 50 ms');
  // Envoy drops the fraction of a millisecond.
  return { size, refill: bucket.number('tokens_per_fill'), per: Math.floor(per) || undefined };
}

function descriptorBucketsOf(limit: Part): spec.DescriptorBucket[] {
  const seen = new Set<string>();
  return limit.parts('descriptors').map((descriptor) => {
    const entries = descriptor
      .parts('entries')
      .map((entry) => ({ key: entry.text('key'), value: entry.text('value') }));
    const identity = JSON.stringify(entries);
    if (seen.has(identity)) descriptor.refuse('entries', 'are those of an earlier descriptor');
    seen.add(identity);
    const tokens = bucketOf(descriptor.need('token_bucket'));
    return { entries, tokens, dryRun: descriptor.flag('shadow_mode') };
  });
}

function descriptorsOf(limit: Part, use: Use): spec.RateDescriptor[] {
  const ofRoute = routeLimitsOf(use, limit, limit.number('stage'));
  const embedded = embeddedDescriptorsOf(limit, use);
  if (!limit.has('descriptors')) return [];
  if (embedded.length > 0) return embedded;
  const isAnswered = use.scopes.at(0)?.has('match') && !use.scopes[0].has('route');
  if (isAnswered) return [];
  // This filter passes over an entry that has such a key, whatever the runtime says.
  const active = ofRoute.filter((one) => !one.has('disable_key'));
  return active.map((one) => routeDescriptorOf(one, use));
}

export function rateLimitOf(use: Use): spec.Filter {
  const { config, own, listener, index } = use;
  const limit = own ?? config;
  const general = own?.need('token_bucket') ?? limit.part('token_bucket');
  const tokenBuckets: spec.TokenBuckets = {
    general: general && bucketOf(general),
    descriptors: optional(descriptorsOf(limit, use)),
    buckets: optional(descriptorBucketsOf(limit)),
    spareGeneral: limit.flag('always_consume_default_token_bucket') === false || undefined,
    sharedAs: `${listener}.${use.identify()}`,
    formerBucket: `${listener}.${index}.${digestOf(limit.path)}`,
    perConnection: limit.flag('local_rate_limit_per_downstream_connection'),
    maxKeys: limit.number('max_dynamic_descriptors'),
    percent: percentOf(limit.part('filter_enabled'), 0),
    enforcedPercent: percentOf(limit.part('filter_enforced'), 0),
    status: refusalStatusOf(limit.part('status')),
    responseHeaders: optional([
      ...(limit.flag('rate_limited_as_resource_exhausted') ? [EXHAUSTED] : []),
      ...additionsOf(limit, 'response_headers_to_add'),
    ]),
    unenforcedHeaders: optional(additionsOf(limit, 'request_headers_to_add_when_not_enforced')),
    quotaFields: limit.choose('enable_x_ratelimit_headers', QUOTA_FIELDS, 'OFF'),
    retryAfter: limit.flag('enable_retry_after_header'),
  };
  const hasBuckets = (tokenBuckets.general ?? tokenBuckets.buckets) !== undefined;
  return hasBuckets && tokenBuckets.percent !== 0 ? { tokenBuckets } : {};
}
