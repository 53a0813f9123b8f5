// Runs the Listener resources. A new version takes over only when the clusters that it names are warm.
import type { Timer } from '../../base/clock.js';
import { Slices } from '../../base/slices.js';
import {
  describeKey,
  describeRejection,
  FieldError,
  rejectionOf,
  type Rejection,
  type ResourceOf,
  type Update,
} from '../../model/resource.js';
import { formatAddress, type Endpoint } from '../../net/address.js';
import type { Driver } from '../../net/driver.js';
import type { Filter } from '../../stream/filter.js';
import { Listener, type ListenerTest, type Shared } from '../../stream/listener.js';
import { compileBinds } from '../compile/binds.js';
import {
  compileListener,
  compileListenerInSteps,
  type CompiledListener,
} from '../compile/listener.js';
import type { Leftovers } from '../leftovers.js';
import { canReopen, Ports, type Vacating } from '../ports/ports.js';
import { Reviewer } from '../ports/reviewer.js';
import type { KindRunner } from '../store.js';
import type { Clusters } from './clusters.js';
import { prepareNeeds, type Registries, type User } from './registry.js';

/** How long a new cluster with no server is waited for. It may well be meant to be empty. */
const FIRST_SERVER_WAIT = 5000;
const RECHECK_INTERVAL = 1000;

interface Version extends CompiledListener {
  readonly resource: ResourceOf<'listener'>;
}

export interface ServingListener {
  readonly listener: Listener;
  readonly version: Version;
}

export interface WarmingListener {
  readonly version: Version;
  /** What it waits for, in words. */
  reason: string;
  /** Why the last try to activate it has failed. It is tried again. */
  refusal?: Rejection;
}

const NOT_OUTBOUND: ListenerTest = (_name, { direction }) => direction !== 'outbound';

function vacatedBy({ put = [], remove = [] }: Update): Vacating {
  return (owner, key) => {
    if (remove.some(({ kind, name }) => kind === 'listener' && name === owner)) return true;
    const next = put.find(({ kind, name }) => kind === 'listener' && name === owner);
    try {
      return next?.kind === 'listener' && !compileBinds(next.spec).some((bind) => bind.key === key);
    } catch {
      // That version will be rejected, and the listener will keep its address.
      return false;
    }
  };
}

export class Listeners implements KindRunner<'listener'> {
  readonly serving: Map<string, ServingListener>;
  readonly warming = new Map<string, WarmingListener>();
  readonly ports: Ports;
  /** False in a worker, which is given a listener only when the waiting is over. */
  waitsForClusters = true;
  private readonly reviewer: Reviewer;
  private recheck: Timer | null = null;
  /** The listeners that accept no more, and the versions whose sockets have been closed for that. */
  private readonly closures = new Set<ListenerTest>();
  private readonly closedVersions = new WeakSet<Version>();

  constructor(
    private readonly driver: Driver,
    readonly shared: Shared,
    private readonly registries: Registries,
    private readonly clusters: Clusters,
    private readonly leftovers: Leftovers,
    private readonly filters: readonly Filter[],
    /** Asks for `settle` to be run in its turn. */
    private readonly requestSettle: () => void,
  ) {
    this.ports = new Ports(driver);
    this.reviewer = new Reviewer(shared, requestSettle);
    this.serving = shared.listeners as Map<string, ServingListener>;
  }

  /** Where a listener accepts, with the ports that the kernel chose. */
  addresses(name: string): Endpoint[] {
    return this.ports.of(this.serving.get(name)?.version.binds ?? []).map((port) => port.local);
  }

  names(cluster: string): boolean {
    return [...this.serving.values()].some(({ version }) => version.clusters.has(cluster));
  }

  *users(): Generator<User> {
    for (const [name, { version }] of [...this.serving, ...this.warming])
      yield { kind: 'listener', name, needs: version.needs };
  }

  check(resource: ResourceOf<'listener'>): void {
    compileListener(resource, this.filters);
  }

  /** Throws if its addresses could not be had after that update. It changes nothing. */
  async probe(resource: ResourceOf<'listener'>, update: Update): Promise<void> {
    const version = await this.compile(resource);
    await this.ports.probe(this.listenerFor(version), version.binds, vacatedBy(update));
  }

  /** Of listeners that were accepted, and could not take over when their wait had ended. */
  lateRefusals(): Rejection[] {
    return [...this.warming.values()].flatMap(({ refusal }) => refusal ?? []);
  }

  async put(resource: ResourceOf<'listener'>, update: Update): Promise<void> {
    const version = await this.compile(resource);
    const inherited = version.binds.findIndex(({ fd }) => fd !== undefined);
    if (inherited >= 0 && resource.locate === undefined) {
      throw new FieldError(
        ['binds', inherited, 'address'],
        "only the sidecar's own files can name an fd",
      );
    }
    const reason = this.awaited(version, update.complete === true);
    if (reason === null) return this.activate(version, vacatedBy(update));
    await this.ports.probe(this.listenerFor(version), version.binds, vacatedBy(update));
    this.warming.set(resource.name, { version, reason });
    this.driver.diagnostics.info('listener', `${resource.name} waits for ${reason}`);
  }

