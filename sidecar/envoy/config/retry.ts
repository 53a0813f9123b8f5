// Envoy's retry policies.
import type * as spec from '../../model/generated/types.js';
import type { Part } from './part.js';
import { optional } from './site.js';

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
  'envoy-ratelimited': [],
  ...Object.fromEntries(
    ['cancelled', 'deadline-exceeded', 'internal', 'resource-exhausted', 'unavailable'].map(
      (code) => [code, [`grpc-${code}`]],
    ),
  ),
};

export function retryOf(policy: Part | undefined): spec.Retry | undefined {
  if (policy === undefined) return undefined;
  const words = (policy.text('retry_on') ?? '')
    .split(',')
    .map((word) => word.trim())
    .filter(Boolean);
  const statuses = policy.raw<number[]>('retriable_status_codes')?.map(String) ?? [];
  const on = words.flatMap(
    (word) => RETRY_WORDS[word] ?? policy.refuse('retry_on', `${word} is not supported`),
  );
  const backoff = policy.part('retry_back_off');
  // A retry prefers another server in any case.
  for (const predicate of policy.parts('retry_host_predicate')) {
    if (!predicate.text('name')?.endsWith('previous_hosts')) predicate.refuse('name');
    predicate.skip();
  }
  return {
    retries: policy.number('num_retries') ?? 1,
    on: optional([
      ...new Set([...on, ...(words.includes('retriable-status-codes') ? statuses : [])]),
    ]) ?? ['none'],
    nonIdempotent: true,
    perTryTimeout: policy.number('per_try_timeout'),
    backoff: backoff?.number('base_interval'),
    maxBackoff: backoff?.number('max_interval'),
    maxReplayBytes: 2 ** 20,
  };
}
