// One try at a server: getting a connection, and passing what comes of it to the stream.
import { Timer } from '../base/clock.js';
import { messageOf } from '../base/diagnostics.js';
import { loadPart } from '../base/load.js';
import { Failure, type FailureKind } from '../http/failure.js';
import type { Headers } from '../http/headers.js';
import { ownHead, type ResponseHead } from '../http/message.js';
import type { Upstream, UpstreamConnection, UpstreamEvents } from '../http/mux.js';
import type { Socket } from '../net/socket.js';
import type { Breaker, Claimant } from '../upstream/breaker.js';
import { ASKS_TO_LEAVE } from '../upstream/cluster.js';
import type { Dial, DialEvents } from '../upstream/dial.js';
import type { Server } from '../upstream/server.js';
import { SUSPECT_IDLENESS, SUSPECT_SILENCE, type Subpool } from '../upstream/subpool.js';
import { PASSED } from './deadlines.js';
import type { Attempt } from './filter.js';
import { readStatus } from './grpc.js';
import type { Stream } from './stream.js';
import { subpoolFor, passesThrough, takeConnection } from './subpools.js';
import { tunnelFailure, tunnelRequest } from './tunnel-request.js';
import { Stop } from './valve.js';

const GIVING_UP: ReadonlySet<FailureKind> = new Set([
  'server_timeout',
  'deadline_exceeded',
  'client_aborted',
  'client_timeout',
]);

/** How long gRPC's clients wait for the answer to a keepalive ping, by default. */
const PROBE_TIMEOUT = 20_000;

export class ServerAttempt implements Attempt, Claimant, DialEvents, UpstreamEvents {
  readonly number: number;
  readonly startedAt: number;
  reused = false;
  multiplexed = false;
  /** It failed in a way that lets the request go again for free. */
  replayed = false;
  /** How long its response has asked a retry to wait. */
  askedWait: number | null = null;
  private timer: Timer | null = null;
  private ageTimer: Timer | null = null;
  connectedAt = -1;
  respondedAt = -1;
  status = 0;
  failure: Failure | null = null;
  upstream: Upstream | null = null;
  /** The same, and it stays when the attempt has ended. */
  mux: Upstream | null = null;
  /** With the counts of `upstream`, which in HTTP/1 include its earlier requests, these give the attempt's. */
  private sentOffset = 0;
  private receivedOffset = 0;
  socket: Socket | null = null;
  ended = false;
  counted = false;
  private readonly breaker: Breaker | null;
  private dial: Dial | null = null;
  private subpool: Subpool | null = null;
  private connection: UpstreamConnection | null = null;

  constructor(
    private readonly stream: Stream,
    readonly server: Server,
    readonly previous: ServerAttempt | null,
  ) {
    this.number = previous === null ? 1 : previous.number + 1;
    this.startedAt = stream.clock.now;
    this.breaker = server.cluster.liveBreaker;
    server.liveCounters.begin(this.startedAt);
    server.addLoad(1);
  }

  get bytesSent(): number {
    return this.sentOffset + (this.upstream?.bytesSent ?? 0);
  }

  get bytesReceived(): number {
    return this.receivedOffset + (this.upstream?.bytesReceived ?? 0);
  }

  private leaveUpstream(): void {
    this.sentOffset = this.bytesSent;
    this.receivedOffset = this.bytesReceived;
    this.upstream = null;
  }

  /** Its connection carries the session's bytes as they are. */
  private get isRaw(): boolean {
    const { mode, settings, request } = this.stream;
    return mode === 'tcp' ? settings.tunnel === null : request?.endsHere === true;
  }

  /** `fresh` takes no idle HTTP/1 connection. */
  connect(fresh: boolean): void {
    const { stream } = this;
    const tcp = this.isRaw;
    if (this.server.pool.transport.reverse) return this.useAttached();
    let subpool: Subpool;
    try {
      subpool = subpoolFor(stream, this.server.pool);
    } catch (error) {
      return stream.fail(new Failure('no_server', messageOf(error), 'unsent'));
    }
    this.subpool = subpool;
    const refusal = tcp ? null : (this.breaker?.refusalOfRequest(subpool) ?? null);
    if (refusal !== null) return stream.fail(refusal);
    const skipsIdle =
      fresh &&
      (subpool.protocol ?? subpool.pool.expectedProtocol) !== 'http2' &&
      this.breaker?.mayDial(subpool) !== false;
    const pooled = tcp || skipsIdle ? undefined : takeConnection(stream, subpool);
    if (pooled === undefined) return this.awaitConnection(subpool, tcp);
    this.reused = true;
    this.server.liveCounters.reuses++;
    this.server.cluster.liveCounters.reuses++;
    this.onDialed(pooled);
  }

