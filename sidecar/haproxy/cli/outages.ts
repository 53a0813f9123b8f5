// When each cluster has had no usable server, for `show stat`.
import type { Engine } from '../../runtime/engine.js';
import type { Cluster, ServerWatcher } from '../../upstream/cluster.js';
import type { Server } from '../../upstream/server.js';

export class History {
  readonly usable = new Set<Server>();
  down = false;
  downs = 0;
  private pastDowntime = 0;

  constructor(public changedAt: number) {}

  downtime(now: number): number {
    return this.pastDowntime + (this.down ? now - this.changedAt : 0);
  }

  /** `failed` tells a loss from a cluster whose first server comes unusable. */
  set(down: boolean, failed: boolean, now: number): void {
    if (down === this.down) return;
    this.pastDowntime = this.downtime(now);
    this.down = down;
    this.changedAt = now;
    if (down && failed) this.downs++;
  }
}

export class Outages implements ServerWatcher {
  private readonly histories = new WeakMap<Cluster, History>();

  constructor({ shared }: Engine) {
    for (const { servers } of shared.clusters.values())
      for (const server of servers.values()) this.onServerChange(server);
    shared.serverWatchers.push(this);
  }

  of(cluster: Cluster): History {
    let history = this.histories.get(cluster);
    if (history === undefined)
      this.histories.set(cluster, (history = new History(cluster.createdAt)));
    return history;
  }

  onServerChange(server: Server): void {
    const { cluster, usable } = server;
    const history = this.of(cluster);
    const lost = !usable && history.usable.delete(server);
    if (usable) history.usable.add(server);
    const down = history.usable.size === 0 && cluster.servers.size > 0;
    history.set(down, lost, cluster.driver.clock.now);
  }

  onServerRemoved(server: Server): void {
    this.onServerChange(server);
  }
}
