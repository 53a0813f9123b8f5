// The one interface through which anything takes part in a stream.
import type { Clock } from '../base/clock.js';
import type { SeriesTable } from '../base/series.js';
import type { Failure } from '../http/failure.js';
import type { RequestHead, ResponseHead } from '../http/message.js';
import type { BodySink } from '../http/mux.js';
import type { Session } from '../http/session.js';
import type { Endpoint } from '../net/address.js';
import type { Socket } from '../net/socket.js';
import type { RuleContext } from '../rules/context.js';

/**
 * A configured filter. One object serves every stream; `attach` makes the part that has state.
 *
 * The engine's filters come first, then the listener's, then the cluster's once one is chosen.
 * Request hooks run in that order, and response and end hooks in the reverse. A hook that throws
 * fails its own stream with 500, and no other.
 */
export interface Filter {
  readonly name: string;
  /** Counts of what it has done, by a word of its own, for pillion_filter_events_total. */
  readonly events?: Readonly<Record<string, number>>;
  /** For now its `attach` gives null for every stream. */
  readonly dormant?: boolean;
  /** A dry run may call its `attach` and `onRequest`, which must then change nothing but the stream, and wait for nothing. */
  readonly explains?: boolean;
  /** In a dry run, the configured filter that this one stands for. */
  readonly original?: Filter;
  /**
   * Runs once for each stream, before any of this filter's hooks. Null keeps the filter out of this
   * stream, at no further cost. A filter with no state may return the same object every time.
   */
  attach(stream: FilterStream): FilterHooks | null;
  /** A connection of its listener or cluster has finished its TLS handshake. Nothing has been read or written on it. */
  onSecure?(socket: Socket): void;
  /** For a listener's filter: a connection has passed its handshakes and the session rules. False resets it. */
  admits?(listener: FilterStream['listener'], session: Session): boolean;
  /** For a listener's filter: a connection has ended that had no stream. */
  onUnserved?(listener: FilterStream['listener'], session: Session): void;
  /** For a listener's filter: the metrics are about to be read. */
  onScrape?(series: SeriesTable): void;
  /**
   * For a listener's filter, after an update: why it would refuse an open connection, or null if it would not.
   * `isTcp` tells a TCP session from a connection whose requests will each come by `attach`.
   */
  review?(connection: RuleContext, isTcp: boolean): string | null;
}

/** What a hook wants next. It is ignored if the hook has answered or failed the stream. */
export enum Verdict {
  /** Go on to the next filter. */
  Continue,
  /** Hold the message, and the sender with it, until `stream.resume()`. */
  Pause,
}

export interface FilterHooks {
  /** The request head has arrived, or a TCP session has begun. The head may be edited. */
  onRequest?(stream: FilterStream): Verdict;
  /** A server has been chosen. Runs for each attempt, before the head is serialised for it. */
  onAttempt?(stream: FilterStream, attempt: Attempt): void;
  /** That attempt has its connection, and nothing has been sent on it yet. */
  onConnect?(stream: FilterStream, attempt: Attempt): void;
  /** That attempt is over: its response has ended, or `attempt.failure` says why not. */
  onAttemptEnd?(stream: FilterStream, attempt: Attempt): void;
  /** A server's final response head has arrived, or a TCP session is connected. The head may be edited. */
  onResponse?(stream: FilterStream): Verdict;
  /** A final head is about to go to the client, be it a server's or the proxy's own. */
  onSend?(stream: FilterStream): void;
  /** The stream is over. Runs exactly once for an attached filter, on every path. */
  onEnd?(stream: FilterStream): void;
}

/** Given where the payload goes next, returns where it should go first. */
export type BodyTransform = (next: BodySink) => BodySink;

/** One try at getting the request to a server. Times are the clock's, or -1 until they happen. */
export interface Attempt {
  /** 1 for the first. */
  readonly number: number;
  readonly server: { readonly name: string; readonly address: string };
  /** It uses a connection that has served a request before. */
  readonly reused: boolean;
  readonly startedAt: number;
  readonly connectedAt: number;
  /** When the final response head arrived. */
  readonly respondedAt: number;
  /** The status that the server gave, or 0. */
  readonly status: number;
  readonly failure: Failure | null;
}

export interface TraceIds {
  readonly traceId: string;
  readonly spanId: string;
}

/** One request and its response, or one TCP session, as filters see it. */
export interface FilterStream {
  readonly clock: Clock;
  readonly listener: { readonly name: string };
  /** The client's address, and the one that it connected to. */
  readonly source: Endpoint;
  readonly destination: Endpoint;
  /** Null in a TCP session, and for a request so malformed that it has no head. */
  readonly request: RequestHead | null;
  /** Null until there is a final response. */
  readonly response: ResponseHead | null;
  readonly mode: 'http' | 'tcp';
  /** Null until routing, and when the default cluster was taken. `pattern` is its path condition. */
  readonly route: {
    readonly name: string;
    readonly pattern: string;
    readonly origin: string;
  } | null;
  readonly cluster: {
    readonly name: string;
    readonly settings: { readonly origin: string };
  } | null;
  /** The latest attempt. */
  readonly attempt: Attempt | null;
  readonly failure: Failure | null;
  /** The clock's time at the request's first byte. */
  readonly startedAt: number;
  /** Bytes from and to the client so far, heads and framing included. */
  readonly bytesReceived: number;
  readonly bytesSent: number;
  /** It is a gRPC call, and the grpc-status that its client has been given, or -1. */
  readonly grpc: boolean;
  readonly grpcStatus: number;
  /** Set by the tracing filter, for logs to refer to. */
  trace: TraceIds | null;

  /** It is only being explained. */
  readonly dry: boolean;

  /** Runs work that was left for later as if it were one of this filter's hooks; not at all once the stream is over. */
  guard(work: () => void): void;
  /** Goes on after `Verdict.Pause`. Harmless if the stream has ended meanwhile. */
  resume(): void;
  /** Answers in place of any server. Only until the final head has been sent. */
  respond(head: ResponseHead, body?: Buffer): void;
  /** From `onRequest`, or its pause: answers as a server would, so that the filters before this one see the response. */
  answer(head: ResponseHead, body: Buffer): void;
  /** Ends the stream with the failure's response, or by aborting it if a head has been sent. */
  fail(failure: Failure): void;
  /**
   * Opts in to the payload of this message; call it from `onRequest` or `onResponse`. A transform
   * that changes the size must set the head's `bodyLength`.
   */
  transformRequestBody(transform: BodyTransform): void;
  transformResponseBody(transform: BodyTransform): void;
  /**
   * Stops that message's sender until each hold has had its release. What has been read already still comes. A
   * transform may pass payload on later than it got it, and then must copy it, and hold while it has much.
   */
  holdPayload(direction: 'request' | 'response'): void;
  releasePayload(direction: 'request' | 'response'): void;
}
