// What a stream has in every phase: the payload of both directions, its waits, the proxy's own responses, and its end.
import { Timer, type TimerOwner } from '../base/clock.js';
import { messageOf } from '../base/diagnostics.js';
import { Failure } from '../http/failure.js';
import type { Headers } from '../http/headers.js';
import { ownHead, UNKNOWN_LENGTH, type RequestHead, type ResponseHead } from '../http/message.js';
import type { Applet, BodySink, Downstream } from '../http/mux.js';
import type { Direction, Payload, TimeoutName } from '../rules/context.js';
import { account } from './accounting.js';
import type { Cohort } from './cohort.js';
import { Deadlines } from './deadlines.js';
import { type Waiting } from './dispatch.js';
import { Exchange } from './exchange.js';
import { FilterChain } from './filter-chain.js';
import type { BodyTransform, TraceIds } from './filter.js';
import { Flow, NO_PAYLOAD } from './flow.js';
import { failureTrailers, GrpcStatus, readStatus, toTrailersOnly } from './grpc.js';
import type { Listener } from './listener.js';
import { OwnBody, SLICE_BYTES } from './own-body.js';
import { pageFor, sendFailure, standardPage } from './replies.js';
import { adjust, Stop } from './valve.js';

export enum Phase {
  /** Filters have the request head. */
  Request,
  /** Connecting, sending the request, and waiting for the response head. */
  Attempt,
  /** Filters have the response head. */
  Response,
  /** The client has the response head, or this is a connected TCP session. */
  Relay,
  /** The client has the whole response, and is still sending. */
  Answered,
  Over,
}

export abstract class Transfer extends Exchange implements BodySink, TimerOwner {
  trace: TraceIds | null = null;
  /** It is a gRPC call. */
  grpc = false;
  waiting: Waiting | null = null;
  /** Its own id, or that of the client's stream that it is made for. It may use what was there at that time. */
  rootId: number;
  /** Null once its response has begun, when it needs nothing that it does not hold already. */
  private cohort: Cohort | null = null;
  deadlines: Deadlines | null = null;
  protected phase = Phase.Request;
  protected filters: FilterChain | null = null;
  /** The client's payload as it comes, and as it goes to a server. They differ only under a transform. */
  protected incoming: Flow;
  protected outgoing: Flow;
  protected heldResponse: Flow | null = null;
  /** Why the client and the server are not being read. */
  protected clientStops = 0;
  protected serverStops = 0;
  protected tunnel: boolean;
  protected applet: Applet | null = null;
  /** A response's body that comes from memory. A long reply of the proxy's own goes on after the stream is over. */
  private ownBody: OwnBody | null = null;
  /** For the one thing at a time that the stream itself waits for: payload, or the next attempt. */
  protected timer: Timer | null = null;
  protected onWake: (() => void) | null = null;
  protected shutdownTimer: Timer | null = null;

  constructor(
    listener: Listener,
    readonly downstream: Downstream,
    request: RequestHead | null,
    mode: 'http' | 'tcp',
  ) {
    super(listener, downstream.session, request, mode, downstream.startedAt);
    this.tunnel = mode === 'tcp';
    this.rootId = this.id;
    this.incoming = this.outgoing = this.newFlow();
    listener.shared.streams++;
    if (!this.dry) {
      this.cohort = listener.shared.cohort;
      this.cohort.streams++;
    }
    listener.counters.begin(this.clock.now);
    downstream.session.streams++;
  }

  get bytesReceived(): number {
    return this.downstream.bytesReceived;
  }

  get bytesSent(): number {
    return this.downstream.bytesSent;
  }

  get over(): boolean {
    return this.phase === Phase.Over;
  }

  /** It has yet to send its request, or to read what it has been sent. */
  get awaitsClient(): boolean {
    return !this.incoming.ended || (this.serverStops & Stop.Blocked) !== 0;
  }

  protected leaveCohort(): void {
    this.cohort?.leave();
    this.cohort = null;
  }

  protected newFlow(): Flow {
    return new Flow(this.session.socket.driver.buffers);
  }

