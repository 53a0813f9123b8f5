// Turns a Retry into its settings.
import { loadPart } from '../../base/load.js';
import { didYouMean } from '../../base/suggest.js';
import type { FailureKind } from '../../http/failure.js';
import type { AskedWait, FieldMatch, Retry } from '../../model/generated/types.js';
import { FieldError, within, type FieldPath } from '../../model/resource.js';
import { MAX_RETRIES, type RetrySettings } from '../../upstream/retry.js';
import { headerName, inRange, optionalTimeout, timeout } from './fields.js';

const MAX_REPLAY_BYTES = 1 << 24;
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

function anyOf(field: FieldPath, specs: FieldMatch[] | undefined): RetrySettings['onFields'] {
  return specs ? matches().anyField(field, specs) : null;
}

function compileResponseTests(retry: Retry): Pick<RetrySettings, 'onFields' | 'listed'> {
  const own = anyOf(['onFields'], retry.onFields);
  const { onStatuses = false, onFields = false } = retry.listed ?? {};
  const statuses = new Set(retry.listed?.statuses);
  const fields = anyOf(['listed', 'fields'], retry.listed?.fields);
  const listed = { statuses, fields, onStatuses, onFields };
  if (!onStatuses && !onFields) return { listed, onFields: own };
  return {
    listed,
    onFields: (head) =>
      (onStatuses && statuses.has(head.status)) ||
      (onFields && fields?.(head) === true) ||
      own?.(head) === true,
  };
}

function compileAskedWait({ fields = [], longest }: AskedWait): RetrySettings['askedWait'] {
  return {
    fields: fields.map(({ name = '', timestamp = false }, index) => ({
      name: headerName(['askedWait', 'fields', index, 'name'], name),
      isTime: timestamp,
    })),
    longest: timeout(['askedWait', 'longest'], longest, 300_000),
  };
}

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
    const { maxReplayBytes = 65_536, maxHttp1ReplayBytes = maxReplayBytes } = retry;
    return {
      retries: inRange(['retries'], retry.retries ?? 2, 0, MAX_RETRIES),
      onConnect: conditions.includes('conn-failure'),
      failures: new Set(conditions.flatMap((word) => FAILURES[word] ?? [])),
      elsewhereOnly: retry.on === undefined,
      statuses: new Set(conditions.map(Number).filter((status) => status > 0)),
      grpcStatuses: new Set(
        conditions.map((word) => GRPC_CODES.indexOf(word)).filter((code) => code > 0),
      ),
      ...compileResponseTests(retry),
      unlessFields: anyOf(['unlessFields'], retry.unlessFields),
      anyGrpcStatus: retry.anyGrpcStatus === true,
      onlyRequests: retry.onlyRequests
        ? matches().anyField(['onlyRequests'], retry.onlyRequests)
        : null,
      avoided: (retry.avoid ?? []).flatMap(({ labels }) => (labels ? [labels] : [])),
      keepsPriority: retry.keepPriority === true,
      attemptsPerPriority: retry.attemptsPerPriority ?? 0,
      nonIdempotent: retry.nonIdempotent === true,
      perTryTimeout: timeout(['perTryTimeout'], retry.perTryTimeout, Infinity),
      perTryIdleTimeout: timeout(['perTryIdleTimeout'], retry.perTryIdleTimeout, Infinity),
      maxAttemptAge: null,
      askedWait: retry.askedWait ? compileAskedWait(retry.askedWait) : null,
      jitter: retry.fullJitter ? 1 : 0.5,
      backoff,
      maxBackoff: wait('maxBackoff', retry.maxBackoff) ?? 10 * backoff,
      reconnectDelay: wait('reconnectDelay', retry.reconnectDelay),
      stay: retry.stay ?? 0,
      redispatch: retry.redispatch ?? null,
      pinsForced: retry.pinForced === true,
      replays: retry.noReplay !== true,
      budget:
        budget === undefined
          ? null
          : { share: (budget.percent ?? 20) / 100, perSecond: budget.perSecond ?? 10 },
      maxReplayBytes: inRange(['maxReplayBytes'], maxReplayBytes, 1, MAX_REPLAY_BYTES),
      maxHttp1ReplayBytes: inRange(
        ['maxHttp1ReplayBytes'],
        maxHttp1ReplayBytes,
        1,
        MAX_REPLAY_BYTES,
      ),
    };
  });
}

export const USUAL_RETRY = compileRetry({});
