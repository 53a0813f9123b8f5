// A server: its settings, its state and load, and the pool and counters that it has once it is used.
import { isDeepStrictEqual } from 'node:util';
import { Timer } from '../base/clock.js';
import type { Heap } from '../base/heap.js';
import { Counters } from '../base/counters.js';
import type { LogTransport, ReportedHealth, ServerState } from '../model/generated/types.js';
import type { Need } from '../model/resource.js';
import { formatAddress, type Address, type Endpoint } from '../net/address.js';
import { PeakLatency } from './balance/latency.js';
import type { Seat } from './balance/tiers.js';
import type { Health } from './checks/health.js';
import type { Checking } from './checks/settings.js';
import type { FollowSettings } from './dns/settings.js';
import type { Waiter } from './queue.js';
import type { Cluster } from './cluster.js';
import { Pool } from './pool.js';
import type { PoolSettings, Transport } from './transport.js';

export interface ServerSettings {
  /** 0 leaves it to the cluster. */
  readonly id: number;
  readonly address: Address;
  readonly otherAddresses: readonly Endpoint[];
  readonly portOffset: number;
  /** No part of the address is taken from the client's destination. */
  readonly fixedAddress: boolean;
  /** Null takes the cluster's. */
  readonly transport: Transport | null;
  readonly pool: Partial<PoolSettings>;
  readonly needs: readonly Need[];
  readonly weight: number;
  /** Before any change at runtime. */
  readonly initialWeight: number;
  readonly state: ServerState;
  readonly backup: boolean;
  readonly priority: number;
  readonly zone: string;
  readonly locality: { readonly name: string; readonly weight: number };
  readonly reportedHealth: ReportedHealth;
  readonly hashKey: string | undefined;
  readonly labels: readonly string[];
  readonly cookie: string | undefined;
  readonly nonStick: boolean;
  readonly redirectPrefix: string | undefined;
  /** Only those that it sets itself; null if none. */
  readonly limits: Partial<ServerLimits> | null;
  readonly logTransport: LogTransport;
  /** Null unless it follows its host name. */
  readonly dns: FollowSettings | null;
  readonly checking: Checking | null;
}

export interface ServerLimits {
  /** Each is Infinity where there is no limit. */
  readonly maxStreams: number;
  readonly minStreams: number;
  readonly maxQueue: number;
  /** Idle connections count towards `maxStreams` too. */
  readonly strict?: boolean;
  /** 0 for none. */
  readonly slowStart: number;
  /** A percentage. */
  readonly slowStartFloor?: number;
  readonly slowStartAggression?: number;
}

/** The reasons, other than its state, for which a server can be out. Several may hold at once. */
export enum Down {
  Check = 1,
  Agent = 2,
  /** The server that it tracks is down. */
  Tracked = 4,
  Ejected = 8,
  /** Its name has no address. */
  Unresolved = 16,
  /** Its resource says that it is unhealthy. */
  Reported = 32,
}

/** What its agent, or the server that it tracks, has said. It lasts through updates of the resource. */
export interface Overrides {
  readonly state?: ServerState;
  /** That state stands in place of the server's own, and not beside it. */
  readonly overrules?: boolean;
  /** A factor. */
  readonly weight?: number;
  readonly maxStreams?: number;
  /** Its check has passed, and has said so. */
  readonly degraded?: boolean;
  /** It is down because it is new or has asked to leave, which is no loss to its group. */
  readonly excused?: boolean;
}

/** The last news of a server's name, for reports. */
export interface Lookup {
  /** `initial` is an address to start with, and `valid` an answer, which may have had none for this server. */
  readonly status: 'initial' | 'valid' | 'nx' | 'refused' | 'timeout' | 'other';
  /** The host that its SRV record names. */
  readonly target?: string | undefined;
}

const RAMP_STEPS = 20;
const NO_OVERRIDES: Overrides = {};

