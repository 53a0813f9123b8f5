// The connections of a server that dials us: each came as a client's, and carries our requests.
import { ReversedUpstream } from '../http/h2/reversed-upstream.js';
import type { UpstreamConnection } from '../http/mux.js';
import type { Socket } from '../net/socket.js';
import type { Pool } from './pool.js';
import { Subpool } from './subpool.js';
import { USUAL_LEG } from './transport.js';

/** Those that were attached under one name. */
class ReverseSubpool extends Subpool {
  /** Those that have yet to send their settings are among them. */
  private readonly connections = new Set<ReversedUpstream>();

  override get isEmpty(): boolean {
    return this.connections.size === 0;
  }

  override get hasRoom(): boolean {
    return [...this.connections].some(({ available }) => available);
  }

  add(socket: Socket, patience: number): void {
    const { pool } = this;
    pool.subpools.set(this.key, this);
    this.connections.add(new ReversedUpstream(socket, this, patience));
    pool.size++;
    for (const counters of [pool.server.liveCounters, pool.server.cluster.liveCounters])
      counters.activeConnections++;
    socket.resume();
  }

  /** They take turns, since each may lead to another machine. */
  override take(_leastUses: number): UpstreamConnection | undefined {
    for (const connection of this.connections) {
      if (!connection.available) continue;
      this.connections.delete(connection);
      this.connections.add(connection);
      return connection;
    }
    return undefined;
  }

  override doubt(since: number): void {
    for (const connection of this.connections) connection.probe(since);
  }

  override close(): void {
    this.closed = true;
    for (const connection of [...this.connections]) connection.close();
  }

  /** We could not open another, so it is for the peer to close an idle one. */
  override onIdle(): number {
    return this.closed || !this.pool.server.wants(this.pool) ? 0 : Infinity;
  }

  override onClosed(connection: UpstreamConnection): void {
    const { pool } = this;
    this.connections.delete(connection as ReversedUpstream);
    pool.size--;
    for (const counters of [pool.server.liveCounters, pool.server.cluster.liveCounters])
      counters.activeConnections--;
    if (this.isEmpty && pool.subpools.get(this.key) === this) pool.subpools.delete(this.key);
  }
}

/** It is empty, and is not kept, if no connection has that name. */
export function reverseSubpool(pool: Pool, name: string): ReverseSubpool {
  const known = pool.subpools.get(name);
  return known instanceof ReverseSubpool ? known : new ReverseSubpool(pool, name, USUAL_LEG);
}
