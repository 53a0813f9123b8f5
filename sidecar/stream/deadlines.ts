// The limits on a whole stream, as against those on one attempt or on silence. Most streams have none.
import { Timer } from '../base/clock.js';
import { Failure } from '../http/failure.js';
import type { RequestHead } from '../http/message.js';
import type { Exchange } from './exchange.js';
import { isGrpc, readTimeout, writeTimeout } from './grpc.js';

/** A route's limits, in milliseconds or Infinity. Those for gRPC are null where the general one holds. */
export interface RouteLimits {
  readonly response: number;
  readonly grpcResponse: number | null;
  readonly stream: number;
  readonly grpcStream: number | null;
  readonly request: number;
}

/** The details of the failures, by which each limit is known. */
export const PASSED = {
  call: 'grpc-timeout has passed',
  head: 'the request timeout has passed',
  response: 'the response timeout has passed',
  stream: 'the stream timeout has passed',
  request: 'the request did not end in time',
};

export class Deadlines {
  private call: Timer | null = null;
  private head: Timer | null = null;
  private whole: Timer | null = null;
  private request: Timer | null = null;
  private response: Timer | null = null;
  /** It starts with the end of the request. */
  private responseTimeout = Infinity;
  /** A gRPC server is told of the route's limits, and not only of the client's. */
  private tellsServer = false;

  constructor(private readonly stream: Exchange) {}

  /** The client has said how long it will wait. */
  get limitsCall(): boolean {
    return this.call !== null;
  }

  /** How long a server has for its response, from now on. */
  get responseLeft(): number {
    const { now } = this.stream.clock;
    const left = this.response === null ? this.responseTimeout : this.response.deadline - now;
    return this.tellsServer && this.call !== null ? Math.min(left, this.call.deadline - now) : left;
  }

  limitCall(timeout: number): void {
    this.call = this.failAfter(timeout, new Failure('deadline_exceeded', PASSED.call));
  }

  limitHead(timeout: number): void {
    this.head = this.failAfter(timeout, new Failure('deadline_exceeded', PASSED.head));
  }

  limitByRoute(limits: RouteLimits, request: RequestHead): void {
    const grpc =
      isGrpc(request) ||
      request.headers.get('content-type')?.startsWith('application/grpc-web') === true;
    const asked = grpc && readTimeout(request) !== Infinity;
    const whole = (asked ? limits.grpcStream : null) ?? limits.stream;
    if (whole !== Infinity)
      this.whole = this.failAfter(whole, new Failure('deadline_exceeded', PASSED.stream));
    // An upgraded request has no end.
    if (request.upgrade !== '') return;
    this.tellsServer = grpc && limits.grpcResponse !== null;
    this.responseTimeout = (grpc ? limits.grpcResponse : null) ?? limits.response;
    if (limits.request !== Infinity && request.bodyLength !== 0)
      this.request = this.failAfter(limits.request, new Failure('client_timeout', PASSED.request));
  }

  /** Another route is to be chosen, which brings limits of its own. */
  forgetRoute(): void {
    for (const timer of [this.head, this.whole, this.request]) timer?.cancel();
    this.responseTimeout = Infinity;
    this.tellsServer = false;
  }

  /** The whole request is ready for a server. Only the first call counts. */
  onRequestEnd(): void {
    this.request?.cancel();
    if (this.responseTimeout === Infinity) return;
    const failure = new Failure('deadline_exceeded', PASSED.response);
    this.response ??= this.failAfter(this.responseTimeout, failure);
  }

  /** Tells the server how much of the call's time is left. `perTry` is the limit on this attempt. */
  passOn(request: RequestHead, perTry: number): void {
    if (this.tellsServer) writeTimeout(request, Math.min(this.responseLeft, perTry));
    else if (this.call !== null) writeTimeout(request, this.call.deadline - this.stream.clock.now);
  }

  onHead(): void {
    this.head?.cancel();
    this.request?.cancel();
  }

  /** The server has done its part, however long the client takes to read it. */
  onResponseEnd(): void {
    this.responseTimeout = Infinity;
    this.response?.cancel();
  }

  cancel(): void {
    this.call?.cancel();
    this.whole?.cancel();
    this.onHead();
    this.onResponseEnd();
  }

  private failAfter(delay: number, failure: Failure): Timer {
    const timer = new Timer(this.stream.clock, { onTimer: () => this.stream.fail(failure) });
    timer.start(delay);
    return timer;
  }
}
