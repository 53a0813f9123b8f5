// Those of a server's connections that are interchangeable.
import type { Timer } from '../base/clock.js';
import type {
  HeaderCase,
  HeadLimits,
  Http2Settings,
  UpstreamConnection,
  UpstreamHost,
} from '../http/mux.js';
import type { Protocol } from '../model/generated/types.js';
import { Dial, type DialEvents } from './dial.js';
import type { Pool } from './pool.js';
import { Target } from './target.js';
import type { Leg } from './transport.js';

/** A multiplexed connection that has been silent for less is not probed, which also bounds the rate of probes. */
export const SUSPECT_SILENCE = 100;
/** A connection that has been unused for less is not doubted for another's slowness. */
export const SUSPECT_IDLENESS = 1000;

/** For connections that have a greatest age. One may move to another subpool. */
const retirements = new WeakMap<UpstreamConnection, { at: number; timer: Timer | null }>();

export class Subpool implements UpstreamHost {
  /** It keeps no connection for later. */
  closed = false;
  /** HTTP/1. The last is the most recently used. Taking that one lets the surplus time out. */
  private readonly idle: UpstreamConnection[] = [];
  /** When each of those became idle. */
  private readonly idleSince: number[] = [];
  /** HTTP/2, busy or not. Taking the first that has room lets the surplus time out. */
  private readonly shared: UpstreamConnection[] = [];
  /** The dial that further streams may wait for. */
  private joinable: Dial | null = null;
  /** Connections and dials. */
  private members = 0;
  private ownTarget: Target | null = null;

  constructor(
    readonly pool: Pool,
    readonly key: string,
    readonly leg: Leg,
  ) {}

  get target(): Target {
    const { leg, pool } = this;
    if (leg.named === null) return pool.target;
    return (this.ownTarget ??= new Target(leg.named, pool.server.cluster.driver.clock));
  }

  get protocol(): Protocol | undefined {
    return this.leg.protocol ?? this.pool.transport.protocol;
  }

  get headerCase(): HeaderCase {
    return this.pool.server.cluster.settings.headerCase;
  }

  get responseLimits(): HeadLimits {
    return this.pool.server.cluster.settings.responseLimits;
  }

  get http2(): Http2Settings {
    return this.pool.server.cluster.settings.http2;
  }

  get defaultScheme(): string {
    return this.pool.transport.scheme;
  }

  get maxReuse(): number {
    return this.pool.settings.maxReuse;
  }

  get dropsTrailers(): boolean {
    return this.pool.settings.dropsTrailers;
  }

  get pretendsKeepAlive(): boolean {
    return this.pool.settings.pretendKeepAlive;
  }

  get isEmpty(): boolean {
    return this.members === 0;
  }

  get hasRoom(): boolean {
    return this.idle.length > 0 || this.shared.some(({ available }) => available);
  }

  get hasJoinableDial(): boolean {
    return this.joinable !== null && this.joinable.waiters.size < this.http2.maxStreams;
  }

  /** A connection with room that has carried at least that many streams. */
  take(leastUses: number): UpstreamConnection | undefined {
    const { idle, shared } = this;
    for (let i = 0; i < shared.length; i++)
      if (shared[i].available && shared[i].uses >= leastUses) return shared[i];
    let at = idle.length - 1;
    while (at >= 0 && idle[at].uses < leastUses) at--;
    if (at < 0) return undefined;
    if (at < idle.length - 1) return this.removeIdle(at);
    this.pool.size--;
    this.idleSince.pop();
    return idle.pop();
  }

  /**
   * A stream that began at that time has waited in vain on that connection. Its server may be slow, or the way to it may have
   * lost its connections, as when a NAT forgets them. Then each would fail a request in turn.
   */
  onStall(connection: UpstreamConnection, startedAt: number): void {
    const { now } = this.pool.server.cluster.driver.clock;
    connection.probe?.(now - SUSPECT_SILENCE);
    // Were all probed at once, each stream that follows a timeout at once would open another.
    this.doubt(Math.min(startedAt, now - SUSPECT_IDLENESS));
  }

