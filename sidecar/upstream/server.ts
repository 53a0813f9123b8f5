// A server: its settings, and the pool and counters that it has once it is used.
import { Counters } from '../base/counters.js';
import type { LogTransport, ServerState } from '../model/generated/types.js';
import { formatAddress, type Address } from '../net/address.js';
import type { Cluster } from './cluster.js';
import { Pool } from './pool.js';

export interface ServerSettings {
  /** 0 leaves it to the cluster. */
  readonly id: number;
  readonly address: Address;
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
    return (this.currentPool ??= new Pool(this));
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
