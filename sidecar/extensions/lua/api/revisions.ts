// A server's revision, which tells it from a deleted one of the same name and number.
import type { Shared } from '../../../stream/listener.js';
import type { ServerWatcher } from '../../../upstream/cluster.js';
import type { Server } from '../../../upstream/server.js';

export class Revisions implements ServerWatcher {
  private readonly known = new WeakMap<Server, number>();
  private current = 0;
  private hasDeleted = false;

  constructor({ clusters, serverWatchers }: Shared) {
    for (const { servers } of clusters.values())
      for (const server of servers.values()) this.onServerChange(server);
    serverWatchers.push(this);
  }

  of(server: Server): number {
    this.onServerChange(server);
    return this.known.get(server) as number;
  }

  onServerChange(server: Server): void {
    if (this.known.has(server)) return;
    if (this.hasDeleted) this.current++;
    this.hasDeleted = false;
    this.known.set(server, this.current);
  }

  onServerRemoved(): void {
    this.hasDeleted = true;
  }
}
