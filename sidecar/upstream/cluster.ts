// A cluster: its servers and what is known of them, which outlive any one version of its settings.
import type { CheckView } from './checks/health.js';
import { Counters } from '../base/counters.js';
import { loadPart } from '../base/load.js';
import type { Failure } from '../http/failure.js';
import type { HeaderCase, HeadLimits, Http2Settings } from '../http/mux.js';
import type { ClusterState, Mode } from '../model/generated/types.js';
import type { LabelMap } from '../model/labels.js';
import type { Need } from '../model/resource.js';
import type { Endpoint } from '../net/address.js';
import type { Driver } from '../net/driver.js';
import type { Socket } from '../net/socket.js';
import type { Secrets } from '../net/tls/secrets.js';
import type { Condition, RuleContext, RuleSets } from '../rules/context.js';
import { NO_HASH, type BalanceSettings } from './balance/balancer.js';
import { hashOf } from './balance/hashing.js';
import { FAILURE_LATENCY } from './balance/latency.js';
import type { Subsets } from './balance/subsets.js';
import { Tiers } from './balance/tiers.js';
import { Breaker, type BreakerSettings } from './breaker.js';
import type { Checking } from './checks/settings.js';
import { Outliers, type OutlierSettings } from './outliers.js';
import { Queue, type QueueSettings } from './queue.js';
import { RetryBudget, type RetrySettings } from './retry.js';
import { Down, Server, type ServerLimits, type ServerSettings } from './server.js';
import type { PoolSettings, Transport } from './transport.js';

/** Times are in milliseconds, or Infinity. */
export interface ClusterSettings {
  readonly id: number;
  /** Where it was written, or ''. */
  readonly origin: string;
  readonly mode: Mode | undefined;
  readonly state: ClusterState;
  readonly mayBeEmpty: boolean;
  readonly tarpitTimeout: number;
  /** Null leaves the tunnel timeout in force. */
  readonly serverFinTimeout: number | null;
  readonly headerCase: HeaderCase;
  readonly responseLimits: HeadLimits;
  readonly serverNameHeader: string | null;
  /** The other resources that it names. */
  readonly needs: readonly Need[];
  readonly connectTimeout: number;
  readonly serverTimeout: number;
  readonly tunnelTimeout: number;
  readonly requestTimeout: number;
  /** Null leaves the listener's in force. */
  readonly halfCloseTimeout: number | null;
  readonly maxStreams: number;
  readonly breaker: BreakerSettings | null;
  readonly retry: RetrySettings;
  readonly balance: BalanceSettings;
  readonly queue: QueueSettings;
  readonly serverLimits: ServerLimits;
  readonly outliers: OutlierSettings | null;
  readonly checking: Checking | null;
  readonly forcesPersistence: Condition | null;
  readonly ignoresPersistence: Condition | null;
  /** They join each stream that comes here. What a filter is, only the layers above know. */
  readonly filters: readonly { readonly name: string; onSecure?(socket: Socket): void }[];
  readonly labels: readonly string[];
  readonly pool: PoolSettings;
  readonly transport: Transport;
  readonly http2: Http2Settings;
  readonly rules: RuleSets | null;
}

/** The last malformed message that a listener or a cluster has met. */
export interface ProtocolError {
  readonly failure: Failure;
  /** Milliseconds since 1970. */
  readonly time: number;
  readonly streamId: number;
  readonly source: Endpoint;
  readonly listener: string;
  readonly cluster: string | undefined;
  readonly server: string | undefined;
}

export const ASKS_TO_LEAVE = -2;

/** Follows the servers of every cluster, or of one. */
export interface ServerWatcher {
  /**
   * It is new, or its settings, its cluster's, its address or its state have changed. `reason` is null
   * unless its `status` is among what has.
   */
  onServerChange(server: Server, reason: string | null): void;
  onServerRemoved(server: Server): void;
  /** Its check or its agent has another status than before, or is nearer to a change of state. */
  onCheck?(server: Server, check: CheckView): void;
  /**
   * An attempt at it has ended by its doing. `status` is 0 if it failed, -1 for a TCP session,
   * and ASKS_TO_LEAVE in place of that of a response with its check's `downHeader`.
   */
  onOutcome?(server: Server, status: number, failure: Failure | null): void;
}

/** What the clusters of one engine have in common. */
export interface ClusterHost {
  readonly secrets: Secrets;
  readonly zone: string;
  /** How many streams have begun, which is the id of the next. */
  readonly streams: number;
  readonly serverWatchers: readonly ServerWatcher[];
}

/** In an outage every stream asks why, so a large cluster is not gone through. */
const MAX_DESCRIBED = 100;
const MAX_DEPARTED = 8;
/** How many full servers are passed over in search of one with room, where those keep their places. */
const MAX_PASSED = 16;
/** A queue should go down as fast as it would have. */
const MAX_DEPARTED_WITH_QUEUE = 256;

