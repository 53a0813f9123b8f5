// Which failed attempts may be followed by another, and the budget that bounds them.
import type { FailureKind } from '../http/failure.js';
import type { RequestHead, ResponseHead } from '../http/message.js';
import type { AskedWait } from './retry-after.js';

export const MAX_RETRIES = 100;

export interface RetrySettings {
  readonly retries: number;
  readonly onConnect: boolean;
  /** After the request has been sent. */
  readonly failures: ReadonlySet<FailureKind>;
  /** Those are retried only while there is a server that the stream has not tried. */
  readonly elsewhereOnly: boolean;
  readonly statuses: ReadonlySet<number>;
  readonly grpcStatuses: ReadonlySet<number>;
  readonly onFields: ((response: ResponseHead) => boolean) | null;
  readonly unlessFields: ((response: ResponseHead) => boolean) | null;
  /** What a request may ask to have retried. If a flag is set, `onFields` has that list already. */
  readonly listed: {
    readonly statuses: ReadonlySet<number>;
    readonly fields: ((response: ResponseHead) => boolean) | null;
    readonly onStatuses: boolean;
    readonly onFields: boolean;
  };
  readonly anyGrpcStatus: boolean;
  readonly onlyRequests: ((request: RequestHead) => boolean) | null;
  /** A retry keeps away from a server that has all the labels of any of these lists. */
  readonly avoided: readonly (readonly string[])[];
  readonly keepsPriority: boolean;
  /** 0 if retries do not leave a priority by count. */
  readonly attemptsPerPriority: number;
  readonly nonIdempotent: boolean;
  readonly perTryTimeout: number;
  readonly perTryIdleTimeout: number;
  /** In place of the pool's `maxStreamAge`. Only a request sets it. */
  readonly maxAttemptAge: number | null;
  readonly askedWait: AskedWait | null;
  /** The share of the back-off that chance may take off. */
  readonly jitter: number;
  readonly backoff: number;
  readonly maxBackoff: number;
  readonly reconnectDelay: number | null;
  readonly stay: number;
  /** Null leaves it to `stay`. */
  readonly redispatch: number | null;
  readonly pinsForced: boolean;
  readonly replays: boolean;
  readonly budget: { readonly share: number; readonly perSecond: number } | null;
  readonly maxReplayBytes: number;
  readonly maxHttp1ReplayBytes: number;
}

/** `count` is 1 before the first retry. */
export function backoffOf({ backoff, maxBackoff, jitter }: RetrySettings, count: number): number {
  return Math.min(backoff * 2 ** (count - 1), maxBackoff) * (1 - Math.random() * jitter);
}

const WINDOW_SECONDS = 10;

/** It reads a cluster's count of streams, and so costs a stream nothing until one is retried. */
export class RetryBudget {
  /** For each recent second that had a retry: how many there were, and the count of streams before it. */
  private readonly seconds: { second: number; retries: number; streams: number }[] = [];

  /** `rate` is the streams of the last second, which stands in for a past that was not watched. */
  take(
    { share, perSecond }: NonNullable<RetrySettings['budget']>,
    now: number,
    streams: number,
    rate: number,
  ): boolean {
    const { seconds } = this;
    const second = Math.floor(now / 1000);
    while (seconds.length > 0 && seconds[0].second <= second - WINDOW_SECONDS) seconds.shift();
    if (seconds.at(-1)?.second !== second)
      seconds.push({ second, retries: 0, streams: streams - rate });
    const spent = seconds.reduce((sum, { retries }) => sum + retries, 0);
    if (spent + 1 > (streams - seconds[0].streams) * share + perSecond * WINDOW_SECONDS)
      return false;
    seconds[seconds.length - 1].retries++;
    return true;
  }
}
