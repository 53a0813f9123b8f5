// One request's, or one TCP session's, way from a client through filters and attempts to a server and back.
import { Failure } from '../http/failure.js';
import type { Headers } from '../http/headers.js';
import { ownHead, type RequestHead, type ResponseHead } from '../http/message.js';
import type { Applet, BodySink, DownstreamEvents, Upstream } from '../http/mux.js';
import { tunnelRefusal } from '../http/tunnels.js';
import type { Protocol } from '../model/generated/types.js';
import { toByteString } from '../net/latin1.js';
import type { Cluster } from '../upstream/cluster.js';
import type { Server } from '../upstream/server.js';
import { countRetry } from './accounting.js';
import { ServerAttempt } from './attempt.js';
import { Deadlines } from './deadlines.js';
import {
  dispatch,
  finalFailure,
  mayResend,
  replayLimitOf,
  retriesFailure,
  retriesResponse,
  retrySettingsOf,
} from './dispatch.js';
import { FilterChain } from './filter-chain.js';
import type { Filter, FilterStream } from './filter.js';
import { finishRequest } from './finish-request.js';
import { isGrpc, readTimeout } from './grpc.js';
import type { RouteTimeouts } from './routing/router.js';
import { screenRequest } from './screening.js';
import { SLICE_BYTES } from './own-body.js';
import { Phase, Transfer } from './transfer.js';
import { Stop } from './valve.js';

/** Decides whether a response sends its request elsewhere. */
export interface Redirector {
  /** If it returns true, it has edited the request, which is routed anew. */
  follow(stream: Stream, response: ResponseHead): boolean;
  /** Has the edited request before routing does, and may answer it. */
  screen(stream: Stream): void;
}

export class Stream extends Transfer implements FilterStream, DownstreamEvents {
  /** A rule, a cookie or a hash chose its first server. */
  bound = false;
  /** Attempts after the first, less those that were free. */
  retries = 0;
  /** A filter of its route may set it. */
  redirector: Redirector | null = null;
  /** Where the server's payload goes: this object itself, unless a filter holds or transforms it. */
  private responseSink: BodySink = this;
  private serverEnded = false;
  /** The server has been told that the client closed its side. */
  private shutdownPassed = false;

  // ---- The client's events

  onStart(): void {
    const { request, settings } = this;
    const refusal = request === null ? null : screenRequest(request, this.session, settings);
    if (request !== null) {
      if (isGrpc(request)) this.beginCall(request);
      this.trackers?.countRequest();
    }
    this.attach(settings.filters);
    if (refusal !== null) this.fail(refusal);
    else if (!this.over) this.runRequest();
  }

  onClientData(buffer: Buffer, start: number, end: number): void {
    this.payloadReceived += end - start;
    this.deadlines?.onActivity();
    this.trackers?.countBytes(this);
    this.incoming.data(buffer, start, end);
    if (this.incoming.full || this.outgoing.full) this.stopClient(Stop.Full, true);
    if (this.phase === Phase.Request) this.wake();
  }

  get transformsRequestBody(): boolean {
    return Boolean(this.filters?.requestTransforms);
  }

  get splicesRequest(): boolean {
    const upstream = this.attempt?.upstream;
    return (
      this.listener.shared.splices && upstream?.splices === true && this.incoming.leadsTo(upstream)
    );
  }

  onClientEnd(trailers: Headers | null): void {
    this.meter?.onRequestEnd();
    this.deadlines?.onActivity();
    if (trailers !== null) this.screenTrailers(trailers);
    this.incoming.end(trailers);
    if (this.phase === Phase.Request) this.wake();
    this.limitAttempt();
    const timeout = this.tunnel ? (this.cluster?.settings.serverFinTimeout ?? null) : null;
    if (timeout !== null) this.attempt?.upstream?.setTimeout(timeout);
    this.finishIfComplete();
  }

  onClientShutdown(): void {
    this.attempt?.onStall();
    const delay = this.cluster?.settings.halfCloseTimeout ?? this.settings.halfCloseTimeout;
    this.shutdownTimer = this.clock.after(delay, () => this.passShutdown());
  }

  private passShutdown(): void {
    const upstream = this.attempt?.upstream ?? null;
    if (upstream === null && this.phase === Phase.Attempt)
      return this.fail(new Failure('client_aborted', 'closed while waiting for a server'));
    if (upstream === null || !this.outgoing.ended) return;
    this.shutdownPassed = true;
    upstream.shutdown();
  }

  onClientPing(): void {
    this.attempt?.onClientPing();
  }

