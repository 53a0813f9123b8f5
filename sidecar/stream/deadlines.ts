// The limits on a whole stream, as against those on one side's silence. Most streams have none.
import { Timer, type TimerOwner } from '../base/clock.js';
import { Failure } from '../http/failure.js';
import type { RequestHead } from '../http/message.js';
import { isGrpc, readTimeout, writeTimeout } from './grpc.js';
import type { Transfer } from './transfer.js';

/** A route's limits, in milliseconds or Infinity. Those for gRPC are null where the general one holds. */
export interface RouteLimits {
  readonly response: number;
  readonly grpcResponse: number | null;
  readonly grpcResponseOffset: number;
  readonly stream: number;
  readonly grpcStream: number | null;
  readonly grpcStreamOffset: number;
  readonly request: number;
  /** Null where each side's own limit on silence holds. */
  readonly streamIdle: number | null;
  /** A client's grpc-timeout counts only through the limits for gRPC. */
  readonly ignoresCall: boolean;
  readonly announcesStream: boolean;
}

/** The details of the failures, by which each limit is known. */
export const PASSED = {
  call: 'grpc-timeout has passed',
  head: 'the request timeout has passed',
  response: 'the response timeout has passed',
  stream: 'the stream timeout has passed',
  request: 'the request did not end in time',
  idle: 'the stream was idle for too long',
  perTry: 'the per-try timeout has passed',
  attempt: "the server's stream has lasted too long",
};

/** A timer's deadline is a sum, which may fall this far short of the time that it was made from. */
const ROUNDING = 1e-3;

function isCall(request: RequestHead): boolean {
  if (request.method !== 'POST') return false;
  return (
    isGrpc(request) ||
    request.headers.get('content-type')?.startsWith('application/grpc-web') === true
  );
}

/** A grpc-timeout of zero asks for no limit here, and an offset never leaves less than nothing. */
function callResponseTimeout(request: RequestHead, most: number, offset: number): number {
  const asked = Math.ceil(readTimeout(request)) || Infinity;
  return Math.min(asked > offset ? asked - offset : asked, most);
}

function streamTimeout(request: RequestHead, limits: RouteLimits): number {
  if (limits.grpcStream === null) return limits.stream;
  const asked = readTimeout(request);
  if (asked === Infinity) return limits.stream;
  return Math.max(0, Math.min(Math.ceil(asked), limits.grpcStream) - limits.grpcStreamOffset);
}

/** Each limit is a time of the clock, or Infinity. One timer waits for the earliest. */
export class Deadlines implements TimerOwner {
  private readonly timer: Timer;
  private callAt = Infinity;
  private headAt = Infinity;
  private wholeAt = Infinity;
  private requestAt = Infinity;
  private responseAt = Infinity;
  private idleAt = Infinity;
  private idleTimeout: number | null = null;
  /** A gRPC server is told of the route's limits, and not only of the client's. */
  private tellsServer = false;
  /** It starts with the end of the request. */
  responseTimeout = Infinity;

  constructor(private readonly stream: Transfer) {
    this.timer = new Timer(stream.clock, this);
  }

  /** The client has said how long it will wait. */
  get limitsCall(): boolean {
    return this.callAt !== Infinity;
  }

  /** How long a server has for its response, from now on. */
  get responseLeft(): number {
    return Math.min(this.responseTimeout, this.responseAt - this.stream.clock.now);
  }

  limitCall(timeout: number): void {
    this.callAt = this.stream.clock.now + timeout;
    this.arm();
  }

  limitHead(timeout: number): void {
    this.headAt = this.stream.clock.now + timeout;
    this.arm();
  }

