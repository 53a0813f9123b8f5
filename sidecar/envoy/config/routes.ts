// Envoy's route configurations. Virtual hosts become runs of routes, each ending in one that has no cluster.
import { isDeepStrictEqual } from 'node:util';
import { USUAL_POLICY } from '../../filters/emulation/retry-words.js';
import type * as spec from '../../model/generated/types.js';
import { hashKeysOf, redirectOf, responseOf, rewriteOf } from './actions.js';
import { readSpecifiers, specifiedClusterOf } from './cluster-specifiers.js';
import type { HttpFilters, Scopes } from './filters.js';
import { headerEditsOf } from './header-edits.js';
import { redirectFilterOf } from './internal-redirects.js';
import { byPrecedence, matchOf, takesAll } from './matches.js';
import { mirrorsOf, withRouterFields } from './mirrors.js';
import { originOf } from './origin.js';
import type { Part } from './part.js';
import { bufferLimitOf, retryOf, withBufferLimit } from './retry.js';
import { nameOf, optional, type Site } from './site.js';
import { subsetOf } from './subsets.js';
import { routeTimeoutsOf } from './timeouts.js';

const ATTEMPT_FIELD = 'x-envoy-attempt-count';
const TIMEOUT_FIELD = 'x-envoy-is-timeout-retry';
const MISSING_STATUSES = { SERVICE_UNAVAILABLE: 503, NOT_FOUND: 404, INTERNAL_SERVER_ERROR: 500 };
const OWN_LOCATION: spec.HeaderEdit = {
  name: 'location',
  envoyFormat: '%REQ(:scheme)%://%REQ(:authority)%%REQ(:path)%',
};
const TO_HTTPS: spec.Route = {
  match: {
    fields: [
      { name: 'x-forwarded-proto', text: { exact: 'https' }, invert: true, absentAsEmpty: true },
    ],
  },
  redirect: { scheme: 'https', keepPort: true },
};

/** What the connection manager says for all its routes. */
interface Context {
  readonly site: Site;
  readonly filters: HttpFilters;
  /** The protocols that the listener lets a request upgrade to. */
  readonly upgrades: readonly string[];
  /** Clients of HTTP/2 may ask for those too. */
  readonly upgradesHttp2: boolean;
  readonly timeouts: spec.RouteTimeouts;
  /** The router adds none of the x-envoy-* fields that it may leave out. */
  readonly quiet: boolean;
  /** It stands after every other filter. */
  readonly router: spec.Filter;
  /** For the target of an internal redirect. */
  readonly normalization: spec.Normalization;
  /** The listener's, for each connection. */
  readonly bufferLimit: number | undefined;
}

/** With `areOptional`, a cluster that is missing is not waited for. */
function destinationsOf(action: Part, config: Part, site: Site, areOptional: boolean): spec.Route {
  const status = action.choose(
    'cluster_not_found_response_code',
    MISSING_STATUSES,
    'SERVICE_UNAVAILABLE',
  );
  const shareOf = (name: string): spec.WeightedCluster => ({
    name: nameOf(name),
    missingStatus: site.hasCluster(name, areOptional) ? undefined : status,
  });
  const clusterFormat = specifiedClusterOf(action, config, site);
  if (clusterFormat !== undefined) return { clusterFormat, missingStatus: status };
  const header = action.text('cluster_header');
  if (header !== undefined) return { clusterHeader: header, missingStatus: status };
  const weighted = action.part('weighted_clusters');
  if (weighted === undefined) {
    const share = shareOf(action.text('cluster') ?? action.unsupported());
    return share.missingStatus ? { clusters: [share] } : { cluster: share.name };
  }
  weighted.ignore('total_weight', 'runtime_key_prefix');
  const clusters = weighted.parts('clusters').map((share) => {
    const name = share.text('name') ?? share.unsupported();
    const weight = share.number('weight') ?? 0;
    return {
      ...(weight > 0 ? shareOf(name) : { name: nameOf(name) }),
      weight,
      requestHeaders: optional(headerEditsOf(share, 'request')),
      responseHeaders: optional(headerEditsOf(share, 'response')),
      host: share.text('host_rewrite_literal'),
      subset: subsetOf(share),
    };
  });
  return { clusters };
}

/** The changes of a route, its virtual host and their configuration, in the order that they run. */
function editsOf(scopes: Scopes, side: 'request' | 'response'): spec.HeaderEdit[] | undefined {
  const edits: spec.HeaderEdit[] = [];
  for (const scope of scopes) edits.push(...headerEditsOf(scope, side));
  return optional(edits);
}

/** Checks what a scope says for the routes in it, of which there may be none. */
function readDefaults(scope: Part): spec.Mirror[] | undefined {
  headerEditsOf(scope, 'request');
  headerEditsOf(scope, 'response');
  return mirrorsOf(scope);
}

