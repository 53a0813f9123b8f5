// Tells the workers what checks, agents and DNS find, and the checks what the workers' traffic meets.
import { Failure } from '../../http/failure.js';
import { splitServerName } from '../../model/resource.js';
import { fullName } from '../../runtime/edits.js';
import type { Shared } from '../../stream/listener.js';
import type { ServerHealth } from '../../upstream/checks/server-health.js';
import type { ServerWatcher } from '../../upstream/cluster.js';
import type { Server } from '../../upstream/server.js';
import type { Findings, Outcome, ServerNews } from '../protocol.js';

const PER_MESSAGE = 2000;

/** A server that `follow: all` has made has its name in its address. */
function isFromDns({ settings }: Server): boolean {
  return settings.dns !== null || 'name' in settings.address;
}

function findingsOf(server: Server): Findings | null {
  const { down, overrides, target, settings } = server;
  const health = server.health as ServerHealth | null;
  if (server.retired || (health === null && !isFromDns(server))) return null;
  const { weight, priority } = settings;
  const found =
    isFromDns(server) && target.family !== 'name' ? { endpoint: target, weight, priority } : null;
  const { observe, downHeader } = health?.check?.settings ?? {};
  return { down, overrides, found, observed: (observe ?? downHeader) !== undefined };
}

export class Servers implements ServerWatcher {
  /** Those that have findings. */
  private readonly known = new Map<string, Server>();
  private readonly changed = new Set<string>();

  constructor(
    private readonly shared: Shared,
    private readonly publish: (news: readonly ServerNews[]) => void,
  ) {
    shared.serverWatchers.push(this);
  }

  onServerChange(server: Server): void {
    const { settings, cluster, health } = server;
    const matters = health || settings.checking || cluster.settings.checking || isFromDns(server);
    if (!matters && this.known.size === 0) return;
    const name = fullName(server);
    if (matters) this.known.set(name, server);
    else if (!this.known.delete(name)) return;
    this.note(name);
  }

  onServerRemoved(server: Server): void {
    if (this.known.size > 0 && this.known.delete(fullName(server))) this.note(fullName(server));
  }

  flush(): void {
    const names = [...this.changed];
    this.changed.clear();
    for (const news of this.batches(names)) this.publish(news);
  }

  all(): Iterable<ServerNews[]> {
    return this.batches([...this.known.keys()]);
  }

  observe(outcomes: readonly Outcome[]): void {
    for (const [name, status, kind] of outcomes) {
      const [cluster, own] = splitServerName(name);
      const health = this.shared.clusters.get(cluster)?.servers.get(own)?.health;
      const failure = kind === null ? null : new Failure(kind, 'in a worker');
      (health as ServerHealth | null | undefined)?.observe(status, failure);
    }
  }

  private note(name: string): void {
    if (this.changed.size === 0) setImmediate(() => this.flush());
    this.changed.add(name);
  }

  private *batches(names: readonly string[]): Generator<ServerNews[]> {
    for (let at = 0; at < names.length; at += PER_MESSAGE) {
      yield names.slice(at, at + PER_MESSAGE).map((name) => {
        const server = this.known.get(name);
        return [name, server === undefined ? null : findingsOf(server)];
      });
    }
  }
}
