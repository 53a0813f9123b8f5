// A server: its settings, and the pool and counters that it has once it is used.
import { Counters } from '../base/counters.js';
import type { LogTransport, ServerState } from '../model/generated/types.js';
import type { Need } from '../model/resource.js';
import { formatAddress, type Address } from '../net/address.js';
import type { Cluster } from './cluster.js';
import { Pool } from './pool.js';
import type { PoolSettings, Transport } from './transport.js';

export interface ServerSettings {
  /** 0 leaves it to the cluster. */
  readonly id: number;
  readonly address: Address;
  readonly portOffset: number;
  /** No part of the address is taken from the client's destination. */
  readonly fixedAddress: boolean;
  /** Null takes the cluster's. */
  readonly transport: Transport | null;
  readonly pool: Partial<PoolSettings>;
  readonly needs: readonly Need[];
  readonly weight: number;
  readonly state: ServerState;
  readonly backup: boolean;
  readonly logTransport: LogTransport;
}

export class Server {
  /** Null until the first attempt. */
  counters: Counters | null = null;
  /** Its cluster's revision when it last became usable, or 0 while it is not. */
  usableSince = 0;
  private currentPool: Pool | null = null;
  private retired = false;

  constructor(
    readonly cluster: Cluster,
    /** Within its cluster. */
    readonly name: string,
    public settings: ServerSettings,
    private readonly assignedId: number,
  ) {}

  get id(): number {
    return this.settings.id || this.assignedId;
  }

  get up(): boolean {
    return this.settings.state !== 'maint';
  }

  get address(): string {
    return formatAddress(this.settings.address);
  }

  get liveCounters(): Counters {
    return (this.counters ??= new Counters());
  }

  get pool(): Pool {
    return (this.currentPool ??= new Pool(this, this.transport, this.poolSettings));
  }

  get transport(): Transport {
    return this.settings.transport ?? this.cluster.settings.transport;
  }

  /** Follows a change of its own settings or its cluster's. Connections stay if they are still the right ones. */
  refresh(): void {
    const pool = this.currentPool;
    if (pool?.transport.identity !== this.transport.identity) return this.dropPool();
    pool.transport = this.transport;
    pool.settings = this.poolSettings;
  }

  private get poolSettings(): PoolSettings {
    return { ...this.cluster.settings.pool, ...this.settings.pool };
  }

  get idleConnections(): number {
    return this.currentPool?.size ?? 0;
  }

  /** Whether a connection from this pool is worth keeping. */
  wants(pool: Pool): boolean {
    return pool === this.currentPool && !this.retired && this.settings.state !== 'maint';
  }

  update(settings: ServerSettings): void {
    const moved = formatAddress(settings.address) !== this.address;
    this.settings = settings;
    if (moved || settings.state === 'maint') this.dropPool();
    else this.refresh();
  }

  retire(): void {
    this.retired = true;
    this.dropPool();
  }

  private dropPool(): void {
    this.currentPool?.closeIdle();
    this.currentPool = null;
  }
}