  limitByRoute(limits: RouteLimits, request: RequestHead): void {
    const { now } = this.stream.clock;
    const grpc = isCall(request);
    const whole = streamTimeout(request, limits);
    if (limits.ignoresCall) this.callAt = Infinity;
    if (grpc && limits.announcesStream) writeTimeout(request, whole);
    this.wholeAt = now + whole;
    if (limits.streamIdle !== null) this.watchSilence(limits.streamIdle);
    // An upgraded request has no end.
    if (request.upgrade === '') {
      const most = grpc ? limits.grpcResponse : null;
      this.tellsServer = most !== null;
      this.responseTimeout =
        most === null
          ? limits.response
          : callResponseTimeout(request, most, limits.grpcResponseOffset);
      if (request.bodyLength !== 0) this.requestAt = now + limits.request;
    }
    this.arm();
  }

  private watchSilence(timeout: number): void {
    this.idleTimeout = timeout;
    this.stream.downstream.setTimeout(Infinity);
    this.onActivity();
  }

  /** A head, payload or an end has come from either side. The timer finds the later time when it fires. */
  onActivity(): void {
    if (this.idleTimeout !== null) this.idleAt = this.stream.clock.now + this.idleTimeout;
  }

  /** Another route is to be chosen, which brings limits of its own. */
  forgetRoute(): void {
    this.headAt = this.wholeAt = this.requestAt = this.idleAt = Infinity;
    this.responseTimeout = this.responseAt = Infinity;
    this.tellsServer = false;
    if (this.idleTimeout !== null)
      this.stream.downstream.setTimeout(this.stream.timeout('client') as number);
    this.idleTimeout = null;
  }

  /** The whole request is ready for a server. Only the first call counts. */
  onRequestEnd(): void {
    this.requestAt = Infinity;
    if (this.responseAt !== Infinity || this.responseTimeout === Infinity) return;
    this.responseAt = this.stream.clock.now + this.responseTimeout;
    this.arm();
  }

  /** Tells the server how much of the call's time is left. `perTry` is the limit on this attempt. */
  passOn(request: RequestHead, perTry: number): void {
    const left = this.callAt - this.stream.clock.now;
    const told = this.tellsServer ? Math.min(left, this.responseLeft, perTry) : left;
    if (told !== Infinity) writeTimeout(request, Math.max(1, told + ROUNDING));
  }

  onHead(): void {
    this.headAt = this.requestAt = Infinity;
    this.onActivity();
  }

  /** The server has done its part, however long the client takes to read it. */
  onResponseEnd(): void {
    this.responseTimeout = this.responseAt = Infinity;
  }

  cancel(): void {
    // What is left of the response may still wait for a client that does not read.
    if (this.idleTimeout !== null) this.stream.downstream.setTimeout(this.idleTimeout);
    this.idleTimeout = null;
    this.timer.cancel();
  }

  onTimer(): void {
    const failure = this.failureAt(this.stream.clock.now);
    if (failure === null) this.arm();
    else this.stream.fail(failure);
  }

  private get earliest(): number {
    const { callAt, headAt, wholeAt, requestAt, responseAt, idleAt } = this;
    return Math.min(callAt, headAt, wholeAt, requestAt, responseAt, idleAt);
  }

  private arm(): void {
    this.timer.start(this.earliest - this.stream.clock.now);
  }

  /** Of the earliest limit, if that has passed. */
  private failureAt(now: number): Failure | null {
    const { earliest, callAt, headAt, wholeAt, requestAt, responseAt } = this;
    if (earliest > now + ROUNDING) return null;
    if (earliest === callAt) return new Failure('deadline_exceeded', PASSED.call);
    if (earliest === headAt) return new Failure('deadline_exceeded', PASSED.head);
    if (earliest === wholeAt) return new Failure('deadline_exceeded', PASSED.stream);
    if (earliest === requestAt) return new Failure('client_timeout', PASSED.request);
    if (earliest === responseAt) return new Failure('deadline_exceeded', PASSED.response);
    return new Failure(this.stream.awaitsClient ? 'client_timeout' : 'server_timeout', PASSED.idle);
  }
}
