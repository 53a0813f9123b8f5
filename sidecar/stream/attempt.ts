// One try at a server: getting a connection, and passing what comes of it to the stream.
import { Timer } from '../base/clock.js';
import { messageOf } from '../base/diagnostics.js';
import { Failure, type FailureKind } from '../http/failure.js';
import type { Headers } from '../http/headers.js';
import type { ResponseHead } from '../http/message.js';
import type { Upstream, UpstreamConnection, UpstreamEvents } from '../http/mux.js';
import type { Socket } from '../net/socket.js';
import type { Dial, DialEvents } from '../upstream/dial.js';
import type { Server } from '../upstream/server.js';
import { SUSPECT_IDLENESS, SUSPECT_SILENCE, type Subpool } from '../upstream/subpool.js';
import type { Attempt } from './filter.js';
import type { Stream } from './stream.js';
import { subpoolFor, passesThrough, takeConnection } from './subpools.js';
import { Stop } from './valve.js';

const GIVING_UP: ReadonlySet<FailureKind> = new Set([
  'server_timeout',
  'deadline_exceeded',
  'client_aborted',
  'client_timeout',
]);

/** How long gRPC's clients wait for the answer to a keepalive ping, by default. */
const PROBE_TIMEOUT = 20_000;

export class ServerAttempt implements Attempt, DialEvents, UpstreamEvents {
  readonly number: number;
  readonly startedAt: number;
  reused = false;
  multiplexed = false;
  /** It failed in a way that lets the request go again for free. */
  replayed = false;
  private timer: Timer | null = null;
  connectedAt = -1;
  respondedAt = -1;
  status = 0;
  failure: Failure | null = null;
  upstream: Upstream | null = null;
  socket: Socket | null = null;
  ended = false;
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
    server.liveCounters.begin(this.startedAt);
    server.addLoad(1);
  }

  /** `fresh` takes no idle HTTP/1 connection. */
  connect(fresh: boolean): void {
    const { stream } = this;
    const tcp = stream.mode === 'tcp';
    let subpool: Subpool;
    try {
      subpool = subpoolFor(stream, this.server.pool);
    } catch (error) {
      return stream.fail(new Failure('no_server', messageOf(error), 'unsent'));
    }
    this.subpool = subpool;
    const pooled =
      tcp || (fresh && (subpool.protocol ?? subpool.pool.expectedProtocol) !== 'http2')
        ? undefined
        : takeConnection(stream, subpool);
    if (pooled === undefined) {
      this.dial = subpool.dial(this, tcp, stream.timeout('connect') as number);
      return;
    }
    this.reused = true;
    this.server.liveCounters.reuses++;
    this.server.cluster.liveCounters.reuses++;
    this.onDialed(pooled);
  }

  onDialFull(): void {
    this.dial = null;
    this.connect(false);
  }

  /** Lets go of the server: in good order if `clean`, and otherwise by aborting. */
  finish(clean: boolean): void {
    const upstream = this.upstream;
    this.ended = true;
    this.upstream = null;
    this.dial?.leave(this);
    const counters = this.server.liveCounters;
    counters.end(this.status, this.stream.clock.now - this.startedAt, 0, 0);
    if (this.failure?.side === 'server') counters.countFailure(this.failure.kind);
    this.timer?.cancel();
    if (clean) upstream?.release();
    else upstream?.abort();
    if (this.failure !== null) this.learnFrom(this.failure);
    if (this.failure?.side === 'server' && this.respondedAt < 0) this.report(0);
    this.server.addLoad(-1);
  }

  /** The request has been sent whole, and the server has this long for its head. */
  limitTo(timeout: number): void {
    const failure = new Failure('server_timeout', 'the per-try timeout has passed', 'unanswered');
    this.timer ??= new Timer(this.stream.clock, {
      onTimer: () => this.stream.onAttemptFailure(this, failure),
    });
    this.timer.start(timeout);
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

  private report(status: number): void {
    const { server } = this;
    // A connection that had gone stale in the pool says nothing about its server.
    if (status === 0 && this.reused && this.failure?.kind === 'server_closed') return;
    server.cluster.onOutcome(server, status, this.failure, this.stream.clock.now - this.startedAt);
  }

  onDialed(connection: UpstreamConnection): void {
    this.dial = null;
    this.connectedAt = this.stream.clock.now;
    this.connection = connection;
    this.socket = connection.socket;
    this.multiplexed = connection.multiplexed;
    this.upstream = connection.open(this);
    if (this.stream.mode === 'tcp') this.report(-1);
    if (this.ended) return;
    this.stream.onConnected(this, this.upstream as Upstream);
  }

  onDialFailure(failure: Failure): void {
    this.dial = null;
    this.stream.onAttemptFailure(this, failure);
  }

  onServerInterim(head: ResponseHead): void {
    this.stream.sendInterim(head);
  }

  onServerHead(head: ResponseHead): void {
    this.status = head.status;
    this.respondedAt = this.stream.clock.now;
    this.timer?.cancel();
    this.report(head.status);
    if (!this.ended) this.stream.onResponseHead(head);
  }

  onServerData(buffer: Buffer, start: number, end: number): void {
    this.stream.onResponseData(buffer, start, end);
  }

  get splicesResponse(): boolean {
    return this.stream.splicesResponse;
  }

  onServerEnd(trailers: Headers | null): void {
    this.stream.onResponseEnd(trailers);
  }

  onServerBlocked(): void {
    this.stream.stopClient(Stop.Blocked, true);
  }

  onServerDrain(): void {
    this.stream.stopClient(Stop.Blocked, false);
  }

  onServerFailure(failure: Failure): void {
    this.upstream = null;
    this.stream.onAttemptFailure(this, failure);
  }
}