  private awaitConnection(subpool: Subpool, tcp: boolean): void {
    const { stream, breaker } = this;
    const refusal = breaker?.addPending(this, subpool, tcp) ?? null;
    if (refusal !== null) return stream.fail(refusal);
    if (breaker?.mayDial(subpool) === false) return breaker.hold(this, subpool);
    this.dial = subpool.dial(this, tcp, stream.timeout('connect') as number);
  }

  /** A reverse server cannot be dialed, so its connections are shared whatever the reuse mode is. */
  private useAttached(): void {
    const { stream } = this;
    const { pool } = this.server;
    const { reverseSubpool } = loadPart(() => import('../upstream/reverse.js'));
    this.subpool = reverseSubpool(pool, pool.settings.key?.(stream) ?? '');
    const connection = this.isRaw ? undefined : this.subpool.take(0);
    if (connection !== undefined) return this.onDialed(connection);
    stream.fail(new Failure('connect_failed', 'the server has attached no connection', 'unsent'));
  }

  onRoom(): void {
    this.connect(false);
  }

  onDialFull(): void {
    this.dial = null;
    this.connect(false);
  }

  /** Lets go of the server: in good order if `clean`, and otherwise by aborting. */
  finish(clean: boolean): void {
    const upstream = this.upstream;
    this.ended = true;
    this.leaveUpstream();
    this.stream.meter?.onAttemptEnd();
    this.breaker?.remove(this);
    this.dial?.leave(this);
    const counters = this.server.liveCounters;
    counters.end(this.status, this.stream.clock.now - this.startedAt, 0, 0);
    if (this.failure?.side === 'server') counters.countFailure(this.failure.kind);
    this.timer?.cancel();
    this.ageTimer?.cancel();
    if (clean) upstream?.release();
    else upstream?.abort();
    if (this.failure !== null) this.learnFrom(this.failure);
    if (this.failure !== null && this.respondedAt < 0) this.reportFailure(this.failure);
    this.breaker?.wake();
    this.server.addLoad(-1);
  }

  /** The request has been sent whole, and the server has this long for its head. */
  limitTo(timeout: number): void {
    const failure = new Failure('server_timeout', PASSED.perTry, 'unanswered');
    this.timer ??= new Timer(this.stream.clock, {
      onTimer: () => this.stream.onAttemptFailure(this, failure),
    });
    this.timer.start(timeout);
  }

  /** It has its connection, and may use it for this long. Null leaves that to the pool. */
  limitAge(timeout: number | null): void {
    const age = timeout ?? this.server.pool.settings.maxStreamAge;
    if (age !== Infinity) this.endAfter(age);
  }

  private endAfter(age: number): void {
    const failure = new Failure('server_timeout', PASSED.attempt, 'unanswered');
    this.ageTimer = this.stream.clock.after(age, () => this.stream.onAttemptFailure(this, failure));
  }

  /** Somebody has tired of waiting for the server. */
  onStall(): void {
    if (!this.ended && this.connection !== null)
      this.subpool?.onStall(this.connection, this.startedAt);
  }

  /** We answer a client's keepalive pings, so we owe it what they would have found out about its server. */
  onClientPing(): void {
    const { connection, stream } = this;
    if (this.ended || connection === null) return;
    const { now } = stream.clock;
    connection.probe?.(now - SUSPECT_IDLENESS);
    if (now - (connection.probedAt ?? Infinity) < PROBE_TIMEOUT) return;
    const progress = this.respondedAt < 0 ? 'unanswered' : 'answered';
    stream.onAttemptFailure(this, new Failure('server_closed', 'no answer to a probe', progress));
  }

  /** Keeps later requests from failing in the same way. */
  private learnFrom({ kind, side, progress }: Failure): void {
    const { stream, subpool, connection } = this;
    const gaveUp = GIVING_UP.has(kind);
    if (connection === null) {
      const waited = stream.clock.now - this.startedAt >= SUSPECT_SILENCE;
      const unreachable = side === 'server' || (gaveUp && waited);
      // While its connection lasts, a client never looks for another address.
      if (unreachable && passesThrough(stream, this.server)) stream.downstream.drain?.();
    } else if (gaveUp) {
      subpool?.onStall(connection, this.startedAt);
    } else if (kind === 'server_closed' && this.reused && progress === 'unanswered') {
      // It had been lost unnoticed, as when its server's host restarts.
      subpool?.doubt(this.startedAt);
    }
  }

