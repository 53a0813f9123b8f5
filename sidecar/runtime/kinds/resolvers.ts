// Runs the Resolver resources, and puts servers in their clusters, by way of DNS where they ask for it.
import { loadPart } from '../../base/load.js';
import type { Driver } from '../../net/driver.js';
import type { ResolverHandle } from '../../rules/actions/resolve.js';
import type { Cluster } from '../../upstream/cluster.js';
import type * as Compile from '../../upstream/dns/compile.js';
import type * as Dns from '../../upstream/dns/index.js';
import type { ResolverSettings } from '../../upstream/dns/settings.js';
import type { ServerSettings } from '../../upstream/server.js';
import { checkName } from '../compile/fields.js';
import { Registry, type User } from './registry.js';

/** An update waits this long for the first answers to its new names, before its listeners serve. */
const WARMING_LIMIT = 1000;
/** The name of the resolver that is made of the system's files. No resource can have it. */
const SYSTEM = '';

interface Item extends ResolverHandle {
  readonly settings: ResolverSettings;
}

const dnsCompiler = (): typeof Compile => loadPart(() => import('../../upstream/dns/compile.js'));
const dnsClient = (): typeof Dns => loadPart(() => import('../../upstream/dns/index.js'));

export type Discovering = Pick<Dns.Discovery, keyof Dns.Discovery>;

export class Resolvers extends Registry<'resolver', Item> {
  readonly running = new Map<string, Dns.Resolver>();
  /** Null until the first server that follows a name. A worker brings its own. */
  discovery: Discovering | null = null;

  /** Without a driver it only checks. */
  constructor(
    users: () => Iterable<User>,
    private readonly driver: Driver | null,
  ) {
    super(
      'resolver',
      new Map(),
      ({ spec, locate }) => {
        const name = checkName(['name'], spec.name);
        const settings = dnsCompiler().compileResolver(spec, locate !== undefined);
        return { settings, running: () => this.running.get(name) };
      },
      users,
      (next, old) => this.replace(next?.settings, old?.settings),
    );
  }

  putServer(cluster: Cluster, name: string, settings: ServerSettings): void {
    const { dns } = settings;
    if (dns === null) {
      cluster.putServer(name, settings);
      return this.discovery?.forget(cluster, name);
    }
    this.discovery ??= new (dnsClient().Discovery)(
      (resolver) => this.named(resolver),
      cluster.driver.diagnostics,
    );
    this.discovery.put(cluster, name, { ...settings, dns });
  }

  removeServer(cluster: Cluster, name: string): void {
    cluster.removeServer(name);
    this.discovery?.forget(cluster, name);
  }

  /** The servers of a cluster as resources have given them, without what DNS has made of them. */
  declared(cluster: Cluster): Map<string, ServerSettings> {
    const servers = new Map([...cluster.servers].map(([name, { settings }]) => [name, settings]));
    this.discovery?.undo(cluster, servers);
    return servers;
  }

  retire(cluster: Cluster): void {
    cluster.retire();
    this.discovery?.drop(cluster);
  }

  async warm(): Promise<void> {
    const lookups = this.discovery?.settle() ?? [];
    if (lookups.length === 0) return;
    await new Promise<void>((resolve) => {
      const timer = this.driver?.clock.after(WARMING_LIMIT, resolve);
      void Promise.all(lookups)
        .then(() => timer?.cancel())
        .then(resolve);
    });
  }

  close(): void {
    for (const resolver of this.running.values()) resolver.close();
  }

  private named(name: string): Dns.Resolver | undefined {
    if (name === SYSTEM && this.driver !== null && !this.running.has(name))
      this.running.set(name, new (dnsClient().SystemResolver)(this.driver.clock));
    return this.running.get(name);
  }

  private replace(next?: ResolverSettings, old?: ResolverSettings): void {
    if (this.driver === null) return;
    const name = (next ?? old)?.name ?? SYSTEM;
    const resolver = this.running.get(name);
    if (next === undefined) {
      resolver?.close();
      this.running.delete(name);
    } else if (resolver === undefined) {
      this.running.set(name, new (dnsClient().Resolver)(next, this.driver.clock));
    } else {
      resolver.update(next);
      this.discovery?.refresh(resolver);
    }
  }
}