  remove(name: string): void {
    const listener = this.serving.get(name)?.listener;
    this.warming.delete(name);
    this.keepNeeds(name);
    this.serving.delete(name);
    if (listener !== undefined) this.ports.retire(listener, listener.settings.drainTimeout);
  }

  /** Activates the listeners that have nothing left to wait for, and reviews the open connections. */
  async settle(): Promise<void> {
    const waited = this.warming.size;
    for (const warming of this.warming.values()) {
      try {
        const reason = this.awaited(warming.version, false);
        if (reason === null) await this.activate(warming.version, () => false);
        else warming.reason = reason;
        warming.refusal = undefined;
      } catch (error) {
        warming.refusal = rejectionOf(warming.version.resource, error);
        const problem = describeRejection(warming.refusal);
        if (problem !== warming.reason) this.driver.diagnostics.error('listener', problem);
        warming.reason = problem;
      }
    }
    // Another may have waited for one of these.
    if (this.warming.size < waited) return this.settle();
    await new Slices(this.driver.clock).run(this.reviewer.review(this.ports.all()));
    this.recheck?.cancel();
    if (this.warming.size > 0)
      this.recheck = this.driver.clock.after(RECHECK_INTERVAL, this.requestSettle);
  }

  /** Asks the present and future connections of these listeners to end when they can. Null ends that. */
  windDown(test: ListenerTest | null): void {
    this.shared.windingDown = test;
    for (const port of this.ports.all())
      if (test?.(port.listener.name, port.settings)) port.drain();
  }

  closeInbound(): void {
    this.closeWhere(NOT_OUTBOUND);
  }

  /**
   * Stops accepting on these listeners, and asks their connections to end. An internal
   * bind stays open for connections that are still on their way to it, so call this repeatedly.
   */
  closeWhere(test: ListenerTest): void {
    const closed = this.closedVersions;
    this.closures.add(test);
    for (const { listener, version } of this.serving.values()) {
      if (!test(listener.name, version.settings) || closed.has(version)) continue;
      if (version.binds.every(({ internal }) => internal)) {
        this.ports.drain(listener);
      } else {
        closed.add(version);
        this.ports.retire(listener, Infinity);
      }
    }
  }

  /** Stops accepting, and resolves when every connection has ended. */
  close(): Promise<void> {
    this.recheck?.cancel();
    this.warming.clear();
    return this.ports.retireAll();
  }

  /** `complete`: the clusters came with all their servers, so no more are to be waited for. */
  private awaited(version: Version, complete: boolean): string | null {
    const [missing] = prepareNeeds(version.needs, this.registries);
    if (missing !== undefined) return describeKey(missing);
    if (!this.waitsForClusters) return null;
    const inUse = this.serving.get(version.resource.name)?.version.clusters;
    for (const name of version.clusters.keys()) {
      if (inUse?.has(name)) continue;
      const cluster = this.clusters.live(name);
      if (cluster === undefined) return `cluster "${name}"`;
      const [lacking] = prepareNeeds(cluster.settings.needs, this.registries);
      if (lacking !== undefined) return `${describeKey(lacking)} of cluster "${name}"`;
      const young = this.driver.clock.now - cluster.createdAt < FIRST_SERVER_WAIT;
      const { state, mayBeEmpty } = cluster.settings;
      const expectsServers = state === 'published' && !mayBeEmpty && !complete;
      if (cluster.servers.size === 0 && young && expectsServers)
        return `a server of cluster "${name}"`;
      if (inUse !== undefined && young && this.clusters.awaitsLookup(cluster))
        return `an address for cluster "${name}"`;
    }
    // A cluster of the listener's name may just have implied one of its tables anew.
    const implied = version.needs.filter((need) => need.implied !== undefined);
    prepareNeeds(implied, this.registries);
    return null;
  }

  private async compile(resource: ResourceOf<'listener'>): Promise<Version> {
    const steps = compileListenerInSteps(resource, this.filters);
    return { ...(await new Slices(this.driver.clock).run(steps)), resource };
  }

  private keepNeeds(name: string): void {
    this.leftovers.keepNeeds({ kind: 'listener', name }, this.serving.get(name)?.version.needs);
  }

  private listenerFor({ resource, settings }: Version): Listener {
    return (
      this.serving.get(resource.name)?.listener ??
      new Listener(resource.name, settings, this.shared, this.driver.diagnostics)
    );
  }

  private async activate(version: Version, vacating: Vacating): Promise<void> {
    const listener = this.listenerFor(version);
    // An update during a stop must not open what the stop has closed.
    const shut = [...this.closures].some((test) => test(listener.name, version.settings));
    const binds = version.binds.filter((bind) =>
      shut ? bind.internal : !(version.settings.disabled && canReopen(bind)),
    );
    await this.ports.assign(listener, binds, vacating);
    if (listener.settings.mode !== version.settings.mode) this.ports.drain(listener);
    this.keepNeeds(listener.name);
    listener.settings = version.settings;
    this.warming.delete(listener.name);
    const before = this.serving.get(listener.name)?.version.binds.map(({ key }) => key);
    this.serving.set(listener.name, { listener, version });
    for (const { bind, local } of this.ports.of(version.binds)) {
      if (before?.includes(bind.key) || bind.internal || bind.reverseServer !== null) continue;
      this.driver.diagnostics.info(
        'listener',
        `${listener.name} is listening on ${formatAddress(local)}`,
      );
    }
  }
}