export class Cluster {
  lastError: ProtocolError | null = null;
  readonly servers = new Map<string, Server>();
  /** Null until the first stream. */
  counters: Counters | null = null;
  readonly createdAt: number;
  /** Goes up whenever a server becomes usable. */
  revision = 0;
  /** The attempts in flight at its servers. */
  inFlight = 0;
  /** Each is null until it is first needed. */
  queue: Queue | null = null;
  outliers: Outliers | null = null;
  breaker: Breaker | null = null;
  /** Those that follow this cluster alone, for as long as its present settings last. */
  watchers: readonly ServerWatcher[] = [];
  /** It is losing its servers because its traffic has gone elsewhere, and not because they have failed. */
  private superseded = false;
  /** Its removed servers take new streams too, as the listener that is to send those elsewhere is not ready. */
  private lending = false;
  private budget: RetryBudget | null = null;
  /** The usable servers that were removed last, newest first, each with the id of the next stream then. */
  private departed: { server: Server; before: number }[] | null = null;
  private lastServerId = 0;
  /** Null until the first pick, so that a cluster which is never used costs little. */
  private tiers: Tiers | null = null;
  private subsets: Subsets | null = null;

  constructor(
    readonly name: string,
    public settings: ClusterSettings,
    readonly driver: Driver,
    readonly host: ClusterHost,
  ) {
    this.createdAt = driver.clock.now;
  }

  get secrets(): Secrets {
    return this.host.secrets;
  }

  get liveCounters(): Counters {
    return (this.counters ??= new Counters());
  }

  get liveQueue(): Queue {
    return (this.queue ??= new Queue(this));
  }

  /** Null unless it has limits. */
  get liveBreaker(): Breaker | null {
    return this.settings.breaker === null ? null : (this.breaker ??= new Breaker(this));
  }

  /** The streams that wait in its queue, or for a connection at its breaker. */
  get queued(): number {
    return (this.queue?.length ?? 0) + (this.breaker?.waiting ?? 0);
  }

  /** Null unless it ejects servers. */
  get liveOutliers(): Outliers | null {
    return this.settings.outliers === null ? null : (this.outliers ??= new Outliers(this));
  }

  get usableServers(): number {
    return (this.tiers ?? this.arrange()).usable;
  }

  update(settings: ClusterSettings): void {
    const rearranges = settings.balance.identity !== this.settings.balance.identity;
    this.settings = settings;
    this.watchers = [];
    if (rearranges) this.rearrange();
    if (settings.outliers === null)
      for (const server of this.outliers?.ejected ?? []) this.outliers?.restore(server);
    for (const server of this.servers.values()) server.refresh('by its configuration');
    this.breaker?.wake();
  }

  /** Forgets how its servers were grouped. */
  rearrange(): void {
    this.tiers = this.subsets = null;
    for (const server of this.servers.values()) server.seat = null;
  }

  // ---- Choosing

  /** NO_HASH unless it balances by a key, and the stream has one. */
  hashFor(context: RuleContext): number {
    const { keys } = this.settings.balance;
    for (let i = 0; i < keys.length; i++) {
      const key = keys[i](context);
      if (key !== undefined && key !== '') return hashOf(key);
    }
    return NO_HASH;
  }

  /**
   * Prefers a server that is not in `avoid`. Null when all are out or full, unless the full ones keep their
   * places. `labels` ask for a subset.
   */
  pick(
    hash: number,
    avoid: readonly Server[] | null,
    labels: LabelMap | null = null,
  ): Server | null {
    const tiers = this.tiers ?? this.arrange();
    if (this.subsets !== null && labels !== null)
      return this.subsets.pick(labels, (subset) => this.pickAmong(subset, hash, avoid));
    const server = this.pickAmong(tiers, hash, avoid);
    if (this.outliers === null || this.settings.outliers?.keepsOut === true) return server;
    if (server === null ? this.usableServers > 0 : avoid?.includes(server) !== true) return server;
    // One that failed a while ago is a better bet than one that has just failed, or than none.
    const isSpare = (one: Server): boolean =>
      one.down === Down.Ejected && one.state === 'ready' && !one.full && !avoid?.includes(one);
    return [...this.outliers.ejected].find(isSpare) ?? server;
  }

  /** A stream that has no key passes over the full servers that have kept their places. */
  private pickAmong(tiers: Tiers, hash: number, avoid: readonly Server[] | null): Server | null {
    const first = tiers.pick(hash, avoid);
    if (first === null || !first.full || hash !== NO_HASH) return first;
    const passed = [...(avoid ?? []), first];
    while (passed.length < MAX_PASSED) {
      const other = tiers.pick(hash, passed);
      if (other === null || passed.includes(other)) break;
      if (!other.full) return other;
      passed.push(other);
    }
    return first;
  }

  /**
   * The servers that have been removed since the stream with this id began, if no other is usable. That is
   * a cluster being replaced, whose streams must end as well as they would have. Any other has them only for a retry.
   */
  departedSince(id: number, retry = false): Server[] {
    if (!retry && !this.superseded) return [];
    if (this.departed === null || this.usableServers > 0) return [];
    return this.departed.filter(({ before }) => id < before).map(({ server }) => server);
  }

