// Envoy's retry policies.
import {
  GRPC_WORDS,
  RATE_LIMITED,
  RETRY_WORDS,
  USUAL_POLICY,
} from '../../filters/emulation/retry-words.js';
import type * as spec from '../../model/generated/types.js';
import { MAX_RETRIES } from '../../upstream/retry.js';
import { fieldMatchesOf } from './matches.js';
import type { Part } from './part.js';
import { optional } from './site.js';
import { subsetOf } from './subsets.js';
import { MAX_TIMEOUT, timeoutOf } from './timeouts.js';

const MAX_REPLAY_BYTES = 2 ** 24;
const RESET_FORMATS = { SECONDS: undefined, UNIX_TIMESTAMP: true };

/** As Envoy does, it passes over a word that it does not know. */
function conditionsOf(policy: Part, words: readonly string[]): string[] {
  const conditions = words.flatMap((word) => {
    const known = RETRY_WORDS.get(word) ?? GRPC_WORDS.get(word);
    if (known === undefined) policy.note(`the retry condition ${word}`);
    return known ?? [];
  });
  return [...new Set(conditions)];
}

function listedOf(policy: Part, words: readonly string[]): spec.ListedResponses | undefined {
  const listed = {
    statuses: policy.raw<number[]>('retriable_status_codes'),
    fields: fieldMatchesOf(policy, 'retriable_headers'),
    onStatuses: words.includes('retriable-status-codes') || undefined,
    onFields: words.includes('retriable-headers') || undefined,
  };
  return Object.values(listed).some((value) => value !== undefined) ? listed : undefined;
}

/** An extension is known by the type of its settings, or by its name if it has none. */
function kindOf(entry: Part, kinds: readonly string[]): string {
  const name = entry.text('name') ?? '';
  const config = entry.part('typed_config');
  if (config === undefined)
    return kinds.find((kind) => name.endsWith(kind)) ?? entry.refuse('name');
  return kinds.find((kind) => config.type.includes(`.${kind}.`)) ?? config.unsupported();
}

function hostChoiceOf(policy: Part): Pick<spec.Retry, 'stay' | 'avoid'> {
  let { stay } = USUAL_POLICY;
  const avoid: spec.AvoidedServers[] = [];
  for (const predicate of policy.parts('retry_host_predicate')) {
    const kind = kindOf(predicate, ['previous_hosts', 'omit_canary_hosts', 'omit_host_metadata']);
    if (kind === 'previous_hosts') stay = undefined;
    else if (kind === 'omit_canary_hosts') avoid.push({ labels: ['canary=true'] });
    else avoid.push({ labels: subsetOf(predicate.need('typed_config')) });
  }
  return { stay, avoid: optional(avoid) };
}

function attemptsPerPriority(priority: Part): number {
  kindOf(priority, ['previous_priorities']);
  return priority.need('typed_config').number('update_frequency') ?? 1;
}

function intervalOf(owner: Part | undefined, key: string): number | undefined {
  const interval = owner?.number(key);
  return interval && Math.min(Math.max(1, Math.floor(interval)), MAX_TIMEOUT);
}

function backoffOf(backoff: Part | undefined): spec.Retry {
  const [base, longest] = ['base_interval', 'max_interval'].map((key) => intervalOf(backoff, key));
  if (base !== undefined && longest !== undefined && longest < base)
    backoff?.refuse('max_interval', 'must be at least base_interval');
  return { backoff: base, maxBackoff: longest };
}

function askedWaitOf(backoff: Part | undefined): spec.AskedWait | undefined {
  if (backoff === undefined) return undefined;
  const fields = backoff.parts('reset_headers').map((header) => ({
    name: header.text('name'),
    timestamp: header.choose('format', RESET_FORMATS, 'SECONDS'),
  }));
  return { fields, longest: intervalOf(backoff, 'max_interval') };
}

export function retryOf(policy: Part | undefined): spec.Retry | undefined {
  if (policy === undefined) return undefined;
  const words = (policy.text('retry_on') ?? '')
    .split(',')
    .map((word) => word.trim())
    .filter(Boolean);
  const priority = policy.part('retry_priority');
  const takesLimited = words.includes('envoy-ratelimited');
  return {
    ...USUAL_POLICY,
    ...backoffOf(policy.part('retry_back_off')),
    retries: Math.min(policy.number('num_retries') ?? 1, MAX_RETRIES),
    on: optional(conditionsOf(policy, words)) ?? ['none'],
    onFields: takesLimited ? [RATE_LIMITED] : undefined,
    unlessFields: takesLimited ? undefined : [RATE_LIMITED],
    listed: listedOf(policy, words),
    onlyRequests: fieldMatchesOf(policy, 'retriable_request_headers'),
    perTryTimeout: timeoutOf(policy, 'per_try_timeout'),
    perTryIdleTimeout: timeoutOf(policy, 'per_try_idle_timeout'),
    askedWait: askedWaitOf(policy.part('rate_limited_retry_back_off')),
    ...hostChoiceOf(policy),
    attemptsPerPriority: priority && attemptsPerPriority(priority),
  };
}

function replayBytesOf(limit: number): number {
  return Math.min(Math.max(1, limit), MAX_REPLAY_BYTES);
}

/** What a route or else its virtual host lets the router keep of a request's body. */
export function bufferLimitOf(scopes: readonly Part[]): number | undefined {
  const keys = ['request_body_buffer_limit', 'per_request_buffer_limit_bytes'];
  const limits = keys.flatMap((key) => scopes.map((scope) => scope.number(key)));
  return limits.find((limit) => limit !== undefined);
}

/** The listener's limit holds for HTTP/1 alone, and only where the route has none. */
export function withBufferLimit(
  retry: spec.Retry | undefined,
  ofRoute: number | undefined,
  ofListener: number | undefined,
): spec.Retry | undefined {
  // Without a policy, a request may still ask for retries.
  const policy = retry ?? USUAL_POLICY;
  if (ofRoute !== undefined) return { ...policy, maxReplayBytes: replayBytesOf(ofRoute) };
  return ofListener ? { ...policy, maxHttp1ReplayBytes: replayBytesOf(ofListener) } : retry;
}
