// The entries of Envoy's `rate_limits`, whose actions describe a request to a local or a global limit.
import type * as spec from '../../model/generated/types.js';
import type { Use } from './filters.js';
import { fieldMatchesOf, parameterOf } from './matches.js';
import type { Part } from './part.js';
import { optional, rangeOf } from './site.js';

const HOST_LIMITS = { OVERRIDE: 'override', INCLUDE: 'include', IGNORE: 'ignore' } as const;
const QUOTA_OPTIONS = { UNSPECIFIED: undefined, OFF: false, DRAFT_VERSION_03: true };
const USUAL_KEYS = {
  generic_key: 'generic_key',
  header_value_match: 'header_match',
  query_parameter_value_match: 'query_match',
  remote_address_match: 'remote_address_match',
};
/** No request has this. */
const NO_VALUE: spec.RateDescriptorEntry = { value: '-', invert: true };

function pathOf(owner: Part): string[] {
  const key = owner.need('metadata_key');
  const steps = key.parts('path').map((step) => step.text('key') ?? step.unsupported());
  return [key.text('key') ?? '', ...steps];
}

function metadataEntryOf(source: Part, { scopes }: Use): spec.RateDescriptorEntry {
  const entry = { key: source.text('descriptor_key'), optional: source.flag('skip_if_absent') };
  const metadata = pathOf(source);
  const usual = source.text('default_value');
  if (source.choose('source', { DYNAMIC: true, ROUTE_ENTRY: false }, 'DYNAMIC'))
    return { ...entry, metadata, value: usual };
  const route = scopes.find((scope) => scope.has('match'));
  let found: unknown = route?.raw<{ filter_metadata?: unknown }>('metadata')?.filter_metadata;
  for (const step of metadata) found = (found as Record<string, unknown> | undefined)?.[step];
  const value = typeof found === 'string' && found !== '' ? found : usual;
  return { ...entry, ...(value === undefined ? NO_VALUE : { value }) };
}

/** Of the actions that give a fixed value, perhaps on a condition. */
function fixedEntryOf(action: Part): spec.RateDescriptorEntry {
  const kinds = Object.keys(USUAL_KEYS) as (keyof typeof USUAL_KEYS)[];
  const kind = action.which(...kinds) ?? action.unsupported();
  const source = action.need(kind);
  const addresses = source.part('address_matcher');
  const value = source.text('descriptor_value');
  // Envoy reads only this action's value as a format, and the default is for an empty result.
  if (addresses && value?.includes('%'))
    source.refuse('descriptor_value', 'is not supported as a format');
  source.text('default_value');
  return {
    key: source.text('descriptor_key') ?? USUAL_KEYS[kind],
    value,
    fields: fieldMatchesOf(source, 'headers'),
    parameters: optional(source.parts('query_parameters').map(parameterOf)),
    clientRanges: addresses?.parts('ranges').map(rangeOf),
    invert: source.flag('expect_match') === false || addresses?.flag('invert_match'),
  };
}

function entryOf(action: Part, use: Use): spec.RateDescriptorEntry {
  if (action.part('remote_address')) return { key: 'remote_address', clientAddress: true };
  if (action.part('destination_cluster')) return { key: 'destination_cluster', cluster: true };
  if (action.part('source_cluster')) {
    const node = use.site.bootstrap.node as { cluster?: string } | undefined;
    const value = node?.cluster ?? action.refuse('source_cluster', "needs the node's cluster");
    return { key: 'source_cluster', value };
  }
  const masked = action.part('masked_remote_address');
  if (masked !== undefined) {
    const ipv4Bits = masked.number('v4_prefix_mask_len');
    const ipv6Bits = masked.number('v6_prefix_mask_len');
    return { key: 'masked_remote_address', clientNetwork: { ipv4Bits, ipv6Bits } };
  }
  if (action.has('metadata')) return metadataEntryOf(action.need('metadata'), use);
  const source = action.part('request_headers') ?? action.part('query_parameters');
  if (source === undefined) return fixedEntryOf(action);
  return {
    key: source.text('descriptor_key'),
    header: source.text('header_name'),
    parameter: source.text('query_parameter_name'),
    optional: source.flag('skip_if_absent'),
  };
}

function overrideOf(override: Part): spec.RateOverride {
  const fixed = override.part('rate_limit');
  if (fixed === undefined) return { metadata: pathOf(override.need('dynamic_metadata')) };
  return { requests: fixed.number('requests_per_unit'), unit: fixed.text('unit')?.toLowerCase() };
}

function descriptorOf(limit: Part, use: Use): spec.RateDescriptor {
  limit.requireRead();
  const override = limit.part('limit');
  return {
    entries: limit.parts('actions').map((action) => entryOf(action, use)),
    limit: override && overrideOf(override),
    atEnd: limit.flag('apply_on_stream_done'),
    quotaFields: limit.choose('x_ratelimit_option', QUOTA_OPTIONS, 'UNSPECIFIED'),
  };
}

/** Of the `rate_limits` in a filter's own settings. */
export function embeddedDescriptorsOf(owner: Part, use: Use): spec.RateDescriptor[] {
  return owner.parts('rate_limits').map((limit) => {
    const hits = limit.part('hits_addend');
    return {
      ...descriptorOf(limit, use),
      hits: hits?.number('number'),
      hitsFormat: hits?.text('format'),
      givesBack: hits?.flag('is_negative_hits'),
    };
  });
}

/** The `rate_limits` of the route and its virtual host that hold at a stage. `settings` choose between the two. */
export function routeLimitsOf({ scopes }: Use, settings: Part | undefined, stage = 0): Part[] {
  const ofHost = settings?.choose('vh_rate_limits', HOST_LIMITS, 'OVERRIDE');
  const action = scopes.at(0)?.part('route');
  const includesHost = action?.flag('include_vh_rate_limits') || ofHost === 'include';
  const routes = action?.parts('rate_limits') ?? [];
  const hosts = scopes.at(-2)?.parts('rate_limits') ?? [];
  const usesHost = includesHost || (ofHost !== 'ignore' && routes.length === 0);
  const all = usesHost ? [...routes, ...hosts] : routes;
  return all.filter((limit) => (limit.number('stage') ?? 0) === stage);
}

export function routeDescriptorOf(limit: Part, use: Use): spec.RateDescriptor {
  // Envoy reads hits only in a filter's own settings. The key names one of the runtime.
  limit.ignore('hits_addend', 'disable_key');
  return descriptorOf(limit, use);
}