  onClientBlocked(): void {
    this.stopServer(Stop.Blocked, true);
  }

  onClientDrain(): void {
    this.stopServer(Stop.Blocked, false);
  }

  onClientFailure(failure: Failure): void {
    if (this.request === null && this.mode === 'http') this.attach(this.settings.filters);
    if (this.phase === Phase.Request && this.onWake !== null && failure.kind === 'client_aborted') {
      // The payload that rules wait for is now all there is. They judge it, so that leaving evades none.
      this.failure = failure;
      this.incoming.ended = true;
      this.wake();
    }
    this.breakOff(failure);
  }

  private beginCall(request: RequestHead): void {
    const timeout = readTimeout(request);
    this.grpc = true;
    if (timeout === Infinity) return;
    this.deadlines = new Deadlines(this);
    this.deadlines.limitCall(timeout);
  }

  switchToHttp(protocol: Protocol | undefined): void {
    const bytes = Buffer.from(this.incoming.payload.bytes);
    this.phase = Phase.Over;
    this.timer?.cancel();
    this.incoming.forget();
    // It never was a session of its own: its requests are what is counted and logged.
    this.listener.counters.streams--;
    this.listener.counters.activeStreams--;
    this.session.streams--;
    this.state.logLevel = 'silent';
    this.filters?.onEnd();
    this.untrack();
    this.leaveCohort();
    this.downstream.switchToHttp?.(protocol, bytes);
  }

  protected attach(filters: readonly Filter[]): void {
    for (let i = 0; i < filters.length; i++) {
      if (filters[i].dormant === true) continue;
      // One that is awake is enough for the whole list to be attached.
      this.filters ??= new FilterChain(this);
      return this.filters.attach(filters);
    }
  }

  /** For a listener's filter that needs a turn after the cluster's filters too. Asking twice gives one turn. */
  attachAfterCluster(filter: Filter): void {
    if (this.filters === null) return;
    const waiting = (this.filters.afterCluster ??= []);
    if (!waiting.includes(filter)) waiting.push(filter);
  }

  // ---- The request phase

  /**
   * The request phase, in order. A step that gives false has paused the stream or ended it.
   * `resume` starts again from the top, and neither a filter nor routing runs twice.
   */
  private runRequest(): void {
    // The listener's filters come first, since they may refuse the request or change what routing reads.
    if (!this.runRequestFilters()) return;
    if (this.needsRouting) {
      // Routing sees the request as those filters have left it.
      if (!this.chooseCluster()) return;
      // The route and the cluster have brought filters of their own.
      if (!this.runRequestFilters()) return;
    }
    // A client that left while rules waited has now been judged by them, and gets no further.
    if (this.failure !== null) return;
    // A route without a cluster is no fault until its filters have had the chance to answer.
    if (!this.requireClusterOrApplet()) return;
    // From here no filter can pause the request or answer in a server's place.
    this.phase = Phase.Attempt;
    // The proxy's own fields come after every rule, so that they describe what is really sent.
    if (!this.finishRequestHead()) return;
    // Only now is it known which filters transform the body.
    if (!this.pipeRequestBody()) return;
    // The request is final, so that every attempt sends the same.
    this.handOver();
  }

  private runRequestFilters(): boolean {
    return this.filters === null || this.filters.runRequest();
  }

  /** What a `use-service` rule has chosen to answer. */
  private get startApplet(): (() => Applet) | null {
    return this.ruleState?.applet ?? null;
  }

  private get needsRouting(): boolean {
    return this.cluster === null && this.route === null && this.startApplet === null;
  }

  private chooseCluster(): boolean {
    const cluster = this.settings.router.choose(this);
    if (cluster instanceof Failure) {
      this.fail(cluster);
      return false;
    }
    if (cluster === null) {
      this.attach(this.route?.filtersFor(this.share) ?? []);
      return !this.over;
    }
    if (this.mode === 'tcp' && cluster.settings.mode === 'http') {
      this.switchToHttp(undefined);
      return false;
    }
    this.enterCluster(cluster);
    return !this.over;
  }

  private enterCluster(cluster: Cluster): void {
    this.cluster = cluster;
    if (!this.dry) cluster.liveCounters.begin(this.clock.now);
    const { route } = this;
    const { filters, requestTimeout } = cluster.settings;
    if (route !== null) this.attach(route.filtersFor(this.share));
    this.attach(filters as readonly Filter[]);
    if (this.filters?.afterCluster) this.attach(this.filters.afterCluster);
    const timeout = route?.timeout ?? requestTimeout;
    if (this.request === null) return;
    if (route?.timeouts) this.limitByRoute(route.timeouts, this.request);
    if (timeout === Infinity) return;
    this.deadlines ??= new Deadlines(this);
    this.deadlines.limitHead(timeout);
  }