  private reportFailure({ kind, side }: Failure): void {
    // A connection that had gone stale in the pool says nothing about its server.
    if (this.reused && kind === 'server_closed') return;
    if (side === 'server') return this.report(0, null);
    const { outliers } = this.server.cluster.settings;
    if (kind === 'deadline_exceeded' && outliers?.countsDeadlines) this.tellOutliers(0, null);
  }

  private report(status: number, head: ResponseHead | null): void {
    const { server } = this;
    this.tellOutliers(status, head);
    const downHeader = server.cluster.settings.checking?.check?.downHeader;
    const outcome = downHeader && head?.headers.has(downHeader) ? ASKS_TO_LEAVE : status;
    server.cluster.onOutcome(server, outcome, this.failure, this.stream.clock.now - this.startedAt);
  }

  private tellOutliers(status: number, head: ResponseHead | null): void {
    const { server } = this;
    const settings = server.cluster.settings.outliers;
    if (settings === null) return;
    const hasCode = settings.countsGrpcCodes && this.stream.grpc && head !== null;
    const grpcCode = hasCode ? readStatus(head.headers) : -1;
    const outcome = { status, grpcCode, connected: this.connectedAt >= 0 };
    server.cluster.liveOutliers?.observe(server, outcome, settings);
  }

  onDialed(connection: UpstreamConnection): void {
    this.dial = null;
    const refusal = this.breaker?.addActive(this, this.isRaw) ?? null;
    if (refusal !== null) return this.giveUp(connection, refusal);
    this.connection = connection;
    this.socket = connection.socket;
    this.multiplexed = connection.multiplexed;
    this.upstream = this.mux = connection.open(this);
    this.sentOffset = -(this.upstream.bytesSent ?? 0);
    this.receivedOffset = -(this.upstream.bytesReceived ?? 0);
    const { mode, settings } = this.stream;
    if (mode === 'http' || settings.tunnel === null) return this.onReady();
    this.upstream.setTimeout(this.stream.timeout('server') as number);
    const request = tunnelRequest(settings.tunnel);
    this.upstream.sendHead(request);
    // In HTTP/1 a tunnel follows a whole request. In HTTP/2 it is the request's body.
    if (request.method === 'CONNECT' && !this.multiplexed) this.upstream?.end(null);
  }

  private onTunnelResponse(head: ResponseHead): void {
    const failure = tunnelFailure(head);
    if (failure === null) this.onReady();
    else this.stream.onAttemptFailure(this, failure);
  }

  private onReady(): void {
    this.connectedAt = this.stream.clock.now;
    if (this.stream.mode === 'tcp') this.report(-1, null);
    if (this.ended) return;
    this.stream.onConnected(this, this.upstream as Upstream);
  }

  /** No pool would find a connection again that has been handed out and not opened, unless others share it. */
  private giveUp(connection: UpstreamConnection, refusal: Failure): void {
    if (!connection.multiplexed || connection.uses === 0) connection.close();
    this.stream.fail(refusal);
  }

  onDialFailure(failure: Failure): void {
    this.dial = null;
    this.stream.onAttemptFailure(this, failure);
  }

  /** The server speaks no HTTP, so being connected stands for its answer to CONNECT. */
  openOwnTunnel(): void {
    const head = ownHead(200);
    head.tunnel = true;
    this.onServerHead(head);
  }

  onServerInterim(head: ResponseHead): void {
    if (this.stream.mode === 'http') this.stream.sendInterim(head);
  }

  onServerHead(head: ResponseHead): void {
    if (this.stream.mode === 'tcp') return this.onTunnelResponse(head);
    this.status = head.status;
    this.respondedAt = this.stream.clock.now;
    this.timer?.cancel();
    this.report(head.status, head);
    if (!this.ended) this.stream.onResponseHead(head);
  }

  onServerData(buffer: Buffer, start: number, end: number): void {
    this.stream.onResponseData(buffer, start, end);
  }

  get splicesResponse(): boolean {
    return this.stream.splicesResponse;
  }

  onServerEnd(trailers: Headers | null): void {
    this.stream.meter?.onServerEnd();
    this.stream.onResponseEnd(trailers);
  }

  onServerBlocked(): void {
    this.stream.stopClient(Stop.Blocked, true);
  }

  onServerDrain(): void {
    this.stream.stopClient(Stop.Blocked, false);
  }

  onServerFailure(failure: Failure): void {
    this.leaveUpstream();
    this.stream.onAttemptFailure(this, failure);
  }
}