  /**
   * For a route's filter that has edited the request: gives the route up if it may not be the request's any more.
   * If it returns true, the filter must pause, and routing runs again when the stream is resumed.
   */
  reviewRoute(): boolean {
    const { route, cluster } = this;
    const { router } = this.settings;
    if (route === null || this.phase !== Phase.Request) return false;
    const stillMatches = router.routes[router.firstMatch(this)] === route;
    if (stillMatches && route.clusterFormat === null) return false;
    if (this.filters?.leaveRoute(route.filtersFor(this.share)) !== true) return false;
    // The cluster's total stays, since a counter never falls.
    if (cluster !== null && !this.dry) cluster.liveCounters.activeStreams--;
    this.deadlines?.forgetRoute();
    this.route = null;
    this.cluster = null;
    return true;
  }

  // ---- Payload

  payload(direction: Direction): Payload {
    if (direction === 'request') return this.incoming.payload;
    if (this.heldResponse !== null) return this.heldResponse.payload;
    const isToCome = this.phase === Phase.Response && this.response?.bodyLength !== 0;
    return isToCome ? { ...NO_PAYLOAD, complete: false } : NO_PAYLOAD;
  }

  closeServer(): void {
    this.outgoing.close();
    this.endAttempt(null, true);
    this.heldResponse ??= this.newFlow();
    this.heldResponse.end(null);
  }

  /** For a filter that must see more of the request's payload than is usually kept. */
  keepRequestPayload(bytes: number): void {
    if (bytes <= this.incoming.limit) return;
    this.incoming.limit = bytes;
    if (!this.incoming.full) this.stopClient(Stop.Full, false);
  }

  /** The same for the response, while the filter has its head. */
  keepResponsePayload(bytes: number): void {
    this.heldResponse ??= this.newFlow();
    this.heldResponse.limit = Math.max(this.heldResponse.limit, bytes);
    if (!this.heldResponse.full) this.stopServer(Stop.Full, false);
  }

  /** In HTTP, the caller must have the whole payload, and set the head's `bodyLength`. */
  replacePayload(direction: Direction, bytes: Buffer): void {
    if (direction === 'request') {
      this.incoming.replace(bytes);
      this.stopClient(Stop.Full, this.incoming.full);
    } else {
      this.heldResponse ??= this.newFlow();
      this.heldResponse.replace(bytes);
      this.stopServer(Stop.Full, this.heldResponse.full);
    }
  }

  holdPayload(direction: Direction): void {
    if (direction === 'request') this.stopClient(Stop.Held, true);
    else this.stopServer(Stop.Held, true);
  }

  releasePayload(direction: Direction): void {
    if (direction === 'request') this.stopClient(Stop.Held, false);
    else this.stopServer(Stop.Held, false);
  }

  stopClient(reason: Stop, stops: boolean): void {
    if (!this.over) this.clientStops = adjust(this.downstream, this.clientStops, reason, stops);
  }

  protected stopServer(reason: Stop, stops: boolean): void {
    const source = this.ownBody ?? this.applet ?? this.attempt?.upstream;
    this.serverStops = adjust(source, this.serverStops, reason, stops);
  }

  /** Gives `sink` a response's body and its end, as fast as the client takes them. `body` must never change. */
  sendBody(body: Buffer, sink: BodySink): void {
    this.ownBody?.cancel();
    const source = new OwnBody(body, sink, (error) => {
      this.listener.diagnostics.error('stream', messageOf(error));
      this.breakOff(new Failure('internal_error', 'its body could not be sent'));
    });
    this.ownBody = source;
    if (this.serverStops !== 0) source.pause();
    source.flow();
  }

  transformRequestBody(transform: BodyTransform): void {
    if (this.filters !== null) (this.filters.requestTransforms ??= []).push(transform);
  }

  transformResponseBody(transform: BodyTransform): void {
    if (this.filters !== null) (this.filters.responseTransforms ??= []).push(transform);
  }

