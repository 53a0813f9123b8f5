// Turns a Retry into its settings.
import { loadPart } from '../../base/load.js';
import { didYouMean } from '../../base/suggest.js';
import type { FailureKind } from '../../http/failure.js';
import type { Retry } from '../../model/generated/types.js';
import { FieldError, within } from '../../model/resource.js';
import type { RetrySettings } from '../../upstream/retry.js';
import { inRange, optionalTimeout, timeout } from './fields.js';

const FAILURES: Record<string, FailureKind | undefined> = {
  'empty-response': 'server_closed',
  'junk-response': 'bad_response',
  'response-timeout': 'server_timeout',
};
const GRPC_CODES = `ok cancelled unknown invalid-argument deadline-exceeded not-found already-exists
  permission-denied resource-exhausted failed-precondition aborted out-of-range unimplemented internal
  unavailable data-loss unauthenticated`
  .split(/\s+/)
  .map((name) => `grpc-${name}`);
/** No early data is ever sent, so none is ever rejected. */
const GROUPS: Record<string, string[] | undefined> = {
  none: [],
  '0rtt-rejected': [],
  '5xx': Array.from({ length: 100 }, (_, step) => String(500 + step)),
  'all-retryable-errors': ['conn-failure', ...Object.keys(FAILURES), '500', '502', '503', '504'],
};
const WORDS = [
  'conn-failure',
  ...Object.keys(FAILURES),
  ...GRPC_CODES.slice(1),
  ...Object.keys(GROUPS),
];

/** Zero here means no wait, and not one for ever. Null if it is not set. */
function wait(key: string, value: number | undefined): number | null {
  return value === 0 ? 0 : optionalTimeout([key], value);
}

const matches = () => loadPart(() => import('../../filters/field-match.js'));

export function compileRetry(retry: Retry): RetrySettings {
  return within(['retry'], () => {
    const {
      on = ['conn-failure', 'empty-response', ...(retry.perTryTimeout ? ['response-timeout'] : [])],
      budget,
    } = retry;
    const unknown = on.findIndex((word) => !WORDS.includes(word) && !/^[45]\d\d$/.test(word));
    if (unknown >= 0)
      throw new FieldError(
        ['on', unknown],
        `unknown condition "${on[unknown]}"${didYouMean(on[unknown], WORDS)}`,
      );
    const conditions = on.flatMap((word) => GROUPS[word] ?? word);
    const backoff = wait('backoff', retry.backoff) ?? 25;
    return {
      retries: inRange(['retries'], retry.retries ?? 2, 0, 100),
      onConnect: conditions.includes('conn-failure'),
      failures: new Set(conditions.flatMap((word) => FAILURES[word] ?? [])),
      elsewhereOnly: retry.on === undefined,
      statuses: new Set(conditions.map(Number).filter((status) => status > 0)),
      grpcStatuses: new Set(
        conditions.map((word) => GRPC_CODES.indexOf(word)).filter((code) => code > 0),
      ),
      onFields: retry.onFields ? matches().anyField(['onFields'], retry.onFields) : null,
      onlyRequests: retry.onlyRequests
        ? matches().anyField(['onlyRequests'], retry.onlyRequests)
        : null,
      keepsPriority: retry.keepPriority === true,
      attemptsPerPriority: retry.attemptsPerPriority ?? 0,
      nonIdempotent: retry.nonIdempotent === true,
      perTryTimeout: timeout(['perTryTimeout'], retry.perTryTimeout, Infinity),
      backoff,
      maxBackoff: wait('maxBackoff', retry.maxBackoff) ?? 10 * backoff,
      reconnectDelay: wait('reconnectDelay', retry.reconnectDelay),
      stay: retry.stay ?? 0,
      budget:
        budget === undefined
          ? null
          : { share: (budget.percent ?? 20) / 100, perSecond: budget.perSecond ?? 10 },
      maxReplayBytes: inRange(['maxReplayBytes'], retry.maxReplayBytes ?? 65_536, 1, 1 << 24),
    };
  });
}

export const USUAL_RETRY = compileRetry({});
