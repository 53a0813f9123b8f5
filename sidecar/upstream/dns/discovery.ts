// Keeps the servers that follow names in step with DNS. Each name is watched once, whoever follows it.
import type { Diagnostics } from '../../base/diagnostics.js';
import type { Cluster } from '../cluster.js';
import { Down, type ServerSettings } from '../server.js';
import { assign, Follower, ranksOf, type FollowingSettings } from './follower.js';
import type { Resolver } from './resolver.js';
import type { FollowSettings } from './settings.js';
import { Watch } from './watch.js';

/** All that follow one name. */
interface Group {
  readonly dns: FollowSettings;
  readonly followers: Set<Follower>;
  /** Null until its resolver has come. */
  watch: Watch | null;
}

const keyOf = ({ resolver, family, name, schedule }: FollowSettings): string =>
  `${resolver} ${family} ${name} ${Object.values(schedule).join()}`;

export class Discovery {
  private readonly followers = new Map<Cluster, Map<string, Follower>>();
  private readonly groups = new Map<string, Group>();
  /** What `settle` has to look at. */
  private readonly changedGroups = new Set<Group>();
  private readonly changedFollowers = new Set<Follower>();

  constructor(
    private readonly resolverNamed: (name: string) => Resolver | undefined,
    private readonly diagnostics: Diagnostics,
  ) {}

  /** A server that has an address keeps it until its new name has been answered. */
  put(cluster: Cluster, name: string, settings: FollowingSettings): void {
    const own = this.followers.get(cluster) ?? new Map<string, Follower>();
    const follower = own.get(name) ?? new Follower(cluster, name, settings);
    this.followers.set(cluster, own.set(name, follower));
    this.leave(follower);
    const { server } = follower;
    const { dns } = settings;
    const moves = dns.follow === 'none' && keyOf(dns) !== keyOf(follower.settings.dns);
    follower.settings = settings;
    this.changedFollowers.add(follower);
    if (dns.follow === 'all') {
      cluster.removeServer(name);
    } else {
      if (moves) follower.lose('its name has changed');
      const target = server?.target;
      if (target?.family === 'ipv4' || target?.family === 'ipv6') server?.resolveTo(target);
      else server?.setDown(Down.Unresolved, true, `${dns.name} has not been looked up yet`);
      // An SRV name has no port, and the port 0 would stand for the client's.
      const port = settings.address.port || (target?.port ?? 0);
      cluster.putServer(name, { ...settings, address: { ...settings.address, port } });
      follower.copy([], new Map());
    }
    if (dns.follow === 'none') return;
    const group = this.groups.get(keyOf(dns)) ?? { dns, followers: new Set(), watch: null };
    this.groups.set(keyOf(dns), group);
    group.followers.add(follower);
    this.changedGroups.add(group);
  }

  /** Ends what DNS has done for a server, which has been removed or given a plain address. */
  forget(cluster: Cluster, name: string): void {
    const own = this.followers.get(cluster);
    const follower = own?.get(name);
    if (own === undefined || follower === undefined) return;
    own.delete(name);
    if (own.size === 0) this.followers.delete(cluster);
    this.leave(follower);
    this.changedFollowers.delete(follower);
    follower.copy([], new Map());
    follower.server?.resolveTo(null);
    follower.server?.setDown(Down.Unresolved, false, 'by its configuration');
  }

  /** Turns a cluster's running servers into those that were declared. */
  undo(cluster: Cluster, servers: Map<string, ServerSettings>): void {
    for (const { name, settings, copies } of this.followers.get(cluster)?.values() ?? []) {
      for (const copy of copies) servers.delete(copy);
      servers.set(name, settings);
    }
  }

  drop(cluster: Cluster): void {
    for (const name of this.followers.get(cluster)?.keys() ?? []) this.forget(cluster, name);
    for (const group of this.changedGroups) this.closeIfEmpty(group);
  }

  /** The resolver has other settings now. */
  refresh(resolver: Resolver): void {
    for (const { watch } of this.groups.values())
      if (watch?.resolver === resolver) void watch.refresh();
  }

  /** Acts on a batch of changes. Returns the first lookups that it has begun. */
  settle(): Promise<void>[] {
    const lookups: Promise<void>[] = [];
    for (const group of this.changedGroups) {
      if (this.closeIfEmpty(group)) continue;
      // A deleted cluster, in its grace, can outlast its resolver.
      if (group.watch === null || group.watch.resolver.closed) {
        const resolver = this.resolverNamed(group.dns.resolver);
        if (resolver === undefined) continue;
        group.watch = new Watch(resolver, group.dns, this.diagnostics, () => this.apply(group));
        lookups.push(group.watch.first);
      }
      this.apply(group);
      this.changedGroups.delete(group);
    }
    for (const follower of this.changedFollowers) {
      const { cluster, name, settings } = follower;
      const wanted = (): boolean =>
        this.followers.get(cluster)?.get(name) === follower &&
        (settings.dns.follow === 'none' || !this.groups.get(keyOf(settings.dns))?.watch?.records);
      if (follower.key === null && wanted()) lookups.push(follower.start(wanted));
    }
    this.changedFollowers.clear();
    return lookups;
  }

  private leave(follower: Follower): void {
    const group = this.groups.get(keyOf(follower.settings.dns));
    if (group?.followers.delete(follower)) this.changedGroups.add(group);
  }

  private closeIfEmpty(group: Group): boolean {
    if (group.followers.size > 0) return false;
    group.watch?.close();
    this.groups.delete(keyOf(group.dns));
    this.changedGroups.delete(group);
    return true;
  }

  private apply({ followers, watch }: Group): void {
    const records = watch?.records;
    if (!watch || !records) return;
    const ranks = ranksOf(records.values());
    const slots = new Map<Cluster, Follower[]>();
    for (const follower of followers) {
      const { cluster, settings } = follower;
      if (settings.dns.follow === 'all') follower.copy(records.values(), ranks);
      else if (slots.has(cluster)) slots.get(cluster)?.push(follower);
      else slots.set(cluster, [follower]);
    }
    for (const own of slots.values()) assign(own, records, watch);
  }
}
