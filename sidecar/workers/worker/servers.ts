// Makes a worker's servers what the main process has found, in place of checks and DNS of its own.
import type { Failure } from '../../http/failure.js';
import { splitServerName } from '../../model/resource.js';
import { fullName } from '../../runtime/edits.js';
import type { Engine } from '../../runtime/engine.js';
import type { Discovering } from '../../runtime/kinds/resolvers.js';
import { ASKS_TO_LEAVE, type Cluster, type ServerWatcher } from '../../upstream/cluster.js';
import type { FollowingSettings } from '../../upstream/dns/follower.js';
import { Down, type Server, type ServerSettings } from '../../upstream/server.js';
import { isSameTarget } from '../../upstream/target.js';
import type { Findings, Outcome, ServerNews, ToMain } from '../protocol.js';

const REASON = 'as the main process has found';
const NOTHING: Findings = { down: 0, overrides: {}, found: null, observed: false };
/** Outcomes go this often, in milliseconds. Those beyond the limit are dropped. */
const OUTCOMES_EVERY = 20;
const MAX_OUTCOMES = 4096;

/** "app/web" for "app/web@10.0.0.1:80". */
const patternOf = (name: string): string => name.slice(0, Math.max(name.lastIndexOf('@'), 0));

export class Servers implements ServerWatcher, Discovering {
  /** It is changing a server, as the main process has done and said. */
  imposing = false;
  /** They may come before their servers do. */
  private readonly findings = new Map<string, Findings>();
  /** By the full name of a server with `follow: all`, those of its copies. */
  private readonly copies = new Map<string, Set<string>>();
  private readonly declared = new Map<Cluster, Map<string, FollowingSettings>>();
  private readonly observed = new WeakSet<Server>();
  private outcomes: Outcome[] = [];
  /** Those whose latest outcome in the batch is a success, which another adds nothing to. */
  private readonly succeeding = new Set<Server>();

  constructor(
    private readonly engine: Engine,
    private readonly main: ToMain,
  ) {
    engine.shared.serverWatchers.push(this);
    engine.resolvers.discovery = this;
  }

  named(name: string): Server | undefined {
    const [cluster, own] = splitServerName(name);
    return this.engine.shared.clusters.get(cluster)?.servers.get(own);
  }

  take(news: readonly ServerNews[]): void {
    for (const [name, findings] of news) {
      if (findings === null) this.findings.delete(name);
      else this.findings.set(name, findings);
      if (patternOf(name) !== '') this.noteCopy(name, Boolean(findings?.found));
    }
    // New copies come before old ones go, so that a cluster is never empty in between.
    for (const [name, findings] of news) {
      if (findings === null) continue;
      this.placeCopy(name);
      const server = this.named(name);
      if (server !== undefined) this.impose(server, findings);
    }
    for (const [name, findings] of news) {
      const server = findings === null ? this.named(name) : undefined;
      if (server === undefined) continue;
      // One that is about to be removed must not come up meanwhile.
      if ('name' in server.settings.address) server.cluster.removeServer(server.name);
      else this.observed.delete(server);
    }
  }

  onServerChange(server: Server): void {
    if (this.imposing || (this.findings.size === 0 && server.down === 0)) return;
    const findings = this.findings.get(fullName(server));
    if (findings !== undefined) this.impose(server, findings);
    else if (server.settings.dns === null) this.impose(server, NOTHING);
  }

  onServerRemoved(): void {}

  onOutcome(server: Server, status: number, failure: Failure | null): void {
    if (!this.observed.has(server) || this.outcomes.length >= MAX_OUTCOMES) return;
    if (status === 0 || status >= 500 || status === ASKS_TO_LEAVE) this.succeeding.delete(server);
    else if (this.succeeding.has(server)) return;
    else this.succeeding.add(server);
    if (this.outcomes.push([fullName(server), status, failure?.kind ?? null]) > 1) return;
    this.engine.clock.after(OUTCOMES_EVERY, () => {
      this.main.tell('outcomes', this.outcomes);
      this.outcomes = [];
      this.succeeding.clear();
    });
  }

  // ---- In DNS's place

  put(cluster: Cluster, name: string, settings: FollowingSettings): void {
    this.declared.set(cluster, (this.declared.get(cluster) ?? new Map()).set(name, settings));
    if (settings.dns.follow !== 'all') return cluster.putServer(name, settings);
    cluster.removeServer(name);
    for (const copy of this.copies.get(`${cluster.name}/${name}`) ?? [])
      this.placeCopy(copy, cluster);
  }

  forget(cluster: Cluster, name: string): void {
    if (this.declared.get(cluster)?.delete(name)) cluster.servers.get(name)?.resolveTo(null);
  }

  undo(cluster: Cluster, servers: Map<string, ServerSettings>): void {
    for (const [name, { address }] of servers) if ('name' in address) servers.delete(name);
    for (const [name, settings] of this.declared.get(cluster) ?? []) servers.set(name, settings);
  }

  drop(cluster: Cluster): void {
    this.declared.delete(cluster);
  }

  refresh(): void {}

  settle(): Promise<void>[] {
    return [];
  }

  private noteCopy(name: string, exists: boolean): void {
    const pattern = patternOf(name);
    const names = this.copies.get(pattern) ?? new Set();
    if (exists) names.add(name);
    else names.delete(name);
    if (names.size > 0) this.copies.set(pattern, names);
    else this.copies.delete(pattern);
  }

  /** A new cluster gets its servers before it is listed, and is then given. */
  private placeCopy(name: string, given?: Cluster): void {
    const [owner, own] = splitServerName(name);
    const cluster = given ?? this.engine.shared.clusters.get(owner);
    const pattern = cluster && this.declared.get(cluster)?.get(patternOf(own));
    const found = this.findings.get(name)?.found;
    if (pattern?.dns.follow !== 'all' || !found) return;
    const { endpoint: address, weight, priority } = found;
    cluster?.putServer(own, { ...pattern, address, weight, priority, dns: null });
  }

  private impose(server: Server, { down, overrides, found, observed }: Findings): void {
    const { settings } = server;
    this.imposing = true;
    if (observed) this.observed.add(server);
    else this.observed.delete(server);
    if (settings.dns !== null && found !== null) {
      const { endpoint, weight, priority } = found;
      // An SRV record gives the port, the weight and the priority.
      const address = { ...settings.address, port: endpoint.port };
      server.settings = { ...settings, address, weight, priority };
      if (!isSameTarget(server.target, endpoint)) server.resolveTo(endpoint);
    }
    // Ejection is each worker's own.
    server.down = (server.down & Down.Ejected) | (down & ~Down.Ejected);
    server.overrides = overrides;
    server.refresh(REASON);
    this.imposing = false;
  }
}
