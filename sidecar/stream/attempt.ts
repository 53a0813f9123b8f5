// One try at a server: getting a connection, and passing what comes of it to the stream.
import { messageOf } from '../base/diagnostics.js';
import { Failure } from '../http/failure.js';
import type { Headers } from '../http/headers.js';
import type { ResponseHead } from '../http/message.js';
import type { Upstream, UpstreamConnection, UpstreamEvents } from '../http/mux.js';
import type { Socket } from '../net/socket.js';
import type { Dial, DialEvents } from '../upstream/dial.js';
import type { Lane } from '../upstream/lane.js';
import type { Server } from '../upstream/server.js';
import type { Attempt } from './filter.js';
import { laneFor, takeConnection } from './lanes.js';
import type { Stream } from './stream.js';

/** What to do after a failed attempt. A replay takes a new connection, as the pool is suspect. */
export type Recourse = 'give-up' | 'retry' | 'replay';

/** Of those that reach a server, however often servers turn a request away. */
const MAX_ATTEMPTS = 4;

export class ServerAttempt implements Attempt, DialEvents, UpstreamEvents {
  readonly number: number;
  readonly startedAt: number;
  reused = false;
  multiplexed = false;
  connectedAt = -1;
  respondedAt = -1;
  status = 0;
  failure: Failure | null = null;
  upstream: Upstream | null = null;
  socket: Socket | null = null;
  ended = false;
  private dial: Dial | null = null;

  constructor(
    private readonly stream: Stream,
    readonly server: Server,
    readonly previous: ServerAttempt | null,
  ) {
    this.number = previous === null ? 1 : previous.number + 1;
    this.startedAt = stream.clock.now;
    server.liveCounters.begin(this.startedAt);
  }

  /** The servers that this attempt and those before it could not connect to. */
  get unreachable(): Server[] {
    const earlier = this.previous?.unreachable ?? [];
    return this.connectedAt < 0 ? [...earlier, this.server] : earlier;
  }

  /** `whole`: the request could still be sent from its first byte. */
  recourse(whole: boolean): Recourse {
    if (this.connectedAt < 0) {
      return this.unreachable.length <= this.server.cluster.settings.retries ? 'retry' : 'give-up';
    }
    if (this.number > MAX_ATTEMPTS + this.unreachable.length) return 'give-up';
    if (whole && this.failure?.progress === 'refused') return 'replay';
    // The server may have closed this idle connection as we wrote, so it never saw a whole request.
    if (!this.reused || !whole || this.failure?.kind !== 'server_closed') return 'give-up';
    const progress = this.failure.progress;
    const safe =
      progress === 'unsent' || (progress === 'unanswered' && this.stream.request?.idempotent);
    return safe ? 'replay' : 'give-up';
  }

  /** `fresh` takes no idle HTTP/1 connection. */
  connect(fresh: boolean): void {
    const { stream } = this;
    const tcp = stream.mode === 'tcp';
    let lane: Lane;
    try {
      lane = laneFor(stream, this.server.pool);
    } catch (error) {
      return stream.fail(new Failure('no_server', messageOf(error), 'unsent'));
    }
    const pooled =
      tcp || (fresh && (lane.protocol ?? lane.pool.expectedProtocol) !== 'http2')
        ? undefined
        : takeConnection(stream, lane);
    if (pooled === undefined) {
      this.dial = lane.dial(this, tcp, stream.timeout('connect') as number);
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
    if (clean) upstream?.release();
    else upstream?.abort();
  }

  onDialed(connection: UpstreamConnection): void {
    this.dial = null;
    this.connectedAt = this.stream.clock.now;
    this.socket = connection.socket;
    this.multiplexed = connection.multiplexed;
    this.upstream = connection.open(this);
    this.stream.onConnected(this, this.upstream);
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
    this.stream.onResponseHead(head);
  }

  onServerData(buffer: Buffer, start: number, end: number): void {
    this.stream.onResponseData(buffer, start, end);
  }

  onServerEnd(trailers: Headers | null): void {
    this.stream.onResponseEnd(trailers);
  }

  onServerBlocked(): void {
    this.stream.downstream.pause();
  }

  onServerDrain(): void {
    this.stream.downstream.resume();
  }

  onServerFailure(failure: Failure): void {
    this.upstream = null;
    this.stream.onAttemptFailure(this, failure);
  }
}
