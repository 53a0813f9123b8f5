// Picks the listeners, routes, clusters and servers that the status page draws.
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { RouteMatch } from '../../model/generated/types.js';
import { splitServerName } from '../../model/resource.js';
import { formatAddress } from '../../net/address.js';
import type { Engine } from '../../runtime/engine.js';
import type { ServingListener } from '../../runtime/kinds/listeners.js';
import type { Route } from '../../stream/routing/router.js';
import type { Cluster } from '../../upstream/cluster.js';
import type { Server } from '../../upstream/server.js';
import { withoutKeys } from '../config-report.js';
import { downCauses } from '../server-status.js';
import type { ClusterStatus, ListenerStatus, RouteStatus, Some, Status } from './shapes.js';
import { Shortlist } from './shortlist.js';
import { busyness, trafficOf } from './traffic.js';

const LISTENERS = 12;
const ROUTES = 12;
const TARGETS = 8;
const CLUSTERS = 24;
const SERVERS = 12;
const MATCH_LENGTH = 200;
/** How many clusters and servers are looked at before requests get a turn. */
const SLICE = 2000;
/** Above any busyness: a server that is out is idle, and is the one that people look for. */
const OUT_OF_SERVICE = 1e9;

export interface Focus {
  /** In lower case. Empty text finds everything. */
  readonly search: string;
  /** A cluster, or "cluster/server", that stays in the picture however idle it is. */
  readonly keep: string;
}

function describeMatch(match: RouteMatch = {}): string {
  const parts = [
    match.methods?.join('|'),
    match.hosts?.join(', '),
    match.path,
    match.pathPrefix && `${match.pathPrefix}*`,
    match.pathRegex && `~${match.pathRegex}`,
    ...(match.headers ?? []).map(({ name }) => `[${name}]`),
    ...(match.query ?? []).map(({ name }) => `?${name}`),
    match.alpn?.join('|'),
    match.condition && withoutKeys(match.condition),
  ];
  return parts.filter(Boolean).join(' ').slice(0, MATCH_LENGTH) || 'everything';
}

function targetsOf({ shares }: Route): RouteStatus['targets'] {
  const total = shares.reduce((sum, { weight }) => sum + weight, 0);
  return shares
    .slice(0, TARGETS)
    .map(({ cluster, weight }) => ({ cluster, share: weight / total }));
}

class Survey {
  private readonly now: number;
  /** The clusters that the search has found by their own names, or by those of their servers. */
  private readonly found = new Set<string>();

  constructor(
    private readonly engine: Engine,
    private readonly focus: Focus,
  ) {
    this.now = engine.clock.tick();
  }

  async run(): Promise<Pick<Status, 'listeners' | 'clusters' | 'servers'>> {
    const all = [...this.engine.clusters.running.values()];
    const servers = { usable: 0, total: 0 };
    let work = 0;
    for (const cluster of all) {
      servers.usable += cluster.usableServers;
      servers.total += cluster.servers.size;
      if (this.focus.search !== '' && this.findsCluster(cluster)) this.found.add(cluster.name);
      work += 1 + cluster.servers.size;
      if (work < SLICE) continue;
      work = 0;
      await nextTurn();
    }
    const listeners = this.listeners();
    return { servers, listeners, clusters: this.clusters(all, listeners) };
  }

  private finds(text: string): boolean {
    return this.focus.search === '' || text.toLowerCase().includes(this.focus.search);
  }

  private findsServer(server: Server): boolean {
    return this.finds(server.name) || this.finds(server.address);
  }

  private findsCluster({ name, servers }: Cluster): boolean {
    return this.finds(name) || [...servers.values()].some((server) => this.findsServer(server));
  }