  private limitByRoute({ limits, isLimited }: RouteTimeouts, request: RequestHead): void {
    if (isLimited) this.deadlines ??= new Deadlines(this);
    this.deadlines?.limitByRoute(limits, request);
  }

  private requireClusterOrApplet(): boolean {
    if (this.cluster !== null || this.startApplet !== null) return true;
    const status = this.settings.unroutedStatus;
    this.fail(new Failure('no_route', 'its route has no cluster', 'unsent', status));
    return false;
  }

  private finishRequestHead(): boolean {
    const { filters } = this;
    // Rules run in a filter, so a stream without filters has none.
    if (filters === null) return true;
    try {
      finishRequest(this, this.settings.rules, this.cluster?.settings.rules ?? null);
      return true;
    } catch (error) {
      filters.blame('rules', error);
      return false;
    }
  }

  private pipeRequestBody(): boolean {
    const { filters } = this;
    if (filters?.requestTransforms) {
      const first = filters.pipe(filters.requestTransforms, this.splitRequestFlow());
      this.incoming.open(first, false);
    }
    return !this.over;
  }

  /** Gives what goes to the server a flow of its own, and returns the sink that feeds it. */
  private splitRequestFlow(): BodySink {
    this.outgoing = this.newFlow();
    return {
      data: this.outgoing.data.bind(this.outgoing),
      end: (trailers) => {
        this.outgoing.end(trailers);
        this.limitAttempt();
        this.finishIfComplete();
      },
    };
  }

  private handOver(): void {
    const { startApplet } = this;
    if (this.outgoing.ended) this.deadlines?.onRequestEnd();
    if (startApplet === null) this.forward();
    else this.serve(startApplet());
  }

  /** Every filter has let the request pass. */
  protected forward(): void {
    dispatch(this);
  }

  private serve(applet: Applet): void {
    this.applet = applet;
    if (this.request === null) {
      this.phase = Phase.Response;
      this.runResponse();
      if (this.over) return;
    }
    this.stopClient(Stop.Full, false);
    this.outgoing.open(applet, false);
  }

  // ---- Attempts

  /** False if it is a request that the server must have itself. */
  private redirect(prefix: string): boolean {
    const { request } = this;
    if (request?.method !== 'GET' && request?.method !== 'HEAD') return false;
    const path = request.target.replace(/^[a-z][a-z\d+.-]*:\/\/[^/?]*/i, '');
    const location = prefix + (path.startsWith('/') ? path : `/${path}`);
    this.respond(ownHead(302, ['cache-control', 'no-cache', 'location', location]));
    return true;
  }

  startAttempt(server: Server): void {
    const { redirectPrefix } = server.settings;
    if (redirectPrefix !== undefined && this.redirect(redirectPrefix)) return;
    const previous = this.attempt;
    const { serverNameHeader } = server.cluster.settings;
    this.session.lastServer = server;
    if (previous !== null) countRetry(previous, server);
    const attempt = new ServerAttempt(this, server, previous);
    this.attempt = attempt;
    if (serverNameHeader !== null) {
      this.request?.headers.set(serverNameHeader, toByteString(server.name));
      if (previous === null) this.vouchFor(serverNameHeader);
    }
    this.filters?.onAttempt(attempt);
    // After a connection has turned out stale, the rest of the pool is suspect.
    if (!this.over) attempt.connect(previous !== null && previous.replayed);
  }

  onConnected(attempt: ServerAttempt, upstream: Upstream): void {
    this.filters?.onConnect(attempt);
    if (this.over) return;
    if (this.request?.endsHere === true) return attempt.openOwnTunnel();
    if (this.request !== null) {
      const { perTryTimeout, perTryIdleTimeout, maxAttemptAge } = retrySettingsOf(this);
      upstream.setTimeout(Math.min(this.headTimeout, perTryIdleTimeout));
      attempt.limitAge(maxAttemptAge);
      this.deadlines?.passOn(this.request, perTryTimeout);
      // A streaming call may rightly be silent for long.
      if (this.grpc) this.downstream.setTimeout(this.streamingTimeout('client'));
      upstream.sendHead(this.request);
      if (attempt.ended) return;
    } else {
      this.phase = Phase.Response;
      this.useTunnelTimeout(upstream);
      this.runResponse();
      if (this.over) return;
    }
    this.openRequestBody(attempt, upstream);
  }

