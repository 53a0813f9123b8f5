// Envoy's words for what is retried, as our conditions. A policy and a request's fields use the same.
import type { FieldMatch, Retry } from '../../model/generated/types.js';
import { MAX_RETRIES } from '../../upstream/retry.js';

export type Words = ReadonlyMap<string, readonly string[]>;

const FAILURES = ['conn-failure', 'empty-response', 'junk-response', 'response-timeout'];

/** A refused stream is always sent again. The other words without a condition test fields or listed statuses. */
export const RETRY_WORDS: Words = new Map([
  ['5xx', ['5xx', ...FAILURES]],
  ['gateway-error', ['502', '503', '504', ...FAILURES]],
  ['reset', FAILURES],
  ['reset-before-request', ['conn-failure']],
  ['connect-failure', ['conn-failure']],
  ['retriable-4xx', ['409']],
  ['refused-stream', []],
  ['retriable-status-codes', []],
  ['retriable-headers', []],
  ['envoy-ratelimited', []],
  ['http3-post-connect-failure', []],
]);

export const GRPC_WORDS: Words = new Map(
  ['cancelled', 'deadline-exceeded', 'internal', 'resource-exhausted', 'unavailable'].map(
    (code) => [code, [`grpc-${code}`]],
  ),
);

export const RATE_LIMITED: FieldMatch = { name: 'x-envoy-ratelimited' };

/** What a policy of Envoy's comes to that says nothing. */
export const USUAL_POLICY: Retry = {
  retries: 1,
  on: ['none'],
  unlessFields: [RATE_LIMITED],
  nonIdempotent: true,
  anyGrpcStatus: true,
  fullJitter: true,
  stay: MAX_RETRIES,
  keepPriority: true,
  maxReplayBytes: 2 ** 20,
};
