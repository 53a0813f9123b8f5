// Runs the Cluster and Server resources, in whatever order they arrive and leave.
import type { Timer } from '../../base/clock.js';
import type { Steps } from '../../base/slices.js';
import { splitServerName, type Need, type ResourceOf } from '../../model/resource.js';
import type { Driver } from '../../net/driver.js';
import type { Shared } from '../../stream/listener.js';
import { Cluster, type ClusterSettings } from '../../upstream/cluster.js';
import type { ServerSettings } from '../../upstream/server.js';
import { compileCluster, compileServer } from '../compile/cluster.js';
import type { Leftovers } from '../leftovers.js';
import type { KindRunner } from '../store.js';
import { prepareNeeds, type Registries, type User } from './registry.js';
import type { Resolvers } from './resolvers.js';

/** A deleted cluster that a listener still names goes on this long, for that listener's update to come. */
const REMOVAL_GRACE = 5000;

function hasUsableServer({ servers }: Cluster): boolean {
  for (const server of servers.values()) if (server.usable) return true;
  return false;
}

export class Clusters {
  readonly running: Map<string, Cluster>;
  /** By name, the needs of those running clusters that have any. */
  private readonly clusterNeeds = new Map<string, readonly Need[]>();
  /** By name, the needs of those servers that have any. */
  private readonly serverNeeds = new Map<string, readonly Need[]>();
  /** The servers of clusters that are deleted, or not here yet. */
  private readonly parked = new Map<string, Map<string, ServerSettings>>();
  /** Deleted clusters in their grace. They go on with the servers that they had. */
  private readonly leaving = new Map<string, Timer>();
  /** Those that have lost a server in the update under way, which may go on to delete them. */
  private readonly shrunk = new Set<Cluster>();
  /** New versions that name something which has not come yet. The old one serves meanwhile. */
  readonly warming = new Map<string, ClusterSettings>();
  private readonly resources = new WeakMap<ClusterSettings, ResourceOf<'cluster'>>();

  constructor(
    private readonly driver: Driver,
    private readonly shared: Shared,
    private readonly registries: Registries & { readonly resolver: Resolvers },
    private readonly leftovers: Leftovers,
    private readonly findNamed: () => (cluster: string) => boolean,
    /** Is told of each resource that has checks, before it is put in force. It may refuse it. */
    private readonly admitChecks: (resource: ResourceOf<'cluster' | 'server'>) => void,
  ) {
    this.running = shared.clusters;
  }

  readonly clusterRunner: KindRunner<'cluster'> = {
    check: (resource) => void compileCluster(resource),
    put: (resource) => {
      const { name } = resource;
      const settings = compileCluster(resource);
      if (settings.checking !== null) this.admitChecks(resource);
      const complete = prepareNeeds(settings.needs, this.registries).length === 0;
      this.resources.set(settings, resource);
      this.warming.delete(name);
      const known = this.live(name);
      const cluster =
        this.running.get(name) ?? new Cluster(name, settings, this.driver, this.shared);
      if (complete || known === undefined) this.update(cluster, settings);
      else this.warming.set(name, settings);
      if (known === undefined) this.admit(cluster);
    },
    remove: (name) => {
      this.warming.delete(name);
      const cluster = this.running.get(name);
      const servers = cluster && this.registries.resolver.declared(cluster);
      if (servers !== undefined && servers.size > 0) this.parked.set(name, servers);
      this.leaving.set(
        name,
        this.driver.clock.after(REMOVAL_GRACE, () => this.drop(name)),
      );
    },
  };

  readonly serverRunner: KindRunner<'server'> = {
    check: (resource) => void compileServer(resource),
    put: (resource) => {
      const { name } = resource;
      const settings = compileServer(resource);
      if (settings.checking !== null) this.admitChecks(resource);
      prepareNeeds(settings.needs, this.registries);
      this.leftovers.keepNeeds(resource, this.serverNeeds.get(name));
      if (settings.needs.length > 0) this.serverNeeds.set(name, settings.needs);
      else this.serverNeeds.delete(name);
      const [owner, server] = splitServerName(name);
      const cluster = this.live(owner);
      if (cluster !== undefined) this.registries.resolver.putServer(cluster, server, settings);
      else this.parked.set(owner, (this.parked.get(owner) ?? new Map()).set(server, settings));
    },
    remove: (name) => {
      const [owner, server] = splitServerName(name);
      this.leftovers.keepNeeds({ kind: 'server', name }, this.serverNeeds.get(name));
      this.serverNeeds.delete(name);
      const cluster = this.live(owner);
      if (cluster !== undefined) this.shrink(cluster, server);
      this.parked.get(owner)?.delete(server);
      if (this.parked.get(owner)?.size === 0) this.parked.delete(owner);
    },
  };

