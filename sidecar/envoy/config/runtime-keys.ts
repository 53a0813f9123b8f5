// Writes the runtime's values into a resource, so that its translation need not know of them.
import { isMapping } from '../../model/json.js';
import type { Runtime } from './runtime.js';
import { clusterChanges } from './runtime-clusters.js';
import { changed, type RuntimeValues } from './runtime-values.js';
import type { Message } from './schema.js';
import type { EnvoyKind } from './site.js';

const FLAGS = ['enabled', 'runtime_enabled', 'deny_at_disable'];
const DOUBLES = ['aggression', 'active_request_bias'];
/** What these hold is the user's own data. */
const OPAQUE = ['metadata', 'metadata_match', 'json_format', 'typed_json_format'];
const NAMES_KEY = /^runtime_key$|_runtime$/;
const SLASH_ACTIONS = [
  undefined,
  'KEEP_UNCHANGED',
  'REJECT_REQUEST',
  'UNESCAPE_AND_REDIRECT',
  'UNESCAPE_AND_FORWARD',
];
const PER_PERCENT: Record<string, number | undefined> = { TEN_THOUSAND: 100, MILLION: 10_000 };

/** The messages with a `runtime_key` are told apart by the field that holds them. */
function keyedChanges(field: string, message: Message, values: RuntimeValues): Message {
  const key = String(message.runtime_key);
  if (field === 'runtime_filter') {
    const usual = message.percent_sampled as Message | undefined;
    return { percent_sampled: changed(usual, { numerator: values.integer(key) }) };
  }
  if (FLAGS.includes(field)) return { default_value: values.flag(key) };
  if (DOUBLES.includes(field)) return { default_value: values.number(key) };
  return { default_value: field === 'value' ? values.integer(key) : values.fraction(key) };
}

function weightChanges(weighted: Message, values: RuntimeValues): Message {
  const shares = (weighted.clusters as Message[] | undefined)?.map((share) =>
    changed(share, { weight: values.integer(`${weighted.runtime_key_prefix}.${share.name}`) }),
  );
  return { clusters: shares };
}

function retryChanges(policy: Message, values: RuntimeValues): Message {
  const base = values.integer('upstream.base_retry_backoff_ms');
  return policy.retry_back_off || !base ? {} : { retry_back_off: { base_interval: base } };
}

function tracingChanges(values: RuntimeValues): Message {
  const percentAt = (key: string): Message | undefined => {
    const fraction = values.fraction(`tracing.${key}`);
    const parts = PER_PERCENT[String(fraction?.denominator)] ?? 1;
    return fraction && { value: Math.min(100, Number(fraction.numerator) / parts) };
  };
  return {
    client_sampling: percentAt('client_enabled'),
    random_sampling: percentAt('random_sampling'),
    overall_sampling: percentAt('global_enabled'),
  };
}

/** But for tracing, these keys only give defaults. */
function managerChanges(manager: Message, values: RuntimeValues): Message {
  const normalizes = values.integer('http_connection_manager.normalize_path');
  const slashes = values.integer('http_connection_manager.path_with_escaped_slashes_action');
  const ownSlashes = manager.path_with_escaped_slashes_action;
  const hasOwnSlashes =
    ownSlashes !== undefined && ownSlashes !== 'IMPLEMENTATION_SPECIFIC_DEFAULT';
  const common = manager.common_http_protocol_options as Message | undefined;
  const headLimit = (unit: string): number | undefined =>
    values.integer(`envoy.reloadable_features.max_request_headers_${unit}`);
  return {
    normalize_path: manager.normalize_path ?? (normalizes === 100 || undefined),
    path_with_escaped_slashes_action: hasOwnSlashes ? undefined : SLASH_ACTIONS[slashes ?? 0],
    max_request_headers_kb: manager.max_request_headers_kb ?? headLimit('size_kb'),
    common_http_protocol_options: changed(common, {
      max_headers_count: common?.max_headers_count ?? headLimit('count'),
    }),
    tracing: manager.tracing && changed(manager.tracing as Message, tracingChanges(values)),
  };
}

function faultChanges(fault: Message, values: RuntimeValues): Message {
  const keyOf = (field: string, usual: string): string =>
    String(fault[`${field}_runtime`] ?? `fault.http.${usual}`);
  const [abort, delay] = [fault.abort, fault.delay] as (Message | undefined)[];
  const status = values.integer(keyOf('abort_http_status', 'abort.http_status'));
  const code = values.integer(keyOf('abort_grpc_status', 'abort.grpc_status'));
  const duration = values.integer(keyOf('delay_duration', 'delay.fixed_duration_ms'));
  const aborts = {
    percentage: values.fraction(keyOf('abort_percent', 'abort.abort_percent')),
    http_status: abort?.http_status === undefined ? undefined : status,
    grpc_status: abort?.grpc_status === undefined ? undefined : code,
  };
  const delays = {
    percentage: values.fraction(keyOf('delay_percent', 'delay.fixed_delay_percent')),
    fixed_delay: delay?.fixed_delay === undefined ? undefined : duration,
  };
  return {
    abort: abort && changed(abort, aborts),
    delay: delay && changed(delay, delays),
    max_active_faults: values.integer(keyOf('max_active_faults', 'max_active_faults')),
  };
}

function changesOf(field: string, message: Message, values: RuntimeValues): Message {
  const type = String(message['@type']);
  if (type.endsWith('.HttpConnectionManager')) return managerChanges(message, values);
  if (type.endsWith('.HTTPFault')) return faultChanges(message, values);
  if (field === 'retry_policy') return retryChanges(message, values);
  if (message.runtime_key_prefix !== undefined) return weightChanges(message, values);
  return message.runtime_key === undefined ? {} : keyedChanges(field, message, values);
}

function rewrite(field: string, value: unknown, values: RuntimeValues): unknown {
  if (Array.isArray(value)) return value.map((item) => rewrite(field, item, values));
  if (!isMapping(value) || ArrayBuffer.isView(value) || OPAQUE.includes(field)) return value;
  const fields = Object.entries(value).map(([key, inner]) => [key, rewrite(key, inner, values)]);
  const message = Object.fromEntries(fields) as Message;
  const result = changed(message, changesOf(field, message, values)) as Message;
  // A field that is left is reported as without effect.
  for (const [key, name] of Object.entries(result))
    if (NAMES_KEY.test(key) && values.has(String(name))) delete result[key];
  return result;
}

/** The message itself is left as it is. */
export function withRuntime(kind: EnvoyKind, message: Message, runtime: Runtime): Message {
  if (!runtime.changesResources || kind === 'secret' || kind === 'endpoints') return message;
  const rewritten = rewrite('', message, runtime.values) as Message;
  if (kind !== 'cluster') return rewritten;
  return changed(rewritten, clusterChanges(rewritten, runtime.values)) as Message;
}
