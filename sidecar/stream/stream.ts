// One request's, or one TCP session's, way from a client through filters and attempts to a server and back.
import type { Clock, Timer } from '../base/clock.js';
import { Failure } from '../http/failure.js';
import type { Headers } from '../http/headers.js';
import type { RequestHead, ResponseHead } from '../http/message.js';
import type { BodySink, Downstream, DownstreamEvents, Upstream } from '../http/mux.js';
import type { Endpoint } from '../net/address.js';
import type { Socket } from '../net/socket.js';
import type { Page, RuleContext, Variables } from '../rules/context.js';
import type { Cluster } from '../upstream/cluster.js';
import { addAddressHeaders } from './address-headers.js';
import { ServerAttempt } from './attempt.js';
import { FilterChain } from './filter-chain.js';
import type { BodyTransform, FilterStream, TraceIds } from './filter.js';
import { Flow } from './flow.js';
import type { Listener, ListenerSettings } from './listener.js';
import { plainHead, sendFailure } from './replies.js';
import type { Route } from './router.js';
import { RulesFilter } from './rules-filter.js';

enum Phase {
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

const NO_BODY = Buffer.alloc(0);

export class Stream implements FilterStream, RuleContext, DownstreamEvents, BodySink {
  readonly clock: Clock;
  readonly startedAt: number;
  /** When the request's head was whole. */
  readonly openedAt: number;
  readonly settings: ListenerSettings;
  response: ResponseHead | null = null;
  route: Route | null = null;
  cluster: Cluster | null = null;
  attempt: ServerAttempt | null = null;
  failure: Failure | null = null;
  trace: TraceIds | null = null;
  source: Endpoint;
  variables: Variables | null = null;
  wantsMore = false;
  /** An after-response rule has ended the rules of that phase. */
  responseAllowed = false;
  /** The response is the proxy's, not a server's. */
  ownResponse = false;
  private phase = Phase.Request;
  private filters: FilterChain | null = null;
  /** The client's payload as it comes, and as it goes to a server. They differ only under a transform. */
  private incoming: Flow;
  private outgoing: Flow;
  /** Where the server's payload goes: this object itself, unless a filter holds or transforms it. */
  private responseSink: BodySink = this;
  private heldResponse: Flow | null = null;
  private serverEnded = false;
  private setDestination: Endpoint | null = null;
  private tunnel: boolean;
  /** The server has been told that the client closed its side. */
  private shutdownPassed = false;
  private retryTimer: Timer | null = null;
  private shutdownTimer: Timer | null = null;

  constructor(
    readonly listener: Listener,
    readonly downstream: Downstream,
    readonly request: RequestHead | null,
    readonly mode: 'http' | 'tcp',
  ) {
    const driver = downstream.socket.driver;
    this.clock = driver.clock;
    this.startedAt = downstream.startedAt;
    this.openedAt = driver.clock.now;
    this.settings = listener.settings;
    this.source = downstream.socket.remote;
    this.tunnel = mode === 'tcp';
    this.incoming = this.outgoing = new Flow(driver.buffers);
    listener.counters.begin();
  }

  get socket(): Socket {
    return this.downstream.socket;
  }

  get destination(): Endpoint {
    return this.setDestination ?? this.socket.local;
  }

