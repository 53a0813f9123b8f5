// Envoy's HTTP filters that shape traffic: faults, buffering, local rate limits and stateful sessions.
import type * as spec from '../../model/generated/types.js';
import { attributesOf } from './actions.js';
import type { Scopes, Use } from './filters.js';
import { additionsOf } from './header-edits.js';
import { fieldMatchesOf } from './matches.js';
import type { Part } from './part.js';
import { statusNamed } from './schema.js';
import { digestOf, optional, percentOf } from './site.js';

const NO_RETRY_AFTER: spec.HeaderEdit = { name: 'retry-after', action: 'remove' };
export const EXHAUSTED: spec.HeaderEdit = {
  name: 'grpc-status',
  action: 'set_if_present',
  value: '8',
};
export const QUOTA_FIELDS = { OFF: undefined, DRAFT_VERSION_03: true };

export function faultOf({ config, own }: Use): spec.Filter {
  const settings = own ?? config;
  const [delay, abort] = [settings.part('delay'), settings.part('abort')];
  const abortGrpcStatus = abort?.number('grpc_status') || undefined;
  const fault: spec.Fault = {
    delay: delay?.number('fixed_delay'),
    delayPercent: percentOf(delay?.part('percentage'), 0),
    // What is no gRPC call gets a code's HTTP status, which is 200.
    abortStatus: abort?.number('http_status') ?? (abortGrpcStatus && 200),
    abortGrpcStatus,
    abortPercent: percentOf(abort?.part('percentage'), 0),
    fields: fieldMatchesOf(settings, 'headers'),
  };
  return fault.delay || fault.abortStatus ? { fault } : {};
}

export function bufferOf({ config, own }: Use): spec.Filter {
  const maxBytes = (own?.part('buffer') ?? config).number('max_request_bytes');
  return own?.flag('disabled') ? {} : { requestBuffer: { maxBytes } };
}

/** A bucket that fills at a rate becomes a window in which its whole content may be taken. */
function windowOf(bucket: Part): spec.RateLimit {
  const requests = bucket.number('max_tokens') ?? 0;
  const refill = bucket.number('tokens_per_fill') ?? 1;
  const interval = bucket.number('fill_interval') ?? 1000;
  return { requests, per: Math.ceil(interval * Math.max(1, requests / refill)), maxKeys: 1 };
}

/** What a request must be like for this action to give this entry; null if it never does. */
function conditionsFor(action: Part, entry: Part | undefined): spec.FieldMatch[] | null {
  const [key, value] = [entry?.text('key'), entry?.text('value')];
  if (entry !== undefined && value === undefined) entry.refuse('value', 'is required');
  if (action.has('request_headers')) {
    const source = action.need('request_headers');
    const field = { name: source.text('header_name'), text: { exact: value } };
    return source.text('descriptor_key') === key ? [field] : null;
  }
  const kind = action.which('generic_key', 'header_value_match') ?? action.unsupported();
  const source = action.need(kind);
  source.only('expect_match', true);
  const fields = fieldMatchesOf(source, 'headers') ?? [];
  const ownKey = source.text('descriptor_key') ?? (kind === 'generic_key' ? kind : 'header_match');
  return source.text('descriptor_value') === value && ownKey === key ? fields : null;
}

/** The lists of actions that make a request's descriptors. */
function makersOf(limit: Part, scopes: Scopes): Part[][] {
  const lists = [limit, ...scopes.map((scope) => scope.part('route') ?? scope)].map((owner) =>
    owner.parts('rate_limits'),
  );
  for (const maker of lists.flat()) maker.allowUnread();
  const nearest = lists.find((list) => list.length > 0) ?? [];
  if (limit.parts('descriptors').length === 0) return [];
  for (const maker of nearest) maker.requireRead();
  return nearest.map((maker) => maker.parts('actions'));
}

function narrowerOf(limit: Part, scopes: Scopes, bucket: string): spec.RateLimit[] {
  const makers = makersOf(limit, scopes);
  return limit.parts('descriptors').flatMap((descriptor) => {
    const entries = descriptor.parts('entries');
    const identity = digestOf(entries.map((entry) => [entry.text('key'), entry.text('value')]));
    const window = windowOf(descriptor.need('token_bucket'));
    return makers.flatMap((actions) => {
      const conditions = actions.map((action, index) => conditionsFor(action, entries[index]));
      if (actions.length !== entries.length || conditions.includes(null)) return [];
      const fields = optional(conditions.flatMap((list) => list ?? []));
      return [{ ...window, fields, bucket: `${bucket}.${identity}` }];
    });
  });
}

export function rateLimitOf({ config, own, scopes, listener, index, identify }: Use): spec.Filter {
  const limit = own ?? config;
  const tokens = limit.part('token_bucket');
  const status = limit.part('status')?.text('code');
  const bucket = `${listener}.${identify()}`;
  const asExhausted = limit.flag('rate_limited_as_resource_exhausted');
  const rateLimit: spec.RateLimit = {
    ...(tokens && windowOf(tokens)),
    bucket,
    formerBucket: `${listener}.${index}.${digestOf(limit.path)}`,
    percent: percentOf(limit.part('filter_enabled'), 0),
    enforcedPercent: percentOf(limit.part('filter_enforced'), 0),
    status: status === undefined || statusNamed(status) < 400 ? undefined : statusNamed(status),
    responseHeaders: [
      NO_RETRY_AFTER,
      ...(asExhausted ? [EXHAUSTED] : []),
      ...additionsOf(limit, 'response_headers_to_add'),
    ],
    unenforcedHeaders: optional(additionsOf(limit, 'request_headers_to_add_when_not_enforced')),
    quotaFields: limit.choose('enable_x_ratelimit_headers', QUOTA_FIELDS, 'OFF'),
    narrower: optional(narrowerOf(limit, scopes, bucket)),
    narrowerAlone: limit.flag('always_consume_default_token_bucket') === false || undefined,
  };
  return tokens === undefined || rateLimit.percent === 0 ? {} : { rateLimit };
}

export function sessionOf({ config, own }: Use): spec.Filter {
  const settings = own === undefined ? config : own.part('stateful_session');
  const strict = settings?.flag('strict');
  const state = settings?.part('session_state');
  own?.flag('disabled');
  if (state === undefined) return {};
  state.text('name');
  const place = state.need('typed_config');
  if (place.type.endsWith('.HeaderBasedSessionState'))
    return { affinity: { header: place.text('name'), strict } };
  if (!place.type.endsWith('.CookieBasedSessionState')) place.unsupported();
  const cookie = place.need('cookie');
  const [name, lifetime] = [cookie.text('name'), cookie.number('ttl')];
  const path = cookie.text('path');
  return {
    affinity: { cookie: { name, lifetime, attributes: attributesOf(cookie) }, path, strict },
  };
}
