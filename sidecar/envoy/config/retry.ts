// Envoy's retry policies.
import type * as spec from '../../model/generated/types.js';
import { timeoutOf } from './actions.js';
import { fieldMatchesOf } from './matches.js';
import type { Part } from './part.js';
import { optional } from './site.js';

const MAX_RETRIES = 100;
const FAILURES = ['conn-failure', 'empty-response', 'junk-response', 'response-timeout'];
const RETRY_WORDS: Record<string, string[] | undefined> = {
  '5xx': ['5xx', ...FAILURES],
  'gateway-error': ['502', '503', '504', ...FAILURES],
  reset: FAILURES,
  'reset-before-request': ['conn-failure'],
  'connect-failure': ['conn-failure'],
  'retriable-4xx': ['409'],
  'refused-stream': [],
  'retriable-status-codes': [],
  'retriable-headers': [],
  'envoy-ratelimited': [],
  'http3-post-connect-failure': [],
  ...Object.fromEntries(
    ['cancelled', 'deadline-exceeded', 'internal', 'resource-exhausted', 'unavailable'].map(
      (code) => [code, [`grpc-${code}`]],
    ),
  ),
};

const RATE_LIMITED: spec.FieldMatch = { name: 'x-envoy-ratelimited' };

/** As Envoy does, it passes over a word that it does not know. */
function conditionsOf(policy: Part, words: readonly string[]): string[] {
  const statuses = policy.raw<number[]>('retriable_status_codes') ?? [];
  const listed = words.includes('retriable-status-codes') ? statuses : [];
  const conditions = words.flatMap((word) => {
    if (Object.hasOwn(RETRY_WORDS, word)) return RETRY_WORDS[word] ?? [];
    policy.note(`the retry condition ${word}`);
    return [];
  });
  return [...new Set([...conditions, ...listed.filter(isError).map(String)])];
}

function isError(status: number): boolean {
  return status >= 400 && status <= 599;
}

function fieldsOf(policy: Part, words: readonly string[]): spec.FieldMatch[] {
  const headers = fieldMatchesOf(policy, 'retriable_headers') ?? [];
  const others = (policy.raw<number[]>('retriable_status_codes') ?? [])
    .filter((status) => !isError(status))
    .map((status) => ({ name: ':status', text: { exact: String(status) } }));
  return [
    ...(words.includes('retriable-headers') ? headers : []),
    ...(words.includes('retriable-status-codes') ? others : []),
    ...(words.includes('envoy-ratelimited') ? [RATE_LIMITED] : []),
  ];
}

function avoidsTriedServers(policy: Part): boolean {
  const predicates = policy.parts('retry_host_predicate');
  for (const predicate of predicates) {
    if (!predicate.text('name')?.endsWith('previous_hosts')) predicate.refuse('name');
    predicate.skip();
  }
  return predicates.length > 0;
}

function attemptsPerPriority(priority: Part): number {
  if (!priority.text('name')?.endsWith('previous_priorities')) priority.refuse('name');
  return priority.need('typed_config').number('update_frequency') ?? 1;
}

export function retryOf(policy: Part | undefined): spec.Retry | undefined {
  if (policy === undefined) return undefined;
  const words = (policy.text('retry_on') ?? '')
    .split(',')
    .map((word) => word.trim())
    .filter(Boolean);
  const backoff = policy.part('retry_back_off');
  const priority = policy.part('retry_priority');
  const retries = Math.min(policy.number('num_retries') ?? 1, MAX_RETRIES);
  return {
    retries,
    on: optional(conditionsOf(policy, words)) ?? ['none'],
    onFields: optional(fieldsOf(policy, words)),
    onlyRequests: fieldMatchesOf(policy, 'retriable_request_headers'),
    nonIdempotent: true,
    perTryTimeout: timeoutOf(policy, 'per_try_timeout'),
    backoff: backoff?.number('base_interval'),
    maxBackoff: backoff?.number('max_interval'),
    stay: avoidsTriedServers(policy) ? undefined : retries,
    keepPriority: true,
    attemptsPerPriority: priority && attemptsPerPriority(priority),
    maxReplayBytes: 2 ** 20,
  };
}
