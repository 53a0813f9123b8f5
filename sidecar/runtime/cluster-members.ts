// Keeps the members of a peer group in step with the servers of a cluster.
import { networkInterfaces } from 'node:os';
import { isDeepStrictEqual } from 'node:util';
import { Timer } from '../base/clock.js';
import { ipEndpoint, type Address } from '../net/address.js';
import type { Group } from '../tables/peers/group.js';
import { MAX_PEERS, withMembers, type GroupSettings } from '../tables/peers/settings.js';
import type { Cluster } from '../upstream/cluster.js';

/** An update is followed at once. This is for the addresses that DNS changes. */
const INTERVAL = 2000;
/** Servers come after their cluster, and a pod is listed only once it is ready. */
const PATIENCE = 30_000;
const ANY_HOST = ['0.0.0.0', '::'];

function ownHosts({ host }: Address): string[] {
  if (!ANY_HOST.includes(host)) return [host];
  const interfaces = Object.values(networkInterfaces());
  return interfaces.flatMap((addresses = []) => addresses.map(({ address }) => address));
}

export class ClusterMembers {
  private readonly timer: Timer;
  private lastJoinedAt: number;
  private complaint = '';

  constructor(
    private readonly group: Group,
    private readonly settings: GroupSettings,
    private readonly clusters: ReadonlyMap<string, Cluster>,
  ) {
    this.timer = new Timer(group.driver.clock, { onTimer: () => this.follow() });
    this.lastJoinedAt = group.driver.clock.now;
  }

  /** The group's settings, with the members that the cluster has at present. */
  current(): GroupSettings {
    const { settings } = this;
    const bind = settings.bind?.address as Address;
    const hosts = this.hosts();
    const own = ownHosts(bind);
    // The others would refuse a caller that is not among the servers.
    const localName = hosts.find((host) => own.includes(host));
    if (localName === undefined) return settings;
    const others = hosts.slice(0, MAX_PEERS).filter((host) => !own.includes(host));
    const peers = new Map(others.map((host) => [host, ipEndpoint(host, bind.port)]));
    return withMembers(settings, localName, peers);
  }

  follow(): void {
    const { group } = this;
    const next = this.current();
    const { terms, peers } = group.settings;
    if (next.terms !== terms || !isDeepStrictEqual(next.peers, peers)) group.takeMembers(next);
    this.report(next !== this.settings);
    this.timer.start(INTERVAL);
  }

  stop(): void {
    this.timer.cancel();
  }

  /** In the same order for every member. */
  private hosts(): string[] {
    const servers = this.clusters.get(this.settings.cluster ?? '')?.servers.values() ?? [];
    const hosts = new Set<string>();
    for (const { target } of servers) if (target.family.startsWith('ip')) hosts.add(target.host);
    return [...hosts].sort();
  }

  private report(joined: boolean): void {
    const { clock, diagnostics } = this.group.driver;
    const { name, cluster = '' } = this.settings;
    if (joined) this.lastJoinedAt = clock.now;
    const cause = this.clusters.has(cluster)
      ? `no server of cluster "${cluster}" has an address of this sidecar`
      : `there is no cluster "${cluster}"`;
    const complaint = clock.now - this.lastJoinedAt < PATIENCE ? '' : cause;
    if (complaint !== '' && complaint !== this.complaint)
      diagnostics.warn('peers', `${name} shares nothing: ${complaint}`);
    this.complaint = complaint;
  }
}
