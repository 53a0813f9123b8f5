// What rules can see of a stream and do to it, and what they compile to.
import type { Clock } from '../base/clock.js';
import type { Failure } from '../http/failure.js';
import type { RequestHead, ResponseHead } from '../http/message.js';
import type { Endpoint } from '../net/address.js';
import type { Sample } from './sample.js';

export type Variables = Map<string, Sample>;

/** The variables that outlive a stream. */
export interface SharedVariables {
  readonly process: Variables;
  /** By the client's socket. */
  readonly sessions: WeakMap<object, Variables>;
}

export interface RuleContext {
  readonly clock: Clock;
  readonly listener: { readonly name: string; readonly variables: SharedVariables };
  readonly cluster: { readonly name: string } | null;
  readonly attempt: { readonly number: number; readonly server: { readonly name: string } } | null;
  readonly socket: { readonly remote: Endpoint; readonly local: Endpoint };
  /** The socket's peer, unless a rule has said otherwise for this stream. */
  source: Endpoint;
  destination: Endpoint;
  readonly request: RequestHead | null;
  readonly response: ResponseHead | null;
  variables: Variables | null;
  /** A fetch or converter sets this when more payload could change what it gives. */
  wantsMore: boolean;
  /** `failure` says that this answer is a refusal. */
  respond(head: ResponseHead, body?: Buffer, failure?: Failure): void;
  /** Answers with the error page for this status, or an empty response if there is none. */
  respondWithPage(status: number): void;
  fail(failure: Failure): void;
}

/** What a rule can see. In `connection` there is no HTTP message. */
export type Phase = 'connection' | 'request' | 'response' | 'after-response';

export enum Outcome {
  /** Go on to the next rule. */
  Next,
  /** The rule set is over, and the stream goes on. */
  Allow,
  /** The stream has been answered or ended. */
  Stop,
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

/** The rules of a listener or a cluster. */
export interface RuleSets {
  readonly connection: Step;
  readonly session: Step;
  readonly requestContent: Step;
  readonly request: Step;
  readonly responseContent: Step;
  readonly response: Step;
  readonly afterResponse: Step;
  /** By status. Null sends nothing. */
  readonly pages: ReadonlyMap<number, Page | null>;
  readonly forwardedFor: AddressRule | undefined;
  readonly originalTo: AddressRule | undefined;
}
