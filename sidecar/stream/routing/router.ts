// Chooses a stream's route, and a cluster from that route.
import type { Counters } from '../../base/counters.js';
import { messageOf } from '../../base/diagnostics.js';
import { Failure } from '../../http/failure.js';
import type { LabelMap } from '../../model/labels.js';
import type { Condition, RuleContext } from '../../rules/context.js';
import type { Cluster } from '../../upstream/cluster.js';
import type { RetrySettings } from '../../upstream/retry.js';
import type { RouteLimits } from '../deadlines.js';
import type { Filter } from '../filter.js';
import type { Exchange } from '../exchange.js';
import type { Transfer } from '../transfer.js';
import { nextPlace, type RouteIndex } from './route-index.js';
import type { TracingPolicy } from '../tracing.js';

export interface RouteTest {
  /** What it asks for, in words. */
  readonly wants: string;
  holds(context: RuleContext): boolean;
}

export interface Share {
  readonly cluster: string;
  /** It is known not to be there, so that the route's filters answer. */
  readonly missing: boolean;
  readonly weight: number;
  /** Its place in the route's message. */
  readonly index: number;
  /** With the route's labels. Null if it has only those. */
  readonly subset: LabelMap | null;
  /** In place of the route's. */
  readonly filters?: readonly Filter[];
}

export interface RouteTimeouts {
  readonly limits: RouteLimits;
  /** Any of those is finite. */
  readonly isLimited: boolean;
  readonly idle: number | null;
}

export interface RouteSettings {
  readonly name: string;
  /** Where it was written, or ''. */
  readonly origin: string;
  readonly operation: string;
  /** The next proxy is told the operation. */
  readonly passesOperation: boolean;
  /** The path condition, as a label of few distinct values. */
  readonly pattern: string;
  readonly tests: readonly RouteTest[];
  /** Gives the cluster's name, in place of shares. */
  readonly clusterFormat: ((context: RuleContext) => string) | null;
  readonly shares: readonly Share[];
  readonly subset: LabelMap | null;
  readonly filters: readonly Filter[];
  /** Each is null where the cluster's holds. */
  readonly retry: RetrySettings | null;
  readonly timeout: number | null;
  readonly timeouts: RouteTimeouts | null;
  readonly tracing: TracingPolicy | null;
}

export class Route implements RouteSettings {
  /** Null until its first stream, and for one that has no name. */
  counters: Counters | null = null;
  readonly name;
  readonly origin;
  readonly operation;
  readonly passesOperation;
  readonly pattern;
  readonly tests;
  readonly clusterFormat;
  readonly shares;
  readonly subset;
  readonly filters;
  readonly retry;
  readonly timeout;
  readonly timeouts;
  readonly tracing;
  /** Null until a stream has to choose between shares. */
  private credits: number[] | null = null;
  private readonly total: number;

  constructor(settings: RouteSettings) {
    this.name = settings.name;
    this.origin = settings.origin;
    this.operation = settings.operation;
    this.passesOperation = settings.passesOperation;
    this.pattern = settings.pattern;
    this.tests = settings.tests;
    this.clusterFormat = settings.clusterFormat;
    this.shares = settings.shares;
    this.subset = settings.subset;
    this.filters = settings.filters;
    this.retry = settings.retry;
    this.timeout = settings.timeout;
    this.timeouts = settings.timeouts;
    this.tracing = settings.tracing;
    this.total = this.shares.reduce((sum, share) => sum + share.weight, 0);
  }

  filtersFor(share: Share | null): readonly Filter[] {
    return share?.filters ?? this.filters;
  }

  /** The first of its tests that fails; null if it matches. */
  mismatch(context: RuleContext): RouteTest | null {
    const tests = this.tests;
    for (let i = 0; i < tests.length; i++) if (!tests[i].holds(context)) return tests[i];
    return null;
  }