  pickFree(labels: LabelMap | null = null): Server | null {
    const server = this.pick(NO_HASH, null, labels);
    return server?.full === false ? server : null;
  }

  /** Why no server is usable, for logs and spans. */
  describeOutage(): string {
    if (this.usableServers > 0) return 'no server is in the subset, or too few of them are usable';
    const { size } = this.servers;
    const counts = new Map<string, number>();
    for (const { status } of size > MAX_DESCRIBED ? [] : this.servers.values())
      counts.set(status, (counts.get(status) ?? 0) + 1);
    const parts = [...counts].map(
      ([status, count]) => `${count} ${status === 'ready' ? 'with no weight' : status}`,
    );
    return size === 0
      ? 'the cluster has no servers'
      : `the cluster has no usable server: ${parts.join(', ') || `all ${size} are out`}`;
  }

  /** Whether the budget has room for one more retry, which this then takes. */
  mayRetry({ budget }: RetrySettings): boolean {
    const { now } = this.driver.clock;
    const { streams, streamRate } = this.liveCounters;
    return (
      budget === null ||
      (this.budget ??= new RetryBudget()).take(budget, now, streams, streamRate.read(now))
    );
  }

  // ---- Servers

  putServer(name: string, settings: ServerSettings): void {
    let server = this.servers.get(name);
    if (server === undefined) {
      this.lastServerId = Math.max(this.lastServerId + Number(settings.id === 0), settings.id);
      this.servers.set(name, (server = new Server(this, name, settings, this.lastServerId)));
    }
    server.update(settings);
  }

  /** What the server has in flight goes on. */
  removeServer(name: string): void {
    const server = this.servers.get(name);
    if (server === undefined) return;
    this.servers.delete(name);
    if (server.usable) {
      const entry = { server, before: this.lending ? Infinity : this.host.streams };
      const most = this.queue?.length ? MAX_DEPARTED_WITH_QUEUE : MAX_DEPARTED;
      this.departed = [entry, ...(this.departed ?? [])].slice(0, most);
    }
    server.retire();
    this.tiers?.remove(server);
    this.subsets?.remove(server);
    this.outliers?.ejected.delete(server);
    this.queue?.elastic.delete(server);
    for (const watcher of [...this.host.serverWatchers, ...this.watchers])
      watcher.onServerRemoved(server);
    this.queue?.serve(server);
  }

  /** The servers that it loses from here on may be going with it. */
  expectDeletion(): void {
    this.superseded = this.lending = true;
  }

  /** It has not been deleted, so its removed servers get no new stream. */
  stopLending(): void {
    this.lending = false;
    for (const entry of this.departed ?? [])
      entry.before = Math.min(entry.before, this.host.streams);
  }

  /** It is still in use, so those who wait have only the servers that are left. */
  stayInUse(): void {
    this.stopLending();
    this.superseded = false;
    const last = this.departed?.[0];
    if (last !== undefined) this.queue?.serve(last.server);
  }

  retire(): void {
    this.superseded = true;
    for (const name of this.servers.keys()) this.removeServer(name);
  }

  onServerChange(server: Server, reason: string | null): void {
    this.place(server);
    if (reason !== null)
      this.driver.diagnostics[server.status === 'down' ? 'warn' : 'info'](
        'cluster',
        `${this.name}/${server.name} is ${server.status}: ${reason}`,
      );
    for (const watcher of this.host.serverWatchers) watcher.onServerChange(server, reason);
    for (const watcher of this.watchers) watcher.onServerChange(server, reason);
    this.queue?.serve(server);
  }

  onFullness(server: Server): void {
    if (server.retired) return;
    this.place(server);
    if (server.full && server.limits.minStreams < server.limits.maxStreams)
      this.liveQueue.elastic.add(server);
    else this.queue?.elastic.delete(server);
  }

  /** As for a ServerWatcher. `latency` runs to the response's head, or to a TCP session's connection. */
  onOutcome(server: Server, status: number, failure: Failure | null, latency: number): void {
    const { balance } = this.settings;
    if (balance.method === 'peak_ewma')
      server.latency.add(
        status === 0 || status >= 500 ? Math.max(latency, FAILURE_LATENCY) : latency,
        this.driver.clock.now,
      );
    const watchers = this.host.serverWatchers;
    for (let i = 0; i < watchers.length; i++) watchers[i].onOutcome?.(server, status, failure);
  }

  private place(server: Server): void {
    this.tiers?.place(server);
    this.subsets?.place(server);
  }

  private arrange(): Tiers {
    const { balance } = this.settings;
    const tiers = (this.tiers = new Tiers(balance, this.host.zone));
    if (balance.subsets !== null) {
      const { Subsets } = loadPart(() => import('./balance/subsets.js'));
      this.subsets = new Subsets(balance.subsets, balance, this.host.zone, tiers);
    }
    for (const server of this.servers.values()) this.place(server);
    return tiers;
  }
}
