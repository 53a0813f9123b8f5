// The connections to one address of a server.
import type { HeaderCase, UpstreamConnection, UpstreamHost } from '../http/mux.js';
import { Target } from './target.js';
import type { Server } from './server.js';

export class Pool implements UpstreamHost {
  readonly target: Target;
  /** The last is the most recently used. Taking that one lets the surplus time out. */
  private readonly idle: UpstreamConnection[] = [];

  constructor(readonly server: Server) {
    this.target = new Target(server.settings.address, server.cluster.driver.clock);
  }

  get headerCase(): HeaderCase {
    return this.server.cluster.settings.headerCase;
  }

  get size(): number {
    return this.idle.length;
  }

  take(): UpstreamConnection | undefined {
    return this.idle.pop();
  }

  closeIdle(): void {
    for (const connection of this.idle.splice(0)) connection.close();
  }

  onOpened(): void {
    for (const counters of [this.server.liveCounters, this.server.cluster.liveCounters]) {
      counters.connections++;
      counters.activeConnections++;
    }
  }

  onIdle(connection: UpstreamConnection): number {
    const settings = this.server.cluster.settings;
    if (this.idle.length >= settings.maxIdle || !this.server.wants(this)) return 0;
    this.idle.push(connection);
    return settings.idleTimeout;
  }

  onClosed(connection: UpstreamConnection): void {
    const index = this.idle.indexOf(connection);
    if (index >= 0) this.idle.splice(index, 1);
    this.server.liveCounters.activeConnections--;
    this.server.cluster.liveCounters.activeConnections--;
  }
}
