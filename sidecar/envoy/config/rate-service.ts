// Envoy's global rate limit filter.
import type * as spec from '../../model/generated/types.js';
import type { Use } from './filters.js';
import { grpcTargetOf } from './grpc-service.js';
import { additionsOf } from './header-edits.js';
import type { Part } from './part.js';
import { embeddedDescriptorsOf, routeDescriptorOf, routeLimitsOf } from './rate-actions.js';
import { statusNamed } from './schema.js';
import { optional, percentOf } from './site.js';

/** Stands for a timeout of 0, which is none. */
const LONGEST_WAIT = 3_600_000;
const INTERNAL = { name: 'x-envoy-internal', text: { exact: 'true' }, absentAsEmpty: true };
const REQUEST_TYPES: Record<string, spec.FieldMatch[] | undefined> = {
  both: undefined,
  internal: [INTERNAL],
  external: [{ ...INTERNAL, invert: true }],
};
export const EXHAUSTED: spec.HeaderEdit = {
  name: 'grpc-status',
  action: 'set_if_present',
  value: '8',
};
export const QUOTA_FIELDS = { OFF: undefined, DRAFT_VERSION_03: true };

/** Of an HttpStatus. Envoy takes 429 for one that is no error. */
export function refusalStatusOf(status: Part | undefined): number | undefined {
  const code = status?.text('code');
  return code === undefined || statusNamed(code) < 400 ? undefined : statusNamed(code);
}

function descriptorsOf(use: Use): spec.RateDescriptor[] {
  const { config, own } = use;
  const ofRoute = routeLimitsOf(use, own, config.number('stage'));
  const embedded = [own, config].map((owner) => (owner ? embeddedDescriptorsOf(owner, use) : []));
  const nearest = embedded.find((list) => list.length > 0);
  return nearest ?? ofRoute.map((limit) => routeDescriptorOf(limit, use));
}

export function rateServiceOf(use: Use): spec.Filter {
  const { config, own, site } = use;
  const grpc = config.need('rate_limit_service').need('grpc_service');
  const { named, cluster, authority, headers } = grpcTargetOf(grpc, site);
  // Envoy gives the call the filter's timeout, and not this one.
  grpc.ignore('timeout');
  const errorStatus = refusalStatusOf(config.part('status_on_error')) ?? 500;
  const usualDenials = config.flag('failure_mode_deny') ? 100 : 0;
  const errorPercent = percentOf(config.part('failure_mode_deny_percent'), usualDenials);
  const domain = config.text('domain');
  const timeout = config.number('timeout');
  const descriptors = descriptorsOf(use);
  const rateLimitService: spec.RateLimitService = {
    cluster,
    optionalCluster: named === undefined || site.hasCluster(named, true) ? undefined : true,
    authority,
    headers: optional([...headers]),
    domain: own?.text('domain') ?? domain,
    descriptors,
    timeout: timeout === 0 ? LONGEST_WAIT : timeout,
    percent: percentOf(config.part('filter_enabled'), 100),
    enforcedPercent: percentOf(config.part('filter_enforced'), 100),
    errorStatus,
    errorPercent,
    status: refusalStatusOf(config.part('rate_limited_status')),
    retryAfter: config.flag('enable_retry_after_header'),
    metadataNamespace: config.text('metadata_namespace'),
    markExcess: !config.flag('disable_x_envoy_ratelimited_header'),
    responseHeaders: optional([
      ...(config.flag('rate_limited_as_resource_exhausted') ? [EXHAUSTED] : []),
      ...additionsOf(config, 'response_headers_to_add'),
    ]),
    quotaFields: config.choose('enable_x_ratelimit_headers', QUOTA_FIELDS, 'OFF'),
    fields: config.choose('request_type', REQUEST_TYPES, 'both'),
  };
  return descriptors.length === 0 ? {} : { rateLimitService };
}