  private openRequestBody(attempt: ServerAttempt, upstream: Upstream): void {
    this.clientStops &= ~Stop.Blocked;
    this.stopClient(Stop.Full, false);
    if (this.serverStops >= Stop.Held) upstream.pause();
    const retry = retrySettingsOf(this);
    const resendable =
      retry.grpcStatuses.size > 0 || this.request?.bodyLength === 0 || mayResend(this, retry);
    this.outgoing.replayLimit = replayLimitOf(this, retry);
    const mayGoAgain =
      attempt.reused || attempt.multiplexed || resendable || this.redirector !== null;
    this.outgoing.open(upstream, this.request !== null && mayGoAgain);
    this.limitAttempt();
  }

  /** How long one side of a gRPC call may be silent: as long as in a tunnel, unless a rule has said. */
  private streamingTimeout(side: 'client' | 'server'): number {
    return this.ruleState?.timeouts?.[side] ?? (this.timeout('tunnel') as number);
  }

  /** How long the server may be silent before its head. A gRPC server sends none until it has a message. */
  private get headTimeout(): number {
    const usual = this.timeout('server') as number;
    if (this.deadlines?.limitsCall !== true) return usual;
    return this.ruleState?.timeouts?.server ?? Math.max(usual, this.timeout('tunnel') as number);
  }

  private limitAttempt(): void {
    const { attempt } = this;
    if (this.phase === Phase.Request || this.over || !this.outgoing.ended) return;
    this.deadlines?.onRequestEnd();
    if (this.phase !== Phase.Attempt || attempt === null || attempt.upstream === null) return;
    const { perTryTimeout } = retrySettingsOf(this);
    if (perTryTimeout < (this.deadlines?.responseTimeout ?? Infinity))
      attempt.limitTo(perTryTimeout);
  }

  onAttemptFailure(attempt: ServerAttempt, failure: Failure): void {
    this.outgoing.close();
    if (this.serverEnded && !this.tunnel) {
      // The response is whole; the server has only stopped listening to the rest of the request.
      this.outgoing.forget();
      this.endAttempt(null, false);
      return this.finishIfComplete();
    }
    if (failure.kind === 'server_closed' && this.downstream.satisfied === true) {
      // Only HTTP/2's or HTTP/3's end mark is missing. A reset would hit the client's next request.
      this.outgoing.forget();
      this.endAttempt(null, false);
      return this.onResponseEnd(null);
    }
    if (this.shutdownPassed && failure.kind === 'server_closed') {
      return this.fail(
        new Failure('client_aborted', 'closed before the response', 'answered', 400),
      );
    }
    this.endAttempt(failure, false);
    if (this.phase === Phase.Attempt && retriesFailure(this, attempt, failure, this.outgoing.whole))
      dispatch(this);
    else this.fail(finalFailure(this, attempt, failure));
  }

  private useTunnelTimeout(upstream: Upstream | null): void {
    const hasNone = this.cluster?.settings.responseLimits.asHaproxy?.noTunnelTimeout === true;
    const eachItsOwn = hasNone && this.ruleState?.timeouts?.tunnel === undefined;
    upstream?.setTimeout(this.timeout(eachItsOwn ? 'server' : 'tunnel') as number);
    this.downstream.setTimeout(this.timeout(eachItsOwn ? 'client' : 'tunnel') as number);
  }

  // ---- The response

  onResponseHead(head: ResponseHead): void {
    if (this.applet === null && retriesResponse(this, head, this.outgoing.whole)) {
      this.outgoing.close();
      this.endAttempt(null, false);
      return dispatch(this);
    }
    const { redirector } = this;
    if (redirector !== null && this.mayStartOver && redirector.follow(this, head))
      return this.startOver(redirector);
    this.deadlines?.onHead();
    this.trackers?.countResponse(this, head.status);
    const refusal = this.refusalOf(head);
    if (refusal !== null) return this.fail(new Failure('bad_response', refusal));
    if (this.grpc && head.bodyLength !== 0) this.awaitMessages();
    this.phase = Phase.Response;
    this.response = head;
    this.outgoing.forget();
    this.tunnel = head.tunnel;
    this.runResponse();
  }

  /** The whole request is still at hand, as the client sent it, and no filter waits for the response's body. */
  private get mayStartOver(): boolean {
    const { filters, outgoing } = this;
    if (this.applet !== null || filters?.requestTransforms || filters?.responseTransforms)
      return false;
    const fits = this.payloadReceived <= replayLimitOf(this, retrySettingsOf(this));
    return outgoing.ended && outgoing.whole && fits;
  }