export class Server {
  /** Null until the first attempt. */
  counters: Counters | null = null;
  /** Its cluster's revision when it last became usable, or 0 while it is not. */
  usableSince = 0;
  /** Bits of Down. */
  down = 0;
  overrides = NO_OVERRIDES;
  /** The clock's time when `up` or `state` last changed. */
  changedAt: number;
  /** Attempts in flight. */
  active = 0;
  /** It has as many as it may. */
  full = false;
  /** The streams that wait for this very server; null until the first. */
  queue: Heap<Waiter> | null = null;
  /** Where its cluster's balancer has it. */
  seat: Seat | null = null;
  limits: ServerLimits;
  retired = false;
  /** Null unless something follows its health. */
  health: Health | null = null;
  /** Null unless it follows a name, and something has come of that. */
  lookup: Lookup | null = null;
  /** What a resolver has found for its host name. */
  private resolved: Endpoint | null = null;
  /** How far its slow start has come, in RAMP_STEPS. */
  private ramp = RAMP_STEPS;
  private rampTimer: Timer | null = null;
  private knownLatency: PeakLatency | null = null;
  private currentPool: Pool | null = null;
  private reported = 'ready';

  constructor(
    readonly cluster: Cluster,
    /** Within its cluster. */
    readonly name: string,
    public settings: ServerSettings,
    private readonly assignedId: number,
  ) {
    this.changedAt = cluster.driver.clock.now;
    this.limits = cluster.settings.serverLimits;
    if (settings.dns !== null) this.down = Down.Unresolved;
    if (settings.reportedHealth === 'unhealthy') this.down |= Down.Reported;
    this.reported = this.status;
  }

  get id(): number {
    return this.settings.id || this.assignedId;
  }

  get state(): ServerState {
    const state = this.orderedState;
    return state === 'ready' && this.settings.reportedHealth === 'draining' ? 'drain' : state;
  }

  /** A panic may send streams to it, whatever is known of its health. */
  get isLastResort(): boolean {
    return this.orderedState === 'ready' && (this.down & Down.Unresolved) === 0;
  }

  /** The stricter of what the operator and the overrides say. */
  private get orderedState(): ServerState {
    const { state } = this.settings;
    const told = this.overrides.state;
    if (told === undefined) return state;
    if (this.overrides.overrules === true) return told;
    return state === 'maint' || told === 'ready' ? state : told;
  }

  /** It can serve a stream that asks for it. */
  get up(): boolean {
    return this.down === 0 && this.state !== 'maint' && !this.retired;
  }

  /** The balancer may choose it. */
  get usable(): boolean {
    return this.up && this.state === 'ready' && this.weight > 0;
  }

  get status(): ServerState | 'down' {
    return this.down !== 0 && this.state !== 'maint' ? 'down' : this.state;
  }

  /** With the overrides and the slow start. */
  get weight(): number {
    return (this.settings.weight * (this.overrides.weight ?? 1) * this.steps) / RAMP_STEPS;
  }

  get load(): number {
    return this.active + (this.queue?.size ?? 0);
  }

  get hasFullQueue(): boolean {
    return (this.queue?.size ?? 0) >= this.limits.maxQueue;
  }

  /** The most attempts that it may have in flight now. */
  get limit(): number {
    const { minStreams } = this.limits;
    const most = this.overrides.maxStreams ?? this.limits.maxStreams;
    if (most === Infinity) return most;
    const { counters, settings } = this.cluster;
    const elastic =
      minStreams < most
        ? Math.max(
            minStreams,
            most * Math.min(1, (counters?.activeStreams ?? 0) / settings.queue.fullLoad),
          )
        : most;
    return Math.max(1, Math.floor((elastic * this.steps) / RAMP_STEPS));
  }

  /** Where it is reached now. */
  get target(): Address {
    return this.resolved ?? this.settings.address;
  }

  get address(): string {
    return formatAddress(this.target);
  }

  get liveCounters(): Counters {
    return (this.counters ??= new Counters());
  }

  get latency(): PeakLatency {
    return (this.knownLatency ??= new PeakLatency(this.cluster.driver.clock.now));
  }

  get pool(): Pool {
    return (this.currentPool ??= new Pool(this, this.transport, this.poolSettings));
  }

  get transport(): Transport {
    return this.settings.transport ?? this.cluster.settings.transport;
  }

  get idleConnections(): number {
    return this.counters?.ofWorkers?.idle ?? this.currentPool?.size ?? 0;
  }

  /** Whether a connection from this pool is worth keeping. */
  wants(pool: Pool): boolean {
    if (pool !== this.currentPool) return false;
    if (this.up) return true;
    // In a panic it goes on getting streams.
    return !this.retired && this.isLastResort && Boolean(this.seat?.tier.all);
  }

  // ---- Load

  /** An attempt begins, with 1, or ends, with -1. */
  addLoad(change: number): void {
    this.active += change;
    this.cluster.inFlight += change;
    this.onLoad();
    if (change < 0) this.cluster.queue?.serve(this);
  }

