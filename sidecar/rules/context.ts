// What rules can see of a stream and do to it, and what they compile to.
import type { Clock } from '../base/clock.js';
import type { Failure } from '../http/failure.js';
import type { Headers } from '../http/headers.js';
import type { RequestHead, ResponseHead } from '../http/message.js';
import type { Applet } from '../http/mux.js';
import type { PassedHello, Session } from '../http/session.js';
import type { NameTest } from '../http/spellings.js';
import type { Protocol } from '../model/generated/types.js';
import type { Need } from '../model/resource.js';
import type { Endpoint } from '../net/address.js';
import type { Lookalikes } from './lookalikes.js';
import type { Observer } from './observer.js';
import type { Slot } from './slot.js';
import type { Call } from './syntax.js';
import type { Tracker } from './tables/tracker.js';
import type {
  AttemptView,
  ClusterView,
  ListenerView,
  MuxView,
  ServerView,
  Variables,
} from './views.js';

export type Direction = 'request' | 'response';
export type TimeoutName = 'client' | 'connect' | 'server' | 'tunnel' | 'tarpit' | 'queue';

/** The start of a message's payload, or of a TCP session's, that is still held by the proxy. */
export interface Payload {
  /** Borrowed: whoever keeps them copies them. */
  readonly bytes: Buffer;
  /** No more will be added: the sender has ended, or the buffer is full. */
  readonly complete: boolean;
  readonly trailers?: Headers | null;
}

export type CaptureLengths = Readonly<Record<Direction, readonly number[]>>;

export interface Queued {
  readonly since: number;
  /** -1 while it waits. */
  until: number;
  /** How many were ahead of it in its server's queue, and in its cluster's. */
  readonly atServer: number;
  readonly atCluster: number;
}

export interface RulePlace {
  /** The file, or the resource and field for a rule that was pushed. */
  readonly file: string;
  readonly line: number;
}

/** A rule set that a stream's request or response goes through. */
export type RuleSetName =
  'tcpRequestContent' | 'httpRequest' | 'tcpResponseContent' | 'httpResponse';

/**
 * Is called before each rule set that is configured, and again whenever that set is resumed.
 * It may hold the set back by `Outcome.Wait`, as an action does.
 */
export type BeforeRules = (set: RuleSetName, ofListener: boolean) => Outcome;

/** What rules have left on one stream. The fields are the core's; a feature or an extension has a `Slot`. */
export class RuleState {
  variables: Variables | null = null;
  /** By slot. */
  captures: Record<Direction, (string | undefined)[]> | null = null;
  uniqueId: string | undefined = undefined;
  /** The last rule that ended a rule set. */
  lastRule: RulePlace | null = null;
  /** The rule that is acting. It becomes the last rule if it ends the stream. */
  running: RulePlace | null = null;
  /** From `set-timeout`. */
  timeouts: Partial<Record<TimeoutName, number>> | null = null;
  /** From `set-log-level`: a syslog level's name, or "silent". */
  logLevel: string | null = null;
  /** The WWW-Authenticate value for the error page that is on its way. */
  challenge: string | null = null;
  /** The stream's place in a queue: the lower class goes first, and the offset is added to its time of arrival. */
  priorityClass = 0;
  priorityOffset = 0;
  /** From `set-retries` and `disable-l7-retry`. */
  retries: number | null = null;
  retriesSentRequest = true;
  /** Filters add these as they join the stream. */
  beforeRules: BeforeRules[] | null = null;
  /** For packets to the server. */
  serverMarks: { mark?: number; tos?: number } | null = null;
  /** The fields of a 103 that `early-hint` rules are building. */
  hints: string[] | null = null;
  /** The bytes from and to the client that tracked entries have been told of. */
  countedIn = 0;
  countedOut = 0;
  /** From `use-service`: starts what answers, once every filter has let the request pass. */
  applet: (() => Applet) | null = null;
  /** What a log calls the service that has answered. */
  service: string | null = null;
  /** From the rules that edit the request's fields. */
  lookalikes: Lookalikes | null = null;
  /** From `strict-mode`. */
  strictRewrites = true;
  /** The rule that waits, and until when; -1 if none does. */
  waits = false;
  waitingRule: RulePlace | null = null;
  resumeAt = 0;
  deadline = -1;
  private slots: unknown[] | null = null;
  private endCallbacks: (() => void)[] | null = null;

  get<T>(slot: Slot<T>): T | undefined {
    return this.slots?.[slot.index] as T | undefined;
  }

  /** Returns the value. */
  set<T>(slot: Slot<T>, value: T): T {
    this.slots ??= [];
    this.slots[slot.index] = value;
    return value;
  }

  /** The callback runs once, when the stream is over, after the filters' end hooks. */
  onEnd(callback: () => void): void {
    this.endCallbacks ??= [];
    this.endCallbacks.push(callback);
  }

  end(): void {
    const callbacks = this.endCallbacks;
    if (callbacks === null) return;
    this.endCallbacks = null;
    for (const callback of callbacks) callback();
  }
}

