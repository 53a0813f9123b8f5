// Which of a cluster's servers each value stands for.
import type { Cluster, ServerWatcher } from '../../upstream/cluster.js';
import type { Server } from '../../upstream/server.js';

export class Directory implements ServerWatcher {
  readonly values = new Map<Server, string>();
  private readonly servers = new Map<string, Set<Server>>();

  constructor(private readonly valueOf: (server: Server) => string | undefined) {}

  /** Several may share one, and then the first that is up has it. */
  find(value: string): Server | undefined {
    const all = [...(this.servers.get(value) ?? [])];
    return all.find(({ up }) => up) ?? all[0];
  }

  onServerChange(server: Server): void {
    const value = this.valueOf(server);
    if (value === this.values.get(server)) return;
    this.onServerRemoved(server);
    if (value === undefined) return;
    this.values.set(server, value);
    this.servers.set(value, (this.servers.get(value) ?? new Set<Server>()).add(server));
  }

  onServerRemoved(server: Server): void {
    const value = this.values.get(server) ?? '';
    this.values.delete(server);
    if (this.servers.get(value)?.delete(server) && this.servers.get(value)?.size === 0)
      this.servers.delete(value);
  }
}

/** It follows the cluster's servers from now on. */
export function directoryOf(
  cluster: Cluster,
  valueOf: (server: Server) => string | undefined,
): Directory {
  const directory = new Directory(valueOf);
  for (const server of cluster.servers.values()) directory.onServerChange(server);
  cluster.watchers = [...cluster.watchers, directory];
  return directory;
}