  private startOver(redirector: Redirector): void {
    this.outgoing.close();
    this.endAttempt(null, false);
    this.filters?.leaveAllBut(this.settings.filters);
    if (this.cluster !== null) this.cluster.liveCounters.activeStreams--;
    this.forgetRouting();
    if (this.request?.bodyLength === 0) this.dropRequestBody();
    this.phase = Phase.Request;
    redirector.screen(this);
    if (!this.over) this.runRequest();
  }

  private forgetRouting(): void {
    this.deadlines?.forgetRoute();
    this.redirector = null;
    this.route = null;
    this.cluster = null;
    this.attempt = null;
    this.queued = null;
    this.preferred = null;
    this.hashKey = '';
    this.ownRetry = null;
    this.retryRefusal = null;
    this.retries = 0;
  }

  private dropRequestBody(): void {
    this.outgoing.forget();
    this.incoming = this.outgoing = this.newFlow();
    this.outgoing.end(null);
  }

  private awaitMessages(): void {
    const upstream = this.attempt?.upstream ?? null;
    if (upstream === null) return;
    const { perTryIdleTimeout } = retrySettingsOf(this);
    upstream.setTimeout(Math.min(this.streamingTimeout('server'), perTryIdleTimeout));
  }

  /** Why this response must not reach the client; null if it may. */
  private refusalOf(head: ResponseHead): string | null {
    const ofTunnel = head.tunnel ? tunnelRefusal(this.request as RequestHead, head) : null;
    return ofTunnel ?? this.downstream.refusal?.(head) ?? null;
  }

  onResponseData(buffer: Buffer, start: number, end: number): void {
    this.deadlines?.onActivity();
    this.responseSink.data(buffer, start, end);
    if (this.heldResponse?.full === true) this.stopServer(Stop.Full, true);
    if (this.phase === Phase.Response) this.wake();
  }

  get splicesResponse(): boolean {
    return (
      this.phase === Phase.Relay &&
      this.responseSink === this &&
      this.downstream.splices === true &&
      this.listener.shared.splices
    );
  }

  onResponseEnd(trailers: Headers | null): void {
    this.serverEnded = true;
    this.deadlines?.onResponseEnd();
    if (this.outgoing.ended && !this.tunnel) this.endAttempt(null, true);
    if (this.tunnel && this.settings.clientFinTimeout !== null)
      this.downstream.setTimeout(this.settings.clientFinTimeout);
    this.responseSink.end(trailers);
    if (this.phase === Phase.Response) this.wake();
  }

  private runResponse(): void {
    const filters = this.filters;
    const head = this.response;
    if (filters !== null) {
      if (!filters.runResponse()) {
        this.heldResponse ??= this.newFlow();
        this.responseSink = this.heldResponse;
        return;
      }
      if (head !== null) filters.onSend();
      const transforms = head?.tunnel ? null : filters.responseTransforms;
      this.responseSink = transforms === null ? this : filters.pipe(transforms, this);
      if (this.over) return;
    }
    this.phase = Phase.Relay;
    this.leaveCohort();
    if (head?.tunnel) this.openTunnel();
    const held = this.heldResponse;
    this.heldResponse = null;
    if (held !== null) this.stopServer(Stop.Full, false);
    if (head !== null) this.downstream.sendHead(head);
    held?.open(this.responseSink, false);
  }

  private openTunnel(): void {
    const upstream = this.attempt?.upstream ?? null;
    this.shutdownTimer?.cancel();
    this.useTunnelTimeout(upstream);
    this.incoming = this.outgoing = this.newFlow();
    if (upstream !== null) this.outgoing.open(upstream, false);
  }

  resume(): void {
    if (this.filters?.release() !== true) return;
    this.clock.tick();
    if (this.phase === Phase.Request) this.runRequest();
    else if (this.phase === Phase.Response) this.runResponse();
  }

  answer(head: ResponseHead, body: Buffer): void {
    if (this.phase !== Phase.Request) return;
    this.filters?.turnBack();
    this.deadlines?.onHead();
    this.phase = Phase.Response;
    this.response = head;
    const first = Math.min(body.length, SLICE_BYTES);
    this.heldResponse = this.newFlow();
    this.heldResponse.data(body, 0, first);
    if (first === body.length) this.heldResponse.end(null);
    this.runResponse();
    if (first === body.length || this.over) return;
    this.sendBody(body.subarray(first), {
      data: (buffer, start, end) => this.onResponseData(buffer, start, end),
      end: () => this.onResponseEnd(null),
    });
  }
}