  onLoad(): void {
    for (let seat = this.seat; seat !== null; seat = seat.next) {
      const { healthy, degraded, all } = seat.tier;
      healthy.onLoad?.(this);
      degraded?.onLoad?.(this);
      all?.onLoad?.(this);
    }
    if (this.full === this.active >= this.limit) return;
    this.full = !this.full;
    this.cluster.onFullness(this);
  }

  // ---- Changes

  /** `reason` is for the log, as in "Layer4 timeout". */
  setDown(cause: Down, down: boolean, reason: string): void {
    const before = this.down;
    this.down = down ? before | cause : before & ~cause;
    if (this.down !== before) this.refresh(reason);
  }

  override(changes: Overrides, reason: string): void {
    this.overrides = { ...this.overrides, ...changes };
    this.refresh(reason);
  }

  /** Null goes back to the address in its settings. */
  resolveTo(endpoint: Endpoint | null): void {
    this.resolved = endpoint;
    this.refresh('its address has changed');
  }

  update(settings: ServerSettings): void {
    const moves =
      this.resolved !== null &&
      formatAddress(settings.address) !== formatAddress(this.settings.address);
    if (moves && settings.dns === null) this.resolved = null;
    if (!isDeepStrictEqual(settings.otherAddresses, this.settings.otherAddresses)) this.dropPool();
    this.settings = settings;
    this.down &= ~Down.Reported;
    if (settings.reportedHealth === 'unhealthy') this.down |= Down.Reported;
    this.refresh('by its configuration');
  }

  /** Follows any change. Connections stay if they are still the right ones. */
  refresh(reason: string): void {
    const { cluster, status, reported } = this;
    const own = this.settings.limits;
    this.limits =
      own === null ? cluster.settings.serverLimits : { ...cluster.settings.serverLimits, ...own };
    this.refreshPool();
    if (this.retired) return;
    if (!this.usable) this.usableSince = 0;
    else if (this.usableSince === 0) this.becomeUsable();
    this.full = this.active >= this.limit;
    if (status !== reported) this.changedAt = cluster.driver.clock.now;
    this.reported = status;
    cluster.onServerChange(this, status === reported ? null : reason);
  }

  /** Later streams get new connections. Those of this pool close as their streams end. */
  renew(pool: Pool): void {
    if (pool !== this.currentPool) return;
    this.currentPool = new Pool(this, pool.transport, pool.settings, pool.target);
    pool.closeIdle();
  }

  retire(): void {
    this.retired = true;
    this.rampTimer?.cancel();
    this.refreshPool();
  }

  /** Its share during a slow start, in RAMP_STEPS. */
  private get steps(): number {
    const { ramp } = this;
    if (ramp === RAMP_STEPS) return ramp;
    const { slowStartFloor, slowStartAggression } = this.limits;
    if (slowStartFloor === undefined && slowStartAggression === undefined) return ramp;
    const elapsed = (ramp - 1) / (RAMP_STEPS - 1);
    const share = elapsed ** (1 / (slowStartAggression ?? 1));
    return Math.max(share * RAMP_STEPS, ((slowStartFloor ?? 5) * RAMP_STEPS) / 100);
  }

  private get poolSettings(): PoolSettings {
    return { ...this.cluster.settings.pool, ...this.settings.pool };
  }

  private refreshPool(): void {
    const pool = this.currentPool;
    if (pool === null) return;
    if (
      this.up &&
      pool.transport.identity === this.transport.identity &&
      pool.target.standsFor(this.target)
    ) {
      pool.transport = this.transport;
      pool.settings = this.poolSettings;
    } else {
      this.dropPool();
    }
  }

  private dropPool(): void {
    const pool = this.currentPool;
    this.currentPool = null;
    pool?.closeIdle();
  }

  private becomeUsable(): void {
    const { cluster } = this;
    this.usableSince = ++cluster.revision;
    if (
      this.limits.slowStart === 0 ||
      cluster.counters === null ||
      cluster.settings.balance.method === 'static_rr'
    )
      return;
    this.ramp = 1;
    this.rampTimer ??= new Timer(cluster.driver.clock, { onTimer: () => this.climb() });
    this.rampTimer.start(this.limits.slowStart / (RAMP_STEPS - 1));
  }

  private climb(): void {
    if (++this.ramp < RAMP_STEPS) this.rampTimer?.start(this.limits.slowStart / (RAMP_STEPS - 1));
    this.refresh('slow start');
  }
}