export function upgradesOf(owner: Part, usual: readonly string[] = []): string[] {
  const changes = owner
    .parts('upgrade_configs')
    .map(
      (one) =>
        [one.text('upgrade_type')?.toLowerCase() ?? '', one.flag('enabled') ?? true] as const,
    );
  return [...new Map([...usual.map((type) => [type, true] as const), ...changes])]
    .filter(([, on]) => on)
    .map(([type]) => type);
}

/** For a route that matches CONNECT. One that answers by itself has no action. */
function connectOf(action: Part | undefined, allowed: readonly string[]): spec.ConnectHandling {
  const ends = action?.parts('upgrade_configs').some((one) => one.part('connect_config'));
  if (!allowed.includes('connect')) return 'refuse';
  return ends ? 'terminate' : 'forward';
}

/** Where a status calls for a location, Envoy gives the request's own. */
function respond(route: spec.Route, response: Part): void {
  route.respond = responseOf(response);
  const { status = 0 } = route.respond;
  if (status === 201 || (status >= 300 && status < 400))
    route.responseHeaders = [OWN_LOCATION, ...(route.responseHeaders ?? [])];
}

/** It may change a filter. */
function hasFilterSettings(scope: Part): boolean {
  const holder = scope.part('route') ?? scope;
  const ofHolder = holder.which('cors', 'rate_limits', 'include_vh_rate_limits');
  return scope.has('typed_per_filter_config') || ofHolder !== undefined;
}

class RouteTable {
  /** The listener's filters, as they are where no scope says otherwise. */
  readonly shared: spec.Filter[];
  /** The names of those filters that act only on some routes. */
  private readonly occasional = new Set<string>();

  constructor(
    private readonly context: Context,
    private readonly clustersAreOptional: boolean,
  ) {
    this.shared = [this.upgradeGuard(context.upgrades), ...context.filters.of([])];
  }

  /** It takes the requests that Envoy has no route for. */
  noRoute(): spec.Route {
    const isShared = ({ name }: spec.Filter): boolean =>
      this.shared.some((one) => one.name === name);
    return { filters: optional(this.context.filters.droppedWithoutRoute.filter(isShared)) };
  }

  /** The shared filters, with places for the occasional ones. Call it after the last route. */
  routeFilters(): spec.Filter[] {
    const [guard] = this.shared;
    const others = this.context.filters.names.flatMap(
      (name) =>
        this.shared.find((filter) => filter.name === name) ??
        (this.occasional.has(name) ? { name } : []),
    );
    return [guard, ...others, this.context.router];
  }

  /** They lack their hosts. `mirrors` are those of the configuration. */
  hostRoutes(host: Part, config: Part, mirrors: spec.Mirror[] | undefined): spec.Route[] {
    const inherited: spec.Route = {
      retry: retryOf(host.part('retry_policy')),
      mirrors: readDefaults(host) ?? mirrors,
      attemptHeader: host.flag('include_request_attempt_count') ? ATTEMPT_FIELD : undefined,
      timeoutRetryHeader: host.flag('include_is_timeout_retry_header') ? TIMEOUT_FIELD : undefined,
      attemptsResponseHeader: host.flag('include_attempt_count_in_response')
        ? ATTEMPT_FIELD
        : undefined,
    };
    const own = host.parts('routes').map((route) => this.routeOf([route, host, config], inherited));
    host.text('name');
    bufferLimitOf([host]);
    // Its settings for filters are checked even if every route hides them.
    this.changedFilters([host, config]);
    const first = host.choose<spec.Route[]>(
      'require_tls',
      { NONE: [], ALL: [{ ...TO_HTTPS }] },
      'NONE',
    );
    // In Envoy no other route matches CONNECT, so these may stand ahead of those that would here.
    const ofConnect = own.filter(({ match }) => match?.methods !== undefined);
    const others = own.filter(({ match }) => match?.methods === undefined);
    return [
      ...first,
      ...ofConnect,
      ...others,
      ...(others.some(({ match }) => takesAll(match)) ? [] : [this.noRoute()]),
    ];
  }

  /** It fills one object, since spreading several took half of the time of a large translation. */
  private routeOf(scopes: Scopes, inherited: spec.Route): spec.Route {
    const [source, , config] = scopes;
    const match = source.need('match');
    const decorator = source.part('decorator');
    const levels = config.flag('most_specific_header_mutations_wins')
      ? scopes.toReversed()
      : scopes;
    const route: spec.Route = {
      name: source.text('name'),
      origin: originOf(source),
      operation: decorator?.text('operation'),
      keepOperation: decorator?.flag('propagate') === false || undefined,
      match: matchOf(match),
      filters: this.changedFilters(scopes, source),
      requestHeaders: editsOf(levels, 'request'),
      responseHeaders: editsOf(levels, 'response'),
    };
    if (source.has('redirect')) route.redirect = redirectOf(source.need('redirect'), match);
    else if (source.has('direct_response')) respond(route, source.need('direct_response'));
    else this.forward(route, scopes, inherited);
    // Envoy changes only a request that it passes on, so formats see any other as it came.
    if (!source.has('route')) route.requestHeaders = undefined;
    if (route.clusters !== undefined) this.giveSharesFilters(route, scopes);
    if (source.has('route')) this.followRedirects(route, source.need('route'));
    const limit = bufferLimitOf(scopes.slice(0, 2));
    route.retry = withBufferLimit(route.retry, limit, this.context.bufferLimit);
    return route;
  }