export interface RuleContext {
  readonly clock: Clock;
  /** Counts the engine's streams, from 0. */
  readonly id: number;
  readonly listener: ListenerView;
  readonly session: Session;
  readonly cluster: ClusterView | null;
  readonly attempt: AttemptView | null;
  readonly downstream?: MuxView;
  readonly mode: 'http' | 'tcp';
  /** The session's, unless a rule has said otherwise for this stream. */
  source: Endpoint;
  destination: Endpoint;
  readonly request: RequestHead | null;
  readonly response: ResponseHead | null;
  readonly failure: Failure | null;
  /** The response is the proxy's, not a server's. */
  readonly ownResponse: boolean;
  /** The clock's time at the request's first byte, and when its head was whole. */
  readonly startedAt: number;
  readonly openedAt: number;
  /** Null if it has not been queued. */
  readonly queued: Queued | null;
  readonly bytesReceived: number;
  readonly bytesSent: number;
  /** Only while a cluster chooses a server for a line of a log. */
  logLine?: string;
  /** The entries that it tracks, and then those that its connection does. */
  trackers: Tracker | null;
  readonly observer: Observer | null;
  /** It is only being explained, and must change nothing outside itself. */
  readonly dry: boolean;
  /** Made at its first use. */
  readonly state: RuleState;
  /** A fetch or converter sets this when more payload could change what it gives. */
  wantsMore: boolean;
  /** True only while content rules run, and their time to inspect has not run out. */
  mayWait: boolean;
  readonly uniqueId: string | undefined;
  /** The grpc-status that the client has been given, or -1. */
  readonly grpcStatus: number;
  /** The most bytes of each of the listener's capture slots. */
  readonly captureLengths: CaptureLengths | undefined;
  /** The request line as it came, before any rule rewrote it. */
  readonly originalMethod: string;
  readonly originalTarget: string;
  /** When an open TCP session is judged again, this stands for the payload that has gone. */
  readonly recalledHello?: PassedHello | null;
  payload(direction: Direction): Payload;
  /** From the rules of that message: its trailers are not sent on. */
  dropTrailers?(direction: Direction): void;
  /** The request's trailers of these names are not sent on, whether they have come or are yet to. */
  withholdTrailers?(isWithheld: NameTest): void;
  /** The proxy writes this field, so the client's other spellings of it and its trailers are dropped. */
  vouchFor?(name: string): void;
  /** From response rules in TCP: the client gets what the server has sent so far, and no more. */
  closeServer?(): void;
  /** Runs the rule that waits now, without waiting for its deadline. */
  wake(): void;
  /** The one in force, in milliseconds or Infinity; undefined until a cluster gives it. */
  timeout(name: TimeoutName): number | undefined;
  setTimeout(name: TimeoutName, milliseconds: number): void;
  /** Ends a TCP session, and has its connection served as HTTP. */
  switchToHttp(protocol: Protocol | undefined): void;
  sendInterim(head: ResponseHead): void;
  /** Sends the 103 that rules have built. */
  sendHints(): void;
  /** `failure` says that this answer is a refusal. */
  respond(head: ResponseHead, body?: Buffer, failure?: Failure): void;
  /** Answers with the error page for this status, or with the standard one. */
  respondWithPage(status: number): void;
  fail(failure: Failure): void;
}

/**
 * What a rule can see. In `connection` there is nothing but the socket. `content` and
 * `response-content` have a TCP session's payload, and perhaps no HTTP message. `process` has no stream.
 */
export type Phase =
  | 'process'
  | 'connection'
  | 'content'
  | 'response-content'
  | 'request'
  | 'response'
  | 'after-response';

/** Where an expression stands. */
export interface Site {
  readonly phase: Phase;
  /** It comes from the sidecar's own files or CLI, not from a control plane. */
  readonly local: boolean;
  /** Its resource has `haproxy_rules`. */
  readonly asHaproxy?: boolean;
  /** HAProxy never quotes a sample in a message's head, and percent-encodes its control characters. */
  readonly encodesSamples?: boolean;
  /** Tells the operator of something that is accepted, and is unlikely to be meant. */
  readonly warn?: (message: string) => void;
  /** The listener or cluster that it belongs to, whose name is that of its usual table. */
  readonly owner?: string;
  /** The name of the fetch or converter that is being compiled, as the expression has it. */
  readonly keyword?: string;
  /** Compiles a named ACL of its listener or cluster. */
  readonly acl?: (name: string) => Condition;
  /** Is told of each fetch and converter that is compiled here. */
  readonly onCall?: (call: Call) => void;
  /** Says that it uses another resource. */
  need(need: Omit<Need, 'field'>): void;
}

export enum Outcome {
  /** Go on to the next rule. */
  Next,
  /** The rule set is over, and the stream goes on. */
  Allow,
  /** The stream has been answered or ended. */
  Stop,
  /** Run this rule again when there is more payload, or at `state.deadline`. */
  Wait,
}

/** A negative number skips that many of the rules that follow. */
export type Step = (context: RuleContext) => Outcome | number;
export type Condition = (context: RuleContext) => boolean;

export type Page = (context: RuleContext, failure?: Failure) => void;

export interface AddressRule {
  readonly name: string | undefined;
  readonly ifNone: boolean;
  isExcepted(address: string): boolean;
}

/** Those of a listener's rules that can judge an open connection again. They leave no trace. */
export interface StandingRules {
  readonly connection: Step;
  readonly session: Step;
  readonly content: Step;
  /** In place of `content`, for a session whose hello is remembered. */
  readonly contentByHello: Step;
  /** They leave the connection with the addresses that the whole rules would. */
  readonly addressesKnown: boolean;
}

/** The rules of a listener or a cluster. */
export interface RuleSets {
  readonly connection: Step;
  readonly session: Step;
  readonly standing: StandingRules;
  /** The sets that a message goes through, in order. */
  readonly request: readonly Step[];
  readonly response: readonly Step[];
  readonly afterResponse: Step;
  /** By status. Null sends nothing. */
  readonly pages: ReadonlyMap<number, Page | null>;
  readonly forwardedFor: AddressRule | undefined;
  readonly originalTo: AddressRule | undefined;
  /** Last changes to the request, after every rule. */
  readonly finishRequest: readonly ((context: RuleContext) => void)[];
  readonly captureLengths: CaptureLengths;
  readonly makeUniqueId: ((context: RuleContext) => string) | null;
  readonly chooseServer: ((context: RuleContext) => ServerView | null) | null;
}
