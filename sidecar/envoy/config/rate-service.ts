// Envoy's global rate limit filter, and the actions that describe a request to its service.
import type * as spec from '../../model/generated/types.js';
import type { Use } from './filters.js';
import { additionsOf } from './header-edits.js';
import { fieldMatchesOf } from './matches.js';
import type { Part } from './part.js';
import { statusNamed } from './schema.js';
import { nameOf, percentOf } from './site.js';
import { EXHAUSTED, QUOTA_FIELDS } from './traffic-filters.js';

/** Stands for a timeout of 0, which is none. */
const LONGEST_WAIT = 3_600_000;
const MARK: spec.HeaderEdit = { name: 'x-envoy-ratelimited', value: 'true' };
const INTERNAL = { name: 'x-envoy-internal', text: { exact: 'true' }, absentAsEmpty: true };
const REQUEST_TYPES: Record<string, spec.FieldMatch[] | undefined> = {
  both: undefined,
  internal: [INTERNAL],
  external: [{ ...INTERNAL, invert: true }],
};
const HOST_LIMITS = { OVERRIDE: 'override', INCLUDE: 'include', IGNORE: 'ignore' } as const;

function entryOf(action: Part): spec.RateDescriptorEntry {
  if (action.part('remote_address')) return { key: 'remote_address', clientAddress: true };
  const header = action.part('request_headers');
  if (header !== undefined) {
    const [key, optional] = [header.text('descriptor_key'), header.flag('skip_if_absent')];
    return { key, header: header.text('header_name'), optional };
  }
  const kind = action.which('generic_key', 'header_value_match') ?? action.unsupported();
  const source = action.need(kind);
  const value = source.text('descriptor_value');
  if (value !== undefined && /%[A-Z_]+(\(.*\))?(:\d+)?%/.test(value))
    source.refuse('descriptor_value', 'is not supported as a format');
  return {
    key: source.text('descriptor_key') ?? (kind === 'generic_key' ? kind : 'header_match'),
    value,
    fields: fieldMatchesOf(source, 'headers'),
    invert: source.flag('expect_match') === false || undefined,
  };
}

/** The entries of `rate_limits` that hold for a route. */
function limitsOf({ config, own, scopes }: Use): Part[] {
  const ofHost = own?.choose('vh_rate_limits', HOST_LIMITS, 'OVERRIDE');
  const action = scopes.at(0)?.part('route');
  const includesHost = action?.flag('include_vh_rate_limits') || ofHost === 'include';
  const embedded = [own, config].map((owner) => owner?.parts('rate_limits') ?? []);
  const nearest = embedded.find((list) => list.length > 0);
  if (nearest !== undefined) return nearest;
  const atStage = (list: Part[]): Part[] =>
    list.filter((limit) => (limit.number('stage') ?? 0) === (config.number('stage') ?? 0));
  const routes = action?.parts('rate_limits') ?? [];
  const hosts = scopes.at(-2)?.parts('rate_limits') ?? [];
  const usesHost = includesHost || (ofHost !== 'ignore' && routes.length === 0);
  return atStage(usesHost ? [...routes, ...hosts] : routes);
}

function descriptorOf(limit: Part): spec.RateDescriptor {
  limit.requireRead();
  // It names a key of the runtime, which is not read.
  limit.ignore('disable_key');
  return { entries: limit.parts('actions').map(entryOf) };
}

function statusOf(config: Part, key: string, usual: number): number {
  const code = config.part(key)?.text('code');
  return code === undefined ? usual : statusNamed(code);
}

export function rateServiceOf(use: Use): spec.Filter {
  const { config, own, site } = use;
  const grpc = config.need('rate_limit_service').need('grpc_service');
  const target = grpc.part('envoy_grpc') ?? grpc.unsupported();
  // Envoy gives the call the filter's timeout, and not this one.
  grpc.ignore('timeout');
  config.number('stage');
  for (const key of ['filter_enabled', 'filter_enforced'])
    if (percentOf(config.part(key), 100) !== 100) config.refuse(key, 'is supported only as 100%');
  const status = statusOf(config, 'rate_limited_status', 429);
  const errorStatus = statusOf(config, 'status_on_error', 500);
  const cluster = target.text('cluster_name') ?? target.refuse('cluster_name', 'is required');
  const domain = config.text('domain');
  const timeout = config.number('timeout');
  const descriptors = limitsOf(use).map(descriptorOf);
  const rateLimitService: spec.RateLimitService = {
    cluster: nameOf(cluster),
    optionalCluster: site.hasCluster(cluster, true) ? undefined : true,
    authority: target.text('authority'),
    domain: own?.text('domain') ?? domain,
    descriptors,
    timeout: timeout === 0 ? LONGEST_WAIT : timeout,
    errorStatus: config.flag('failure_mode_deny') ? errorStatus : undefined,
    status: status < 400 ? undefined : status,
    responseHeaders: [
      ...(config.flag('disable_x_envoy_ratelimited_header') ? [] : [MARK]),
      ...(config.flag('rate_limited_as_resource_exhausted') ? [EXHAUSTED] : []),
      ...additionsOf(config, 'response_headers_to_add'),
    ],
    quotaFields: config.choose('enable_x_ratelimit_headers', QUOTA_FIELDS, 'OFF'),
    fields: config.choose('request_type', REQUEST_TYPES, 'both'),
  };
  return descriptors.length === 0 ? {} : { rateLimitService };
}