  dropTrailers(direction: 'request' | 'response'): void {
    const transform: BodyTransform = (next) => ({
      data: (buffer, start, end) => next.data(buffer, start, end),
      end: () => next.end(null),
    });
    if (direction === 'request') this.transformRequestBody(transform);
    else this.transformResponseBody(transform);
  }

  /** The end of the response's way: from here it goes to the client. */
  data(buffer: Buffer, start: number, end: number): void {
    if (this.phase === Phase.Relay) {
      this.payloadSent += end - start;
      this.downstream.data(buffer, start, end);
    }
    this.trackers?.countBytes(this);
  }

  end(trailers: Headers | null): void {
    if (this.phase !== Phase.Relay) return;
    if (this.grpc) this.grpcStatus = readStatus(trailers ?? this.response?.headers ?? null);
    this.responseTrailers = trailers;
    this.downstream.end(trailers);
    this.phase = Phase.Answered;
    this.finishIfComplete();
  }

  // ---- Waiting

  guard(work: () => void): void {
    this.clock.tick();
    this.filters?.guard(work);
  }

  /** Calls back once: when the message being filtered has more payload or ends, or at the deadline. */
  awaitPayload(deadline: number, callback: () => void): void {
    this.wakeAfter(deadline - this.clock.now, () => this.guard(callback));
  }

  wakeAfter(delay: number, callback: () => void): void {
    this.onWake = callback;
    this.timer ??= new Timer(this.clock, this);
    this.timer.start(delay);
  }

  onTimer(): void {
    this.wake();
  }

  onTimerException(): void {
    this.fail(new Failure('internal_error', 'a timer threw'));
  }

  override wake(): void {
    const callback = this.onWake;
    if (callback === null) return;
    this.onWake = null;
    this.timer?.stop();
    callback();
  }

  override setTimeout(name: TimeoutName, milliseconds: number): void {
    super.setTimeout(name, milliseconds);
    if (name === 'client') this.downstream.setTimeout(milliseconds);
    else if (name === 'server') this.attempt?.upstream?.setTimeout(milliseconds);
  }

  // ---- The proxy's own responses

  sendInterim(head: ResponseHead): void {
    if (this.phase < Phase.Relay) this.downstream.sendInterim(head);
  }

  sendHints(): void {
    const hints = this.ruleState?.hints ?? null;
    if (hints === null) return;
    this.state.hints = null;
    this.sendInterim(ownHead(103, hints));
  }

  respond(head: ResponseHead, body: Buffer = NO_PAYLOAD.bytes, failure?: Failure): void {
    if (this.phase >= Phase.Relay) return;
    if (failure !== undefined) this.failure = failure;
    this.blameRule();
    if (this.mode === 'tcp') return this.finish(true);
    this.sendHints();
    const challenge = this.ruleState?.challenge ?? null;
    if (challenge !== null)
      head.headers.set(head.status === 407 ? 'proxy-authenticate' : 'www-authenticate', challenge);
    const replacesOwn = this.ownResponse;
    this.ownResponse = true;
    this.endAttempt(this.failure, false);
    this.response = head;
    if (this.replyStyle !== null) body = this.replyStyle.adapt(this, head, body);
    head.bodyLength = body.length;
    const length = String(body.length);
    if (head.headers.get('content-length') !== length) head.headers.set('content-length', length);
    // These hooks may answer or throw in turn, and what comes of that is sent without them.
    if (!replacesOwn) this.filters?.onSend();
    if (this.over) return;
    if (this.grpc && head.status !== 200) toTrailersOnly(head, this.failure);
    if (this.grpc) this.grpcStatus = readStatus(head.headers);
    this.payloadSent = head.bodyLength;
    this.downstream.sendHead(head);
    if (head.bodyLength > SLICE_BYTES) return this.finishWith(body);
    this.downstream.data(body, 0, head.bodyLength);
    this.downstream.end(null);
    this.finish(true);
  }

  /** For rules and filters the stream is over at once. It is accounted for when the body has gone. */
  private finishWith(body: Buffer): void {
    const { downstream } = this;
    this.halt();
    this.serverStops &= Stop.Blocked;
    // A client may not read until it has sent its whole request.
    downstream.resume();
    this.sendBody(body, {
      data: (buffer, start, end) => downstream.data(buffer, start, end),
      end: () => {
        downstream.end(null);
        this.finish(true);
      },
    });
  }