  set destination(endpoint: Endpoint) {
    this.setDestination = endpoint;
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

  // ---- The request

  onStart(): void {
    this.attachFilters();
    if (!this.over) this.runRequest();
  }

  onClientData(buffer: Buffer, start: number, end: number): void {
    this.incoming.data(buffer, start, end);
    if (this.incoming.full || this.outgoing.full) this.downstream.pause();
  }

  onClientEnd(trailers: Headers | null): void {
    this.incoming.end(trailers);
    this.finishIfComplete();
  }

  onClientShutdown(): void {
    this.shutdownTimer = this.clock.after(this.settings.halfCloseTimeout, () => {
      const upstream = this.attempt?.upstream ?? null;
      if (upstream === null || !this.outgoing.ended) return;
      this.shutdownPassed = true;
      upstream.shutdown();
    });
  }

  onClientBlocked(): void {
    this.attempt?.upstream?.pause();
  }

  onClientDrain(): void {
    if (this.heldResponse?.full !== true) this.attempt?.upstream?.resume();
  }

  onClientFailure(failure: Failure): void {
    if (this.request === null && this.mode === 'http') this.attachFilters();
    this.fail(failure);
  }

  private attachFilters(): void {
    if (this.settings.filters.length === 0) return;
    this.filters = new FilterChain(this);
    this.filters.attach(this.settings.filters);
  }

  private runRequest(): void {
    if (this.filters?.runRequest() === false) return;
    if (this.cluster === null && (!this.chooseCluster() || this.filters?.runRequest() === false))
      return;
    const filters = this.filters;
    this.phase = Phase.Attempt;
    if (filters !== null)
      addAddressHeaders(this, this.settings.rules, this.cluster?.settings.rules ?? null);
    if (filters?.requestTransforms) {
      this.outgoing = new Flow(this.socket.driver.buffers);
      const end = (trailers: Headers | null): void => {
        this.outgoing.end(trailers);
        this.finishIfComplete();
      };
      const data = this.outgoing.data.bind(this.outgoing);
      this.incoming.open(filters.pipe(filters.requestTransforms, { data, end }), false);
    }
    if (!this.over) this.startAttempt(false);
  }

  private chooseCluster(): boolean {
    const router = this.settings.router;
    this.route = router.find(this);
    const { route, listener } = this;
    let name = route?.clusterFormat ? route.clusterFormat(this) : route?.nextCluster();
    if (route === null || (route.clusterFormat !== null && !listener.clusters.has(name ?? '')))
      name = router.defaultCluster;
    const cluster = name === undefined ? undefined : listener.clusters.get(name);
    if (cluster !== undefined) {
      this.cluster = cluster;
      cluster.liveCounters.begin();
      const rules = cluster.settings.rules;
      if (rules !== null) (this.filters ??= new FilterChain(this)).attach([new RulesFilter(rules)]);
    } else if (name === undefined) {
      this.fail(
        new Failure('no_route', 'no route matched', 'unsent', this.settings.unroutedStatus),
      );
    } else {
      this.fail(new Failure('no_cluster', `there is no cluster ${name}`));
    }
    return cluster !== undefined;
  }

  // ---- Attempts

  private startAttempt(fresh: boolean, mayWait = true): void {
    const cluster = this.cluster as Cluster;
    const previous = this.attempt;
    const unreachable = previous === null ? null : previous.unreachable;
    const server = cluster.pick(unreachable);
    if (server === null) {
      return this.fail(
        previous?.failure ?? new Failure('no_server', 'the cluster has no usable server'),
      );
    }
    if (mayWait && unreachable?.includes(server)) {
      const delay = cluster.settings.retryDelay;
      this.retryTimer = this.clock.after(delay, () => this.startAttempt(fresh, false));
      return;
    }
    if (previous !== null) {
      cluster.liveCounters.retries++;
      previous.server.liveCounters.retries++;
    }
    const attempt = (this.attempt = new ServerAttempt(this, server, previous));
    this.filters?.onAttempt(attempt);
    if (!this.over) attempt.connect(fresh);
  }

  onConnected(attempt: ServerAttempt, upstream: Upstream): void {
    if (this.request !== null) {
      upstream.setTimeout(attempt.server.cluster.settings.serverTimeout);
      upstream.sendHead(this.request);
    } else {
      this.phase = Phase.Relay;
      this.useTunnelTimeout(upstream);
    }
    this.downstream.resume();
    this.outgoing.open(upstream, attempt.reused);
  }

  onAttemptFailure(attempt: ServerAttempt, failure: Failure): void {
    this.outgoing.close();
    if (this.serverEnded && !this.tunnel) {
      // The response is whole; the server has only stopped listening to the rest of the request.
      this.outgoing.forget();
      this.endAttempt(null, false);
      return this.finishIfComplete();
    }
    if (this.shutdownPassed && failure.kind === 'server_closed') {
      return this.fail(new Failure('client_aborted', 'closed before the response'));
    }
    this.endAttempt(failure, false);
    const recourse =
      this.phase === Phase.Attempt ? attempt.recourse(this.outgoing.whole) : 'give-up';
    if (recourse === 'give-up') this.fail(failure);
    else this.startAttempt(recourse === 'replay' || attempt.previous?.reused === true);
  }

  private endAttempt(failure: Failure | null, clean: boolean): void {
    const attempt = this.attempt;
    if (attempt === null || attempt.ended) return;
    attempt.failure = failure;
    attempt.finish(clean);
    this.filters?.onAttemptEnd(attempt);
  }

  private useTunnelTimeout(upstream: Upstream | null): void {
    const timeout = (this.cluster as Cluster).settings.tunnelTimeout;
    upstream?.setTimeout(timeout);
    this.downstream.setTimeout(timeout);
  }

  // ---- The response

  onInterim(head: ResponseHead): void {
    this.downstream.sendInterim(head);
  }

  onResponseHead(head: ResponseHead): void {
    this.phase = Phase.Response;
    this.response = head;
    this.outgoing.forget();
    this.tunnel = head.tunnel;
    this.runResponse();
  }

  onResponseData(buffer: Buffer, start: number, end: number): void {
    this.responseSink.data(buffer, start, end);
    if (this.heldResponse?.full === true) this.attempt?.upstream?.pause();
  }

  onResponseEnd(trailers: Headers | null): void {
    this.serverEnded = true;
    if (this.outgoing.ended && !this.tunnel) this.endAttempt(null, true);
    this.responseSink.end(trailers);
  }

  private runResponse(): void {
    const filters = this.filters;
    const head = this.response as ResponseHead;
    if (filters !== null) {
      if (!filters.runResponse()) {
        this.responseSink = this.heldResponse ??= new Flow(this.socket.driver.buffers);
        return;
      }
      filters.onSend();
      const transforms = head.tunnel ? null : filters.responseTransforms;
      this.responseSink = transforms === null ? this : filters.pipe(transforms, this);
      if (this.over) return;
    }
    this.phase = Phase.Relay;
    if (head.tunnel) this.openTunnel();
    const held = this.heldResponse;
    this.heldResponse = null;
    if (held !== null) this.attempt?.upstream?.resume();
    this.downstream.sendHead(head);
    held?.open(this.responseSink, false);
  }

  private openTunnel(): void {
    const upstream = this.attempt?.upstream ?? null;
    this.shutdownTimer?.cancel();
    this.useTunnelTimeout(upstream);
    this.incoming = this.outgoing = new Flow(this.socket.driver.buffers);
    if (upstream !== null) this.outgoing.open(upstream, false);
  }

  /** The end of the response's way: from here it goes to the client. */
  data(buffer: Buffer, start: number, end: number): void {
    if (this.phase === Phase.Relay) this.downstream.data(buffer, start, end);
  }

  end(trailers: Headers | null): void {
    if (this.phase !== Phase.Relay) return;
    this.downstream.end(trailers);
    this.phase = Phase.Answered;
    this.finishIfComplete();
  }

  // ---- What filters can do

  resume(): void {
    if (this.filters?.release() !== true) return;
    this.clock.tick();
    if (this.phase === Phase.Request) this.runRequest();
    else if (this.phase === Phase.Response) this.runResponse();
  }

  transformRequestBody(transform: BodyTransform): void {
    if (this.filters !== null) (this.filters.requestTransforms ??= []).push(transform);
  }

  transformResponseBody(transform: BodyTransform): void {
    if (this.filters !== null) (this.filters.responseTransforms ??= []).push(transform);
  }

  respond(head: ResponseHead, body: Buffer = NO_BODY, failure?: Failure): void {
    if (this.phase >= Phase.Relay) return;
    if (failure !== undefined) this.failure = failure;
    if (this.mode === 'tcp') return this.finish(true);
    const replacesOwn = this.ownResponse;
    this.ownResponse = true;
    this.endAttempt(this.failure, false);
    this.response = head;
    head.bodyLength = body.length;
    head.headers.set('content-length', String(body.length));
    // These hooks may answer or throw in turn, and what comes of that is sent without them.
    if (!replacesOwn) this.filters?.onSend();
    if (this.over) return;
    this.downstream.sendHead(head);
    this.downstream.data(body, 0, body.length);
    this.downstream.end(null);
    this.finish(true);
  }

  fail(failure: Failure): void {
    if (this.over) return;
    // Once the client has its whole response, nothing can take that back.
    if (this.phase === Phase.Answered) {
      if (this.tunnel) this.failure = failure;
      return this.finish(true);
    }
    this.failure = failure;
    const page = this.pageFor(failure.status);
    if (this.phase < Phase.Relay && this.mode === 'http' && failure.status !== 0 && page !== null) {
      sendFailure(this, failure, page);
    } else {
      if (this.phase < Phase.Relay) this.response = null;
      this.finish(this.mode === 'tcp' && this.phase < Phase.Relay);
    }
  }

  respondWithPage(status: number): void {
    const page = this.pageFor(status);
    if (page === null) this.fail(new Failure('denied', 'an empty error page', 'answered', status));
    else if (page === undefined) this.respond(plainHead(status));
    else page(this);
  }

  /** Undefined if none is configured, and null for one that sends nothing. */
  private pageFor(status: number): Page | null | undefined {
    const ofCluster = this.cluster?.settings.rules?.pages;
    return (ofCluster?.has(status) ? ofCluster : this.settings.rules?.pages)?.get(status);
  }

  // ---- The end

  private finishIfComplete(): void {
    if (this.phase !== Phase.Answered) return;
    if (this.outgoing.ended) this.endAttempt(null, true);
    if (this.attempt?.ended === true) this.finish(true);
  }

  private finish(clean: boolean): void {
    this.phase = Phase.Over;
    this.retryTimer?.cancel();
    this.shutdownTimer?.cancel();
    this.endAttempt(this.failure, false);
    this.incoming.close();
    this.outgoing.close();
    this.outgoing.forget();

    const { downstream, failure } = this;
    const status = this.response?.status ?? 0;
    const duration = this.clock.now - this.startedAt;
    const { bytesReceived, bytesSent } = downstream;
    this.listener.counters.end(status, duration, bytesReceived, bytesSent);
    this.cluster?.liveCounters.end(status, duration, bytesReceived, bytesSent);
    if (failure !== null) {
      this.listener.counters.countFailure(failure.kind);
      this.cluster?.liveCounters.countFailure(failure.kind);
    }
    this.filters?.onEnd();
    if (clean) downstream.release();
    else downstream.abort();
  }
}