  /** A cluster that has not been deleted. */
  live(name: string): Cluster | undefined {
    return this.leaving.has(name) ? undefined : this.running.get(name);
  }

  /** The version that serves, if a newer one waits. */
  standIn(name: string): ResourceOf<'cluster'> | undefined {
    const serving = this.warming.has(name) ? this.live(name) : undefined;
    return serving && this.resources.get(serving.settings);
  }

  /** It has no server to use, and DNS may yet give it one. */
  awaitsLookup(cluster: Cluster): boolean {
    if (hasUsableServer(cluster)) return false;
    return [...this.registries.resolver.declared(cluster).values()].some(({ dns }) => dns !== null);
  }

  *users(): Generator<User> {
    for (const [name, needs] of this.clusterNeeds) yield { kind: 'cluster', name, needs };
    for (const [name, { needs }] of this.warming) yield { kind: 'cluster', name, needs };
    for (const [name, needs] of this.serverNeeds) yield { kind: 'server', name, needs };
  }

  /** Puts in force the versions that have nothing left to wait for. */
  warm(): void {
    for (const [name, settings] of this.warming) {
      if (prepareNeeds(settings.needs, this.registries).length > 0) continue;
      const cluster = this.running.get(name);
      if (cluster !== undefined) this.update(cluster, settings);
      this.warming.delete(name);
    }
  }

  /** Lets go of the deleted clusters that no listener names any more. */
  *settle(): Steps {
    const emptied: Cluster[] = [];
    for (const cluster of this.shrunk) {
      if (this.leaving.has(cluster.name)) continue;
      cluster.stopLending();
      if (hasUsableServer(cluster)) cluster.stayInUse();
      else emptied.push(cluster);
      yield;
    }
    this.shrunk.clear();
    if (this.leaving.size + emptied.length === 0) return;
    const isNamed = this.findNamed();
    for (const cluster of emptied) {
      if (isNamed(cluster.name)) cluster.stayInUse();
      yield;
    }
    for (const name of this.leaving.keys()) {
      if (!isNamed(name)) this.drop(name);
      yield;
    }
  }

  /** Closes idle connections, and the others as they become idle. */
  close(): void {
    for (const name of this.running.keys()) this.drop(name);
  }

  private update(cluster: Cluster, settings: ClusterSettings): void {
    const { name } = cluster;
    this.leftovers.keepNeeds({ kind: 'cluster', name }, this.clusterNeeds.get(name));
    cluster.update(settings);
    if (settings.needs.length > 0) this.clusterNeeds.set(name, settings.needs);
    else this.clusterNeeds.delete(name);
  }

  private shrink(cluster: Cluster, server: string): void {
    cluster.expectDeletion();
    this.shrunk.add(cluster);
    this.registries.resolver.removeServer(cluster, server);
  }

  private admit(cluster: Cluster): void {
    const { name } = cluster;
    const servers = this.parked.get(name) ?? new Map<string, ServerSettings>();
    this.parked.delete(name);
    this.leaving.get(name)?.cancel();
    this.leaving.delete(name);
    const { resolver } = this.registries;
    for (const [server, settings] of servers) resolver.putServer(cluster, server, settings);
    for (const server of resolver.declared(cluster).keys())
      if (!servers.has(server)) resolver.removeServer(cluster, server);
    cluster.stayInUse();
    this.running.set(name, cluster);
  }

  private drop(name: string): void {
    this.leaving.get(name)?.cancel();
    this.leaving.delete(name);
    const cluster = this.running.get(name);
    if (cluster === undefined) return;
    this.leftovers.keepCluster(cluster);
    this.leftovers.keepNeeds({ kind: 'cluster', name }, this.clusterNeeds.get(name));
    this.registries.resolver.retire(cluster);
    this.running.delete(name);
    this.clusterNeeds.delete(name);
  }
}