  private listeners(): Some<ListenerStatus> {
    const shortlist = new Shortlist<[ServingListener, Shortlist<number>]>(LISTENERS);
    for (const serving of this.engine.listeners.serving.values()) {
      const { name, counters } = serving.listener;
      const routes = this.pickRoutes(serving);
      if (routes.total > 0 || this.finds(name))
        shortlist.offer([serving, routes], busyness(counters, this.now));
    }
    return shortlist.map(([serving, routes]) => {
      const { name, settings, counters } = serving.listener;
      return {
        name,
        mode: settings.mode,
        addresses: this.engine.listeners.addresses(name).slice(0, TARGETS).map(formatAddress),
        filters: settings.filters.map((filter) => filter.name),
        traffic: trafficOf(counters),
        routes: routes.map((index) => describeRoute(serving, index)),
      };
    });
  }

  private pickRoutes({ listener }: ServingListener): Shortlist<number> {
    const { routes, defaultCluster } = listener.settings.router;
    const { clusters } = listener.shared;
    const whole = this.finds(listener.name);
    const shortlist = new Shortlist<number>(ROUTES);
    for (const [index, { name, pattern, shares }] of routes.entries()) {
      const wanted =
        whole ||
        this.finds(name) ||
        this.finds(pattern) ||
        shares.some(({ cluster }) => this.found.has(cluster));
      if (!wanted) continue;
      const counters =
        listener.routeCounters.get(name) ?? clusters.get(shares[0]?.cluster)?.counters;
      shortlist.offer(index, busyness(counters, this.now));
    }
    if (defaultCluster !== undefined && (whole || this.found.has(defaultCluster)))
      shortlist.offer(-1, Infinity);
    return shortlist;
  }

  private clusters(all: readonly Cluster[], listeners: Some<ListenerStatus>): Some<ClusterStatus> {
    const routes = listeners.items.flatMap((listener) => listener.routes.items);
    const reached = new Set(routes.flatMap(({ targets }) => targets.map(({ cluster }) => cluster)));
    const { keep, search } = this.focus;
    const [owner] = splitServerName(keep);
    const shortlist = new Shortlist<Cluster>(CLUSTERS);
    for (const cluster of all) {
      const { name, counters } = cluster;
      const found = this.found.has(name);
      if (search !== '' && !found && !reached.has(name)) continue;
      // Among clusters never used, those that complete the picture come first.
      const score = busyness(counters, this.now) || (reached.has(name) ? 0 : -1);
      shortlist.offer(cluster, name === keep || name === owner ? Infinity : score);
    }
    return shortlist.map((cluster) => this.describeCluster(cluster));
  }

  private describeCluster(cluster: Cluster): ClusterStatus {
    const whole = !this.found.has(cluster.name) || this.finds(cluster.name);
    const [owner, kept] = splitServerName(this.focus.keep);
    const shortlist = new Shortlist<Server>(SERVERS);
    for (const server of cluster.servers.values()) {
      if (!whole && !this.findsServer(server)) continue;
      const score = server.usable ? busyness(server.counters, this.now) : OUT_OF_SERVICE;
      shortlist.offer(server, owner === cluster.name && kept === server.name ? Infinity : score);
    }
    return {
      name: cluster.name,
      usable: cluster.usableServers,
      size: cluster.servers.size,
      queued: cluster.counters?.ofWorkers?.queued ?? cluster.queued,
      traffic: trafficOf(cluster.counters),
      servers: shortlist.map((server) => ({
        name: server.name,
        address: server.address,
        status: server.status,
        health: [...downCauses(server), server.health?.check?.status].filter(Boolean).join(' '),
        weight: server.settings.weight,
        traffic: trafficOf(server.counters),
      })),
    };
  }
}

function describeRoute({ listener, version }: ServingListener, index: number): RouteStatus {
  const { routes, defaultCluster = '' } = listener.settings.router;
  if (index < 0) {
    const targets = [{ cluster: defaultCluster, share: 1 }];
    return { index, name: '', match: 'everything else', targets, traffic: null };
  }
  const route = routes[index];
  return {
    index,
    name: route.name,
    match: describeMatch(version.resource.spec.routes?.[index]?.match),
    targets: targetsOf(route),
    traffic: route.name === '' ? null : trafficOf(listener.routeCounters.get(route.name)),
  };
}

export function topology(engine: Engine, focus: Focus): ReturnType<Survey['run']> {
  return new Survey(engine, focus).run();
}
