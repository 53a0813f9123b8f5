// The proxy as one object: give it resources, and it serves them.
import { SystemClock, type Clock } from '../base/clock.js';
import { Diagnostics } from '../base/diagnostics.js';
import { loadPart } from '../base/load.js';
import { Slices } from '../base/slices.js';
import {
  KIND_ORDER,
  type Rejection,
  type Resource,
  type ResourceOf,
  type ResourceSink,
  type Update,
} from '../model/resource.js';
import { createDriver } from '../net/create-driver.js';
import type { Driver, DriverName } from '../net/driver.js';
import type { Filter } from '../stream/filter.js';
import { Shared } from '../stream/listener.js';
import type { ExtensionOptions } from './extension-options.js';
import type * as Checks from './health-checks.js';
import { createAddedRunners, type AddedRunners } from './kinds/added.js';
import { Clusters } from './kinds/clusters.js';
import { Listeners } from './kinds/listeners.js';
import { LogForwarders } from './kinds/log-forwarders.js';
import { PeerGroups } from './kinds/peer-groups.js';
import { createRegistries, type AllRegistries } from './kinds/registries.js';
import type { User } from './kinds/registry.js';
import { SettingsRunner } from './kinds/settings.js';
import { Leftovers } from './leftovers.js';
import { Store } from './store.js';
import type { Workers } from './workers.js';

export interface EngineOptions extends ExtensionOptions {
  io?: DriverName;
  clock?: Clock;
  diagnostics?: Diagnostics;
  /** They take part in every stream of every listener. */
  filters?: readonly Filter[];
  /** Where the files of pushed secrets may be. */
  secretFolders?: readonly string[];
  /** Where the programs of pushed checks may be. */
  commandFolders?: readonly string[];
  /** Where the sources of certificates keep what they get. */
  stateDir?: string;
  /** In place of the one in the settings. */
  zone?: string;
  /** Its name among its peers, unless a group gives another. */
  nodeId?: string;
}

export class Engine implements ResourceSink {
  readonly clock: Clock;
  readonly diagnostics: Diagnostics;
  readonly clusters: Clusters;
  readonly listeners: Listeners;
  readonly logForwarders: LogForwarders;
  readonly peerGroups: PeerGroups;
  readonly store: Store;
  readonly shared = new Shared();
  /** The workers that carry its traffic. Null if it does so itself. */
  workers: Workers | null = null;
  /** It is a worker's, and leaves checks to the main process. */
  follows = false;
  /** The runners of the kinds of resource that extensions have added. */
  readonly added: AddedRunners;
  private readonly registries: AllRegistries;
  private readonly leftovers: Leftovers;
  private closed: Promise<void> | null = null;

  private constructor(
    readonly driver: Driver,
    filters: readonly Filter[],
    options: EngineOptions,
  ) {
    const { secretFolders = [], commandFolders = [], stateDir, zone, nodeId } = options;
    this.clock = driver.clock;
    this.diagnostics = driver.diagnostics;
    const { shared } = this;
    shared.filters.push(...filters);
    const leftovers = new Leftovers(shared, this.clock, () => this.tidy());
    this.leftovers = leftovers;
    const users = (): Iterable<User> => this.presentAndFormerUsers();
    this.registries = createRegistries(shared, users, driver, secretFolders);
    this.added = createAddedRunners({ engine: this, shared, options, users });
    const registries = { ...this.added, ...this.registries };
    registries.secret.serve(this, { stateDir, commandFolders });
    const settle = async (): Promise<void> => {
      this.clusters.warm();
      await registries.resolver.warm();
      await this.peerGroups.settle();
      await this.logForwarders.settle();
      for (const runner of Object.values(this.added)) runner.start?.();
      await this.listeners.settle();
      await new Slices(this.clock).run(this.clusters.settle());
      shared.gate.wake();
      this.settleRegistries();
      await this.workers?.forward();
    };
    // A log or a filter needs a cluster as it would a ring.
    const named = {
      ...registries,
      cluster: { items: shared.clusters },
      listener: { items: shared.listeners },
    };
    let checks: Checks.Checks | undefined;
    const admitChecks = (resource: ResourceOf<'cluster' | 'server'>): void => {
      if (this.follows) return;
      checks ??= new (loadPart(() => import('./health-checks.js')).Checks)(this, commandFolders);
      checks.admit(resource);
    };
    this.clusters = new Clusters(
      driver,
      shared,
      named,
      leftovers,
      () => this.namedClusters(),
      admitChecks,
    );
    this.peerGroups = new PeerGroups(driver, shared, registries, nodeId);
    this.logForwarders = new LogForwarders(driver, shared, named);
    this.listeners = new Listeners(
      driver,
      shared,
      named,
      this.clusters,
      leftovers,
      shared.filters,
      () => void this.store.inTurn(settle),
    );
    const runners = {
      ...registries,
      settings: new SettingsRunner(shared, registries, this.clock, zone),
      cluster: this.clusters.clusterRunner,
      server: this.clusters.serverRunner,
      peerGroup: this.peerGroups,
      logForwarder: this.logForwarders,
      listener: this.listeners,
    };
    this.store = new Store(runners, settle, this.clock, this.diagnostics);
    this.store.onApplied.push(({ changed }) => (shared.configVersion += Number(changed > 0)));
  }

