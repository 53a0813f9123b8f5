// Gives a health to each server that needs one, and passes changes on to the servers that track it.
import type { Failure } from '../../http/failure.js';
import { splitServerName } from '../../model/resource.js';
import type { Cluster, ServerWatcher } from '../cluster.js';
import type { Server } from '../server.js';
import { Pace } from './monitor.js';
import { fullNameOf, type Census } from './reports.js';
import { ServerHealth, type HealthHost } from './server-health.js';

export class HealthWatcher implements ServerWatcher, HealthHost {
  readonly pace = new Pace();
  /** By the full name that they track, which need not exist yet. */
  private readonly trackers = new Map<string, Set<ServerHealth>>();
  private readonly censuses = new WeakMap<Cluster, Census>();

  constructor(
    private readonly clusters: ReadonlyMap<string, Cluster>,
    readonly endStreams: HealthHost['endStreams'],
  ) {}

  isTracked(server: Server): boolean {
    return this.trackers.size > 0 && this.trackers.has(fullNameOf(server));
  }

  onServerChange(server: Server, reason: string | null): void {
    const { settings, cluster, health } = server;
    if (!(health || settings.checking || cluster.settings.checking || this.isTracked(server)))
      return;
    const own = this.healthOf(server);
    own.sync(reason);
    this.track(own, settings.checking?.track);
    this.tellTrackers(server, server);
  }

  onServerRemoved(server: Server): void {
    const health = server.health as ServerHealth | null;
    if (health === null) return;
    health.close();
    this.leave(health);
    this.tellTrackers(server, null);
  }

  onOutcome(server: Server, status: number, failure: Failure | null): void {
    if (!server.retired) (server.health as ServerHealth | null)?.observe(status, failure);
  }

  private healthOf(server: Server): ServerHealth {
    const census = this.censuses.get(server.cluster) ?? { active: 0, backup: 0 };
    this.censuses.set(server.cluster, census);
    return (server.health ??= new ServerHealth(server, this, census)) as ServerHealth;
  }

  /** The latest to join hears first, as in HAProxy's logs. */
  private tellTrackers(server: Server, tracked: Server | null): void {
    if (!this.isTracked(server)) return;
    for (const health of [...(this.trackers.get(fullNameOf(server)) ?? [])].reverse())
      this.follow(health, tracked);
  }

  private track(health: ServerHealth, name: string | undefined): void {
    if (name === health.tracks) return;
    this.leave(health);
    health.tracks = name;
    if (name === undefined) return health.follow(null);
    this.trackers.set(name, (this.trackers.get(name) ?? new Set()).add(health));
    const [owner, own] = splitServerName(name);
    // A new cluster gets its servers before it is listed.
    const { cluster } = health.server;
    const tracked = (owner === cluster.name ? cluster : this.clusters.get(owner))?.servers.get(own);
    if (tracked?.health === null) this.healthOf(tracked).sync(null);
    this.follow(health, tracked ?? null);
  }

  /** Servers in a ring would hold each other down for ever, so the link that closes one is not made. */
  private follow(health: ServerHealth, tracked: Server | null): void {
    const { server } = health;
    let link = tracked;
    while (link !== null && link !== server) link = link.health?.tracked ?? null;
    if (link !== null)
      server.cluster.driver.complaints.warn(
        'cluster',
        `${fullNameOf(server)} tracks a server that tracks it`,
      );
    health.follow(link === null ? tracked : null);
  }

  private leave(health: ServerHealth): void {
    const others = this.trackers.get(health.tracks ?? '');
    if (others?.delete(health) && others.size === 0) this.trackers.delete(health.tracks ?? '');
  }
}