  /** As `fail`, and it also ends a reply of the proxy's own that is on its way. */
  protected breakOff(failure: Failure): void {
    if (!this.over) return this.fail(failure);
    if (this.ownBody === null) return;
    this.failure ??= failure;
    this.finish(false);
  }

  fail(failure: Failure): void {
    if (this.over) return;
    // Once the client has its whole response, nothing can take that back.
    if (this.phase === Phase.Answered) {
      if (this.tunnel) this.failure = failure;
      return this.finish(true);
    }
    this.failure = failure;
    this.blameRule();
    // HAProxy gives a killed stream no answer, and closes a TCP session without a reset.
    if (failure.kind === 'killed' && this.settings.asHaproxy !== undefined)
      return this.finish(this.mode === 'tcp');
    const page = pageFor(this, failure.status);
    const canAnswer = this.phase < Phase.Relay && this.mode === 'http' && failure.status !== 0;
    if (canAnswer && page !== null) sendFailure(this, failure, page);
    else if (this.canSendGrpcStatus && failure.side !== 'client') this.failByTrailers(failure);
    else this.failSilently(failure);
  }

  /** It is a gRPC call whose response has begun, and has room for trailers. */
  private get canSendGrpcStatus(): boolean {
    if (!this.grpc || this.replyStyle?.resetsCalls === true) return false;
    return this.phase === Phase.Relay && this.response?.bodyLength === UNKNOWN_LENGTH;
  }

  private failByTrailers(failure: Failure): void {
    this.endAttempt(failure, false);
    this.end(failureTrailers(failure.status, failure));
  }

  /** The client is told nothing but that the stream has ended. */
  private failSilently(failure: Failure): void {
    const sentNothing = this.phase < Phase.Relay;
    if (this.grpc)
      this.grpcStatus = failure.side === 'client' ? GrpcStatus.Cancelled : GrpcStatus.Internal;
    if (sentNothing) this.response = null;
    this.finish(this.mode === 'tcp' && sentNothing);
  }

  respondWithPage(status: number): void {
    const page = pageFor(this, status);
    if (page === null) this.fail(new Failure('denied', 'an empty error page', 'answered', status));
    else if (page === undefined && status < 400 && !this.settings.htmlErrors)
      this.respond(ownHead(status));
    else if (page === undefined) this.respond(...standardPage(this, status, 'by a rule'));
    else page(this);
  }

  // ---- The end

  protected endAttempt(failure: Failure | null, clean: boolean): void {
    const attempt = this.attempt;
    if (attempt === null || attempt.ended) return;
    attempt.failure = failure;
    attempt.finish(clean);
    this.filters?.onAttemptEnd(attempt);
  }

  /** After the end hooks, as a log may read the entries. */
  protected untrack(): void {
    this.trackers?.leaveStream();
    this.trackers = null;
    this.ruleState?.end();
  }

  protected finishIfComplete(): void {
    if (this.phase !== Phase.Answered) return;
    if (this.outgoing.ended) this.endAttempt(null, true);
    if (this.attempt?.ended !== false) this.finish(true);
  }

  /** Stops all that the stream waits for or passes on. */
  private halt(): void {
    this.ownBody?.cancel();
    this.ownBody = null;
    this.phase = Phase.Over;
    this.timer?.cancel();
    this.onWake = null;
    this.shutdownTimer?.cancel();
    this.deadlines?.cancel();
    this.waiting?.cancel();
    this.endAttempt(this.failure, false);
    this.incoming.close();
    this.outgoing.close();
    this.outgoing.forget();
  }

  protected finish(clean: boolean): void {
    this.halt();
    if (!this.dry) account(this);
    this.trackers?.countEnd(this);
    this.filters?.onEnd();
    this.untrack();
    this.leaveCohort();
    this.session.idleSince = this.clock.now;
    if (clean) this.downstream.release();
    else this.downstream.abort();
  }
}