  static async create(options: EngineOptions = {}): Promise<Engine> {
    const {
      io,
      clock = new SystemClock(),
      diagnostics = new Diagnostics(),
      filters = [],
    } = options;
    return new Engine(createDriver(io, clock, diagnostics), filters, options);
  }

  get resolvers(): AllRegistries['resolver'] {
    return this.registries.resolver;
  }

  get secrets(): AllRegistries['secret'] {
    return this.registries.secret;
  }

  get closing(): boolean {
    return this.closed !== null;
  }

  /** Once the engine is closing, updates are ignored. */
  apply(update: Update): Promise<Rejection[]> {
    return this.closing ? Promise.resolve([]) : this.store.apply(update);
  }

  /**
   * What the control plane has given and could be served again: its accepted resources, except that
   * a listener or cluster which is still warming stands as the version that serves meanwhile, and one that
   * could not take over is left out.
   */
  lastGood(): Resource[] {
    const { warming, serving } = this.listeners;
    const settled = (resource: Resource): Resource | [] => {
      const { name } = resource;
      const earlier = warming.has(name) ? serving.get(name)?.version.resource : undefined;
      if (earlier !== undefined && earlier.locate === undefined) return earlier;
      return warming.get(name)?.refusal === undefined ? resource : [];
    };
    const settledCluster = (resource: Resource): Resource => {
      const earlier = this.clusters.standIn(resource.name);
      return earlier !== undefined && earlier.locate === undefined ? earlier : resource;
    };
    const lists = KIND_ORDER.map((kind) => {
      const resources = this.store.list('control', kind);
      if (kind === 'cluster') return resources.map(settledCluster);
      return kind === 'listener' ? resources.flatMap(settled) : resources;
    });
    return ([] as Resource[]).concat(...lists);
  }

  /** The resources in force that name others. */
  *users(): Generator<User> {
    yield* this.clusters.users();
    yield* this.peerGroups.users();
    yield* this.logForwarders.users();
    yield* this.listeners.users();
  }

  private *presentAndFormerUsers(): Generator<User> {
    yield* this.users();
    yield* this.leftovers.users();
  }

  /** Lets go of the deleted resources that only earlier streams have kept. */
  private tidy(): void {
    void this.store.inTurn(async () => {
      if (!this.closing) this.settleRegistries();
    });
  }

  private settleRegistries(): void {
    for (const registry of Object.values(this.registries)) registry.settle();
    for (const runner of Object.values(this.added)) runner.settle();
  }

  /** Tells whether anything names a cluster, as things stand now. */
  private namedClusters(): (cluster: string) => boolean {
    const needed = new Set<string>();
    for (const { needs } of this.users())
      for (const { kind, name } of needs) if (kind === 'cluster') needed.add(name);
    return (cluster) => needed.has(cluster) || this.listeners.names(cluster);
  }

  /** Stops accepting, lets streams finish for up to `deadline` ms, and then ends the rest. */
  close(deadline = 0): Promise<void> {
    this.shared.stopping = true;
    return (this.closed ??= this.store.inTurn(async () => {
      const drained = (async (): Promise<void> => {
        await this.listeners.close();
        this.logForwarders.close();
        this.clusters.close();
        this.peerGroups.close();
        await this.driver.whenEmpty();
      })();
      if (deadline > 0) {
        await new Promise<void>((resolve) => {
          const timer = this.clock.after(deadline, resolve);
          void drained.then(() => timer.cancel()).then(resolve);
        });
      }
      this.listeners.ports.killAll('the sidecar is stopping');
      this.logForwarders.close();
      this.clusters.close();
      this.peerGroups.close();
      this.leftovers.close();
      this.registries.secret.close();
      this.resolvers.close();
      for (const runner of Object.values(this.added)) runner.close();
      this.shared.closeParts();
      this.driver.close();
    }));
  }
}
