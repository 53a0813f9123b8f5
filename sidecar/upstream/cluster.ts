// A cluster: its servers and what is known of them, which outlive any one version of its settings.
import { Counters } from '../base/counters.js';
import type { Failure } from '../http/failure.js';
import type { HeaderCase, Http2Settings } from '../http/mux.js';
import type { ClusterState, LogBalance, Mode } from '../model/generated/types.js';
import type { Need } from '../model/resource.js';
import type { Endpoint } from '../net/address.js';
import type { Driver } from '../net/driver.js';
import type { RuleContext, RuleSets } from '../rules/context.js';
import type { Sample } from '../rules/sample.js';
import type { Secrets } from '../net/tls/secrets.js';
import { RoundRobin } from './round-robin.js';
import type { PoolSettings, Transport } from './transport.js';
import { Server, type ServerSettings } from './server.js';

export interface LogBalancing {
  readonly balance: LogBalance;
  readonly consistent: boolean;
  readonly keyOf: (line: string, context: RuleContext) => Sample | undefined;
}

/** Times are in milliseconds, or Infinity. */
export interface ClusterSettings {
  readonly id: number;
  readonly mode: Mode | undefined;
  readonly state: ClusterState;
  readonly tarpitTimeout: number;
  /** Null leaves the tunnel timeout in force. */
  readonly serverFinTimeout: number | null;
  readonly headerCase: HeaderCase;
  readonly serverNameHeader: string | null;
  /** The other resources that it names. */
  readonly needs: readonly Need[];
  readonly connectTimeout: number;
  readonly serverTimeout: number;
  readonly tunnelTimeout: number;
  readonly retries: number;
  /** The wait before connecting again to a server that has just failed. */
  readonly retryDelay: number;
  readonly pool: PoolSettings;
  readonly transport: Transport;
  readonly http2: Http2Settings;
  readonly rules: RuleSets | null;
  readonly log: LogBalancing | null;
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

export class Cluster {
  lastError: ProtocolError | null = null;
  readonly servers = new Map<string, Server>();
  /** Null until the first stream. */
  counters: Counters | null = null;
  readonly createdAt: number;
  /** Goes up with each change to its servers. */
  revision = 0;
  private backups = 0;
  private lastServerId = 0;
  private readonly balancer = new RoundRobin();

  constructor(
    readonly name: string,
    public settings: ClusterSettings,
    readonly driver: Driver,
    readonly secrets: Secrets,
  ) {
    this.createdAt = driver.clock.now;
  }

  get liveCounters(): Counters {
    return (this.counters ??= new Counters());
  }

  get usableServers(): number {
    return this.balancer.size || this.backups;
  }

  update(settings: ClusterSettings): void {
    this.settings = settings;
    for (const server of this.servers.values()) server.refresh();
  }

  /** Prefers a server that is not in `avoid`. Null when none is usable. */
  pick(avoid: readonly Server[] | null): Server | null {
    return this.balancer.pick(avoid) ?? this.firstBackup();
  }

  putServer(name: string, settings: ServerSettings): void {
    let server = this.servers.get(name);
    if (server === undefined) {
      this.lastServerId = Math.max(this.lastServerId + Number(settings.id === 0), settings.id);
      this.servers.set(name, (server = new Server(this, name, settings, this.lastServerId)));
    } else {
      this.countBackup(server, -1);
      server.update(settings);
    }
    const usable = settings.state === 'ready' && settings.weight > 0;
    this.revision++;
    server.usableSince = usable ? server.usableSince || this.revision : 0;
    this.countBackup(server, 1);
    this.balancer.setWeight(server, usable && !settings.backup ? settings.weight : 0);
  }

  /** What the server has in flight goes on. */
  removeServer(name: string): void {
    const server = this.servers.get(name);
    if (server === undefined) return;
    this.servers.delete(name);
    this.revision++;
    this.countBackup(server, -1);
    this.balancer.setWeight(server, 0);
    server.retire();
  }

  retire(): void {
    for (const name of this.servers.keys()) this.removeServer(name);
  }

  private countBackup({ settings, usableSince }: Server, step: number): void {
    if (settings.backup && usableSince > 0) this.backups += step;
  }

  private firstBackup(): Server | null {
    if (this.backups === 0) return null;
    for (const server of this.servers.values()) if (server.usableSince > 0) return server;
    return null;
  }
}