  private forward(route: spec.Route, [source, , config]: Scopes, inherited: spec.Route): void {
    const action = source.part('route') ?? source.unsupported();
    const match = source.need('match');
    const { site, timeouts, quiet } = this.context;
    Object.assign(route, inherited, destinationsOf(action, config, site, this.clustersAreOptional));
    route.timeouts = routeTimeoutsOf(action, timeouts);
    route.retry = retryOf(action.part('retry_policy')) ?? inherited.retry;
    const mirrors = mirrorsOf(action) ?? inherited.mirrors;
    route.mirrors = mirrors?.map((mirror) => withRouterFields(mirror, route, quiet));
    route.rewrite = rewriteOf(action, match, site, quiet);
    route.subset = subsetOf(action);
    route.hashKeys = hashKeysOf(action);
  }

  private followRedirects(route: spec.Route, action: Part): void {
    const filter = redirectFilterOf(action, this.context.normalization);
    if (filter === undefined) return;
    const { clusters = [] } = route;
    const owners = clusters.some(({ filters }) => filters !== undefined) ? clusters : [route];
    for (const owner of owners) owner.filters = [...(owner.filters ?? []), filter];
    // The policy says how much of a body is kept.
    route.retry ??= USUAL_POLICY;
  }

  /** If any of its clusters changes a filter, each gets a list of its own. */
  private giveSharesFilters(route: spec.Route, scopes: Scopes): void {
    const action = scopes[0].need('route');
    const shares = action.part('weighted_clusters')?.parts('clusters') ?? [];
    if (!shares.some((share) => share.has('typed_per_filter_config'))) return;
    route.filters = undefined;
    for (const [index, cluster] of (route.clusters ?? []).entries())
      cluster.filters = this.changedFilters([shares[index], ...scopes], scopes[0]);
  }

  private upgradeGuard(upgrades: readonly string[], connect?: spec.ConnectHandling): spec.Filter {
    const allowed = optional([...upgrades]);
    const http1Only = (allowed && !this.context.upgradesHttp2) || undefined;
    return { name: 'upgrades', upgrades: { allowed, http1Only, connect } };
  }

  /** Where a route's filters differ from the shared ones. */
  private changedFilters(scopes: Scopes, route?: Part): spec.Filter[] | undefined {
    const { filters, upgrades } = this.context;
    const action = route?.part('route');
    const takesConnect = route?.need('match').has('connect_matcher') === true;
    const changesGuard = takesConnect || action?.has('upgrade_configs') === true;
    const isRead = filters.readRouteMetadata && scopes[0].has('metadata');
    if (!changesGuard && !isRead && !scopes.some(hasFilterSettings)) return undefined;
    // They do nothing by themselves, and a filter that uses them reads them whole.
    for (const owner of action ? [action, ...scopes] : scopes)
      for (const maker of owner.parts('rate_limits')) maker.allowUnread();
    const allowed = action ? upgradesOf(action, upgrades) : upgrades;
    const guard = this.upgradeGuard(allowed, takesConnect ? connectOf(action, allowed) : undefined);
    const own = [guard, ...filters.of(scopes)];
    const changed = own.filter((one) => !this.shared.some((it) => isDeepStrictEqual(it, one)));
    const dropped = this.shared.filter(({ name }) => !own.some((one) => one.name === name));
    for (const { name = '' } of changed) this.occasional.add(name);
    return optional([...changed, ...dropped.map(({ name }) => ({ name }))]);
  }
}

/** `strictPort`: a request's port counts in the choice of its virtual host. */
export function routesOf(
  config: Part | undefined,
  strictPort: boolean,
  context: Context,
): { routes: spec.Route[]; routeFilters: spec.Filter[] } {
  const table = new RouteTable(context, config?.flag('validate_clusters') === false);
  if (config === undefined) return { routes: [{}], routeFilters: table.routeFilters() };
  config.text('name');
  readSpecifiers(config, context.site);
  const strict = (!config.flag('ignore_port_in_host_matching') && strictPort) || undefined;
  const mirrors = readDefaults(config);
  const routes: spec.Route[] = [];
  for (const [host, hosts] of byPrecedence(config.parts('virtual_hosts'))) {
    const ofHosts = hosts && { hosts, strictPort: strict, literalHosts: true };
    for (const route of table.hostRoutes(host, config, mirrors)) {
      route.match = Object.assign({}, route.match, ofHosts);
      routes.push(route);
    }
  }
  // With no route, nothing has read it.
  config.flag('most_specific_header_mutations_wins');
  return { routes: [...routes, table.noRoute()], routeFilters: table.routeFilters() };
}