  /** Interleaves the clusters, so that the split is exact over any `total` requests. */
  nextShare(dry: boolean): Share | null {
    const { shares } = this;
    if (shares.length === 0) return null;
    if (shares.length === 1) return shares[0];
    this.credits ??= shares.map(() => 0);
    const credits = dry ? [...this.credits] : this.credits;
    let best = 0;
    for (let i = 0; i < shares.length; i++) {
      credits[i] += shares[i].weight;
      if (credits[i] > credits[best]) best = i;
    }
    credits[best] -= this.total;
    return shares[best];
  }
}

export class Router {
  constructor(
    readonly routes: readonly Route[],
    readonly defaultCluster: string | undefined,
    /** When it holds, a cluster that is not published will do. */
    private readonly force: Condition | null,
    /** Null where there are few routes. */
    private readonly index: RouteIndex | null = null,
    /** Those that the routes have in common. Each route's list has them too. */
    readonly filters: readonly Filter[] = [],
  ) {}

  /** Sets the stream's route, and returns its cluster or why it has none; null if its filters are to answer. */
  choose(stream: Transfer): Cluster | Failure | null {
    try {
      return this.search(stream);
    } catch (error) {
      stream.listener.diagnostics.error('rules', messageOf(error));
      return new Failure('internal_error', 'a condition threw');
    }
  }

  /** The index of the first route that matches as things stand, or -1. It chooses nothing. */
  firstMatch(stream: Exchange): number {
    const { routes } = this;
    const lists = this.index?.candidates(stream) ?? null;
    for (let i = 0; i < routes.length; i++) {
      if (lists !== null) i = nextPlace(lists, i);
      if (i < routes.length && routes[i].mismatch(stream) === null) return i;
    }
    return -1;
  }

  private search(stream: Transfer): Cluster | Failure | null {
    const { routes } = this;
    const { shared } = stream.listener;
    // Whoever asks why each route did not match is taken through them all.
    const lists =
      this.index === null || stream.observer?.onRoute ? null : this.index.candidates(stream);
    for (let i = 0; i < routes.length; i++) {
      if (lists !== null) {
        const place = nextPlace(lists, i);
        if (place === Infinity) break;
        i = place;
      }
      const route = routes[i];
      const mismatch = route.mismatch(stream);
      stream.observer?.onRoute?.(i, mismatch?.wants ?? null);
      if (mismatch !== null) continue;
      const share = route.nextShare(stream.dry);
      const name = route.clusterFormat === null ? share?.cluster : route.clusterFormat(stream);
      stream.share = share;
      if (name === undefined || share?.missing === true) {
        stream.route = route;
        return null;
      }
      const cluster = shared.clusterFor(stream.rootId, name);
      if (cluster === undefined && route.clusterFormat !== null) {
        if (this.defaultCluster !== undefined || route.filters.length === 0) break;
        // One of its filters may yet write what names the cluster.
        stream.route = route;
        return null;
      }
      if (cluster !== undefined && !this.isOpen(cluster, stream)) continue;
      stream.route = route;
      return cluster ?? new Failure('no_cluster', `there is no cluster ${name}`);
    }
    const name = this.defaultCluster;
    if (name === undefined)
      return new Failure('no_route', 'no route matched', 'unsent', stream.settings.unroutedStatus);
    const cluster = shared.clusterFor(stream.rootId, name);
    if (cluster !== undefined && this.isOpen(cluster, stream)) return cluster;
    // The stream then stays in its "listen" section, whose cluster has the listener's name.
    const own = stream.settings.asHaproxy && shared.clusterFor(stream.rootId, stream.listener.name);
    if (cluster !== undefined && own !== undefined && this.isOpen(own, stream)) return own;
    return new Failure(
      'no_cluster',
      `there is no ${cluster === undefined ? '' : 'published '}cluster ${name}`,
    );
  }

  private isOpen(cluster: Cluster, stream: Exchange): boolean {
    return cluster.settings.state === 'published' || this.force?.(stream) === true;
  }
}
