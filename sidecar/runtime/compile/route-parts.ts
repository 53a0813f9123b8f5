// The parts that a listener's routes have in common, each compiled once however many routes use it.
import { loadPart } from '../../base/load.js';
import type * as spec from '../../model/generated/types.js';
import { within, type FieldPath } from '../../model/resource.js';
import type { Filter } from '../../stream/filter.js';
import type { RouteTimeouts } from '../../stream/routing/router.js';
import type { RetrySettings } from '../../upstream/retry.js';
import { optionalTimeout, timeout } from './fields.js';
import { compileFilters, isVacant, siteOf } from './filters.js';
import { compileRetry } from './retry.js';
import type { Language } from './rules.js';

function compileTimeouts(given: spec.RouteTimeouts): RouteTimeouts {
  const lengths = {
    response: timeout(['response'], given.response, Infinity),
    grpcResponse: optionalTimeout(['grpcResponse'], given.grpcResponse),
    stream: timeout(['stream'], given.stream, Infinity),
    grpcStream: optionalTimeout(['grpcStream'], given.grpcStream),
    request: timeout(['request'], given.request, Infinity),
  };
  const limits = {
    ...lengths,
    grpcResponseOffset: timeout(['grpcResponseOffset'], given.grpcResponseOffset || undefined, 0),
    grpcStreamOffset: timeout(['grpcStreamOffset'], given.grpcStreamOffset || undefined, 0),
    streamIdle: optionalTimeout(['streamIdle'], given.streamIdle),
    ignoresCall: given.ignoreGrpcTimeout === true,
    announcesStream: given.announceStream === true,
  };
  const isFinite = Object.values(lengths).some((one) => one !== null && one !== Infinity);
  const isLimited = isFinite || limits.streamIdle !== null;
  return { limits, isLimited, idle: optionalTimeout(['idle'], given.idle) };
}

/** The fields that the route's own filter acts on; null if it has none. */
function actionsOf(route: spec.Route): spec.Route | null {
  const differs = (share: spec.WeightedCluster): boolean =>
    (share.requestHeaders ?? share.responseHeaders ?? share.host ?? share.missingStatus) !==
    undefined;
  const actions: spec.Route = {
    clusters: route.clusters?.some(differs) ? route.clusters : undefined,
    requestHeaders: route.requestHeaders,
    responseHeaders: route.responseHeaders,
    missingStatus: route.missingStatus,
    rewrite: route.rewrite,
    redirect: route.redirect,
    respond: route.respond,
    hashKeys: route.hashKeys,
    attemptHeader: route.attemptHeader,
    timeoutRetryHeader: route.timeoutRetryHeader,
    attemptsResponseHeader: route.attemptsResponseHeader,
  };
  return Object.values(actions).some((value) => value !== undefined) ? actions : null;
}

function once<T>(known: Map<string, T>, message: object, compile: () => T): T {
  const key = JSON.stringify(message);
  if (!known.has(key)) known.set(key, compile());
  return known.get(key) as T;
}

export class RouteParts {
  /** The listener's `route_filters`, less the vacant places. */
  readonly shared: readonly Filter[];
  /** Every place in that list, by its name. */
  private readonly places = new Map<string, Filter | undefined>();
  private readonly retries = new Map<string, RetrySettings>();
  private readonly timeouts = new Map<string, RouteTimeouts>();
  private readonly lists = new Map<string, readonly Filter[]>();

  constructor(
    specs: readonly spec.Filter[] | undefined,
    private readonly language: Language,
  ) {
    this.shared = compileFilters(specs, language, [], { list: 'routeFilters', vacancies: true });
    const compiled = this.shared.values();
    for (const one of specs ?? []) {
      const filter = isVacant(one) ? undefined : compiled.next().value;
      this.places.set(filter?.name ?? (one.name as string), filter);
    }
  }

  get hasPlaces(): boolean {
    return this.places.size > 0;
  }

  retryOf({ retry }: spec.Route): RetrySettings | null {
    return retry === undefined ? null : once(this.retries, retry, () => compileRetry(retry));
  }

  timeoutsOf({ timeouts }: spec.Route): RouteTimeouts | null {
    if (timeouts === undefined) return null;
    return once(this.timeouts, timeouts, () =>
      within(['timeouts'], () => compileTimeouts(timeouts)),
    );
  }

  /** The shared filters with the route's own in their places, and then the one for what the route does. */
  filtersOf(route: spec.Route, index: number): readonly Filter[] {
    const actions = actionsOf(route);
    if (route.filters !== undefined)
      return [...this.merge(route.filters, ['routes', index]), ...this.actor(actions, index)];
    if (actions === null) return this.shared;
    return once(this.lists, actions, () => [...this.shared, ...this.actor(actions, index)]);
  }

  /** The same for one of its clusters; undefined if that has no filters of its own. */
  filtersOfShare(route: spec.Route, index: number, share: number): Filter[] | undefined {
    const specs = route.clusters?.[share]?.filters;
    const field = ['routes', index, 'clusters', share];
    return specs && [...this.merge(specs, field), ...this.actor(actionsOf(route), index)];
  }

  private merge(specs: readonly spec.Filter[], field: FieldPath): Filter[] {
    const vacancies = specs.every((one) => !isVacant(one) || this.places.has(one.name as string));
    const own = compileFilters(specs, this.language, field, { vacancies });
    const places = new Map(this.places);
    for (const { name } of specs.filter(isVacant)) places.delete(name as string);
    for (const filter of own) places.set(filter.name, filter);
    return [...places.values()].filter((filter) => filter !== undefined);
  }

  private actor(actions: spec.Route | null, index: number): Filter[] {
    if (actions === null) return [];
    const { RouteFilter } = loadPart(() => import('../../filters/route/filter.js'));
    const field = ['routes', index];
    return [new RouteFilter(actions, siteOf(this.language, 'route', field, field))];
  }
}