  /** Probes or closes the connections that have not been heard from since that time. */
  doubt(since: number): void {
    for (const connection of this.shared) connection.probe?.(since);
    const old = this.idle.filter((_, index) => this.idleSince[index] <= since);
    for (const connection of old) connection.close();
  }

  /** Makes an HTTP/1 connection that was taken from another subpool its own. */
  adopt(connection: UpstreamConnection): void {
    this.members++;
    (connection.host as Subpool).release();
    connection.host = this;
  }

  dial(waiter: DialEvents, tcp: boolean, timeout: number): Dial {
    let dial = tcp ? null : this.joinable;
    if (dial === null || dial.waiters.size >= this.http2.maxStreams) {
      this.members++;
      dial = new Dial(this, tcp, timeout);
      this.pool.server.cluster.breaker?.dials.set(dial, this.pool.server);
      if (!tcp && /^http[23]$/.test(this.protocol ?? this.pool.expectedProtocol))
        this.joinable = dial;
    }
    dial.waiters.add(waiter);
    return dial;
  }

  close(): void {
    this.closed = true;
    for (const connection of [...this.idle, ...this.shared]) connection.close();
  }

  onOpened(http2: boolean): void {
    const { pool } = this;
    this.members++;
    if (this.protocol === undefined) pool.expectedProtocol = http2 ? 'http2' : 'http1';
    for (const counters of [pool.server.liveCounters, pool.server.cluster.liveCounters]) {
      counters.connections++;
      counters.activeConnections++;
    }
  }

  onDialEnd(dial: Dial, connection: UpstreamConnection | null): void {
    if (this.joinable === dial) this.joinable = null;
    if (connection?.multiplexed) this.shared.push(connection);
    this.release();
    const { breaker, driver } = this.pool.server.cluster;
    const { maxAge } = this.pool.settings;
    breaker?.dials.delete(dial);
    if (connection === null) return breaker?.wake();
    if (maxAge === Infinity) return;
    // Only a multiplexed connection can be told to close while it is busy.
    const { clock } = driver;
    const timer = connection.multiplexed ? clock.after(maxAge, () => connection.close()) : null;
    retirements.set(connection, { at: clock.now + maxAge, timer });
  }

  onIdle(connection: UpstreamConnection): number {
    const { pool } = this;
    const { maxIdle, idleTimeout, maxAge } = pool.settings;
    if (this.closed || !pool.server.wants(pool)) return 0;
    if (connection.multiplexed)
      return maxIdle > 0 && pool.subpools.size <= maxIdle ? idleTimeout : 0;
    const { now } = pool.server.cluster.driver.clock;
    const retiresAt = maxAge === Infinity ? maxAge : (retirements.get(connection)?.at ?? Infinity);
    if (pool.size >= maxIdle || retiresAt <= now) return 0;
    pool.size++;
    this.idle.push(connection);
    this.idleSince.push(now);
    return Math.min(idleTimeout, retiresAt - now);
  }

  onClosed(connection: UpstreamConnection): void {
    const { pool } = this;
    const list = connection.multiplexed ? this.shared : this.idle;
    const index = list.indexOf(connection);
    if (index >= 0 && connection.multiplexed) list.splice(index, 1);
    else if (index >= 0) this.removeIdle(index);
    pool.server.liveCounters.activeConnections--;
    pool.server.cluster.liveCounters.activeConnections--;
    retirements.get(connection)?.timer?.cancel();
    this.release();
    pool.server.cluster.breaker?.wake();
  }

  private removeIdle(index: number): UpstreamConnection {
    this.pool.size--;
    this.idleSince.splice(index, 1);
    return this.idle.splice(index, 1)[0];
  }

  private release(): void {
    if (--this.members === 0 && this.pool.subpools.get(this.key) === this)
      this.pool.subpools.delete(this.key);
  }
}
