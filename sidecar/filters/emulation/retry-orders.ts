// What a request asks of retries in Envoy's fields, on top of its route's policy.
import { trimBlanks, type Headers } from '../../http/headers.js';
import type { ResponseHead } from '../../http/message.js';
import { MAX_RETRIES, type RetrySettings } from '../../upstream/retry.js';
import type { FilterSite } from '../kind.js';
import { GRPC_WORDS, RETRY_WORDS, type Words } from './retry-words.js';

export const RETRY_ON = 'x-envoy-retry-on';
export const RETRY_GRPC_ON = 'x-envoy-retry-grpc-on';
export const RETRY_COUNT = 'x-envoy-max-retries';
const STATUSES = 'x-envoy-retriable-status-codes';
const NAMES = 'x-envoy-retriable-header-names';

type ResponseTest = (response: ResponseHead) => boolean;

/** Removes the field. Undefined if it was not there. */
export function take(headers: Headers, name: string): string | undefined {
  if (!headers.has(name)) return undefined;
  const value = headers.getAll(name).join(',');
  headers.remove(name);
  return value;
}

export function itemsOf(list: string | undefined): string[] {
  return (list ?? '').split(',').map(trimBlanks).filter(Boolean);
}

/** Undefined unless it is a whole number, and not negative. */
export function countOf(text: string | undefined): number | undefined {
  return text !== undefined && /^\+?\d{1,19}$/.test(text) ? Number(text) : undefined;
}

function conditionsOf(words: readonly string[], table: Words): string[] {
  return words.flatMap((word) => table.get(word) ?? []);
}

/** Takes those fields off the request. */
export function withOrders(
  policy: RetrySettings,
  headers: Headers,
  compileRetry: FilterSite['compileRetry'],
): RetrySettings {
  const words = itemsOf(take(headers, RETRY_ON));
  const codes = itemsOf(take(headers, RETRY_GRPC_ON));
  const count = countOf(take(headers, RETRY_COUNT));
  const statuses = itemsOf(take(headers, STATUSES)).map(countOf);
  const names = itemsOf(take(headers, NAMES)).map((name) => name.toLowerCase());
  const on = [...conditionsOf(words, RETRY_WORDS), ...conditionsOf(codes, GRPC_WORDS)];
  const asked = compileRetry({ on });
  const { listed } = policy;

  const tests: (ResponseTest | null)[] = [policy.onFields];
  if (listed.onStatuses || words.includes('retriable-status-codes'))
    tests.push(({ status }) => listed.statuses.has(status) || statuses.includes(status));
  if (listed.onFields || words.includes('retriable-headers'))
    tests.push(listed.fields, (head) => names.some((name) => head.headers.has(name)));
  const takesLimited = words.includes('envoy-ratelimited');
  if (takesLimited) tests.push(policy.unlessFields);
  return {
    ...policy,
    retries: Math.min(count ?? policy.retries, MAX_RETRIES),
    onConnect: policy.onConnect || asked.onConnect,
    failures: new Set([...policy.failures, ...asked.failures]),
    statuses: new Set([...policy.statuses, ...asked.statuses]),
    grpcStatuses: new Set([...policy.grpcStatuses, ...asked.grpcStatuses]),
    onFields: (head) => tests.some((test) => test?.(head) === true),
    unlessFields: takesLimited ? null : policy.unlessFields,
  };
}
