// What is known of a stream, and what rules have set on it, apart from how its messages move.
import type { Clock } from '../base/clock.js';
import type { Failure } from '../http/failure.js';
import type { Headers } from '../http/headers.js';
import type { RequestHead, ResponseHead } from '../http/message.js';
import type { Session } from '../http/session.js';
import { inAnySpelling, removeLookalikes, type NameTest } from '../http/spellings.js';
import type { Protocol } from '../model/generated/types.js';
import type { Endpoint } from '../net/address.js';
import {
  RuleState,
  type CaptureLengths,
  type Direction,
  type Payload,
  type Queued,
  type RuleContext,
  type TimeoutName,
} from '../rules/context.js';
import type { Tracker } from '../rules/tables/tracker.js';
import type { Observer } from '../rules/observer.js';
import type { Cluster } from '../upstream/cluster.js';
import type { RetrySettings } from '../upstream/retry.js';
import type { Server } from '../upstream/server.js';
import type { ServerAttempt } from './attempt.js';
import { isClientCertField } from './client-cert.js';
import type { Listener, ListenerSettings } from './listener.js';
import type { Meter } from './meter.js';
import type { ReplyStyle } from './replies.js';
import type { Route, Share } from './routing/router.js';

export abstract class Exchange implements RuleContext {
  readonly clock: Clock;
  readonly id: number;
  readonly settings: ListenerSettings;
  readonly openedAt: number;
  readonly originalMethod: string;
  readonly originalTarget: string;
  response: ResponseHead | null = null;
  route: Route | null = null;
  /** Which of the route's clusters it has drawn. */
  share: Share | null = null;
  /** What its route has made for a cluster to hash, or ''. */
  hashKey = '';
  /** A filter may set it, to word the proxy's own responses. */
  replyStyle: ReplyStyle | null = null;
  cluster: Cluster | null = null;
  attempt: ServerAttempt | null = null;
  failure: Failure | null = null;
  source: Endpoint;
  ownResponse = false;
  grpcStatus = -1;
  /** Bytes of payload from and to the client so far, without heads or framing. */
  payloadReceived = 0;
  payloadSent = 0;
  /** The response's, once they have been sent. */
  responseTrailers: Headers | null = null;
  /** Why a retry that the policy called for was not made: its count was reached, or the cluster's budget. */
  retryRefusal: 'count' | 'budget' | null = null;
  /** In place of the route's policy, where the request has asked for its own. */
  ownRetry: RetrySettings | null = null;
  queued: Queued | null = null;
  /** The server that a cookie or a table says this client belongs on. */
  preferred: Server | null = null;
  trackers: Tracker | null;
  observer: Observer | null = null;
  meter: Meter | null = null;
  wantsMore = false;
  mayWait = false;
  /** Null until a rule runs. */
  ruleState: RuleState | null = null;
  /** From `set-dst`. */
  givenDestination: Endpoint | null = null;
  /** The request's, once they have come. Filters may still have its head by then. */
  private trailers: Headers | null = null;
  private withheldTrailers: NameTest[] | null = null;

  constructor(
    readonly listener: Listener,
    readonly session: Session,
    readonly request: RequestHead | null,
    readonly mode: 'http' | 'tcp',
    readonly startedAt: number,
  ) {
    this.clock = session.socket.driver.clock;
    this.id = listener.shared.streams;
    this.openedAt = this.clock.now;
    this.settings = listener.settings;
    this.source = session.source;
    this.trackers = session.trackers as Tracker | null;
    this.originalMethod = request === null ? '' : request.method;
    this.originalTarget = request === null ? '' : request.uri;
  }

  abstract get bytesReceived(): number;
  abstract get bytesSent(): number;
  abstract payload(direction: Direction): Payload;
  abstract sendInterim(head: ResponseHead): void;
  abstract switchToHttp(protocol: Protocol | undefined): void;
  abstract sendHints(): void;
  abstract respond(head: ResponseHead, body?: Buffer, failure?: Failure): void;
  abstract respondWithPage(status: number): void;
  abstract fail(failure: Failure): void;

  /** Only in a stream can a rule wait. */
  wake(): void {}

  get dry(): boolean {
    return false;
  }

  get state(): RuleState {
    return (this.ruleState ??= new RuleState());
  }

  get destination(): Endpoint {
    return this.givenDestination ?? this.session.destination;
  }

  set destination(endpoint: Endpoint) {
    this.givenDestination = endpoint;
  }

  get captureLengths(): CaptureLengths | undefined {
    return this.settings.rules?.captureLengths;
  }

  get uniqueId(): string | undefined {
    const make = this.settings.rules?.makeUniqueId;
    if (make && this.state.uniqueId === undefined) {
      // The format may itself ask for the identifier.
      this.state.uniqueId = '';
      this.state.uniqueId = make(this);
    }
    return this.ruleState?.uniqueId;
  }

  withholdTrailers(isWithheld: NameTest): void {
    if (this.trailers !== null) this.trailers.removeIf(isWithheld);
    else (this.withheldTrailers ??= []).push(isWithheld);
  }

  vouchFor(name: string): void {
    if (this.request === null) return;
    removeLookalikes(this.request.headers, name);
    this.withholdTrailers(inAnySpelling(name));
  }

  /** Some servers add trailers to the header fields, so none may pose as one that the proxy writes. */
  protected screenTrailers(trailers: Headers): void {
    this.trailers = trailers;
    if (this.settings.clientCertHeader !== 'keep') trailers.removeIf(isClientCertField);
    for (const isWithheld of this.withheldTrailers ?? []) trailers.removeIf(isWithheld);
  }

  /** The stream is being ended: by a rule, if one is acting. */
  protected blameRule(): void {
    const state = this.ruleState;
    if (state?.running) state.lastRule = state.running;
  }

  timeout(name: TimeoutName): number | undefined {
    const own = this.ruleState?.timeouts?.[name];
    if (own !== undefined) return own;
    const cluster = this.cluster?.settings;
    switch (name) {
      case 'server':
        return this.route?.timeouts?.idle ?? cluster?.serverTimeout;
      case 'connect':
        return cluster?.connectTimeout;
      case 'queue':
        return cluster?.queue.timeout ?? cluster?.connectTimeout;
      case 'tunnel':
        return this.route?.timeouts?.idle ?? cluster?.tunnelTimeout;
      case 'client':
        return this.settings.clientTimeout;
      case 'tarpit':
        return (cluster ?? this.settings).tarpitTimeout;
    }
  }

  setTimeout(name: TimeoutName, milliseconds: number): void {
    (this.state.timeouts ??= {})[name] = milliseconds;
  }
}
