// Envoy's route configurations. Virtual hosts become runs of routes, each ending in one that answers 404.
import type * as spec from '../../model/generated/types.js';
import type { HttpFilters } from './filters.js';
import { byPrecedence, matchOf } from './matches.js';
import { directRules, hashRules, hostRules, pathRules, redirectRules } from './actions.js';
import { retryOf } from './retry.js';
import type { Part } from './part.js';
import { nameOf, optional, percentOf, type Site } from './site.js';
import { headerFetch, headerRules, line, literal } from './terms.js';

interface Context {
  readonly site: Site;
  readonly filters: HttpFilters;
  /** The protocols that the listener lets a request upgrade to. */
  readonly upgrades: readonly string[];
  /** Clients of HTTP/2 may ask for those too. */
  readonly upgradesHttp2: boolean;
}

function forwardOf(
  action: Part,
  host: Part,
  { site }: Context,
  before: string[],
  after: string[],
): spec.Route {
  const weighted = action.part('weighted_clusters');
  weighted?.ignore('total_weight', 'runtime_key_prefix');
  const missingStatus = action.choose(
    'cluster_not_found_response_code',
    { SERVICE_UNAVAILABLE: 503, NOT_FOUND: 404, INTERNAL_SERVER_ERROR: 500 },
    'SERVICE_UNAVAILABLE',
  );
  const shares = (weighted?.parts('clusters') ?? []).map((share) => {
    const name = share.text('name') ?? share.unsupported();
    const term = line('{', 'be_name', '-m', 'str', '--', nameOf(name), '}');
    const rewrite = share.text('host_rewrite_literal');
    before.push(
      ...headerRules(share, 'request', [term]),
      ...(rewrite ? [`${line('set-header', 'host', literal(rewrite))} if ${term}`] : []),
    );
    after.push(...headerRules(share, 'response', [term]));
    return { name, weight: share.number('weight') ?? 0 };
  });
  const header = action.text('cluster_header');
  const wanted =
    weighted === undefined && header === undefined
      ? [{ name: action.text('cluster') ?? action.unsupported(), weight: 1 }]
      : shares;
  const known = wanted.filter(({ name, weight }) => weight > 0 && site.hasCluster(name));
  const sum = (list: typeof shares): number =>
    list.reduce((total, { weight }) => total + weight, 0);
  if (sum(known) < sum(wanted))
    before.unshift(
      `return status ${missingStatus}${known.length > 0 ? ` if { rand(${sum(wanted)}) ge ${sum(known)} }` : ''}`,
    );
  const mirrors =
    [action, host]
      .map((owner) => owner.parts('request_mirror_policies'))
      .find((list) => list.length > 0) ?? [];
  for (const unused of mirrors === host.parts('request_mirror_policies')
    ? []
    : host.parts('request_mirror_policies'))
    unused.allowUnread();
  const [own, inherited] = [
    retryOf(action.part('retry_policy')),
    retryOf(host.part('retry_policy')),
  ];
  const idle = action.number('idle_timeout');
  if (idle !== undefined) before.push(`set-timeout server ${Math.ceil(idle)}ms`);
  const longest = action.part('max_stream_duration');
  for (const key of ['max_stream_duration', 'grpc_timeout_header_max']) longest?.only(key, 0);
  action.only('max_grpc_timeout', 0);
  return {
    clusters: optional(known.map(({ name, weight }) => ({ name: nameOf(name), weight }))),
    clusterFormat: header && `%[${headerFetch(header)}]`,
    timeout: action.number('timeout') ?? 15_000,
    retry: own ?? inherited,
    mirrors: optional(
      mirrors.map((mirror) => ({
        cluster: nameOf(mirror.text('cluster') ?? mirror.unsupported()),
        percent: percentOf(mirror.part('runtime_fraction'), 100),
        hostSuffix: mirror.flag('disable_shadow_host_suffix_append') ? undefined : '-shadow',
      })),
    ),
  };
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

/** A route that answers by itself has no action. */
function upgradeGuard(action: Part | undefined, context: Context): spec.Filter {
  const allowed = optional(action ? upgradesOf(action, context.upgrades) : [...context.upgrades]);
  return { upgrades: { allowed, http1Only: (allowed && !context.upgradesHttp2) || undefined } };
}

function routeOf(route: Part, host: Part, config: Part, context: Context): spec.Route {
  const match = route.need('match');
  const scopes = [route, host, config];
  const order = config.flag('most_specific_header_mutations_wins') ? scopes.toReversed() : scopes;
  const [action, redirect] = [route.part('route'), route.part('redirect')];
  const [before, after]: string[][] = [[], []];
  const forward = action && forwardOf(action, host, context, before, after);
  const changes = order.flatMap((scope) => headerRules(scope, 'request'));
  after.push(...order.flatMap((scope) => headerRules(scope, 'response')));
  const httpRequest = action
    ? [
        ...before,
        ...changes,
        ...hostRules(action, context.site),
        ...pathRules(action, match),
        ...hashRules(action, after),
      ]
    : redirect
      ? redirectRules(redirect, match)
      : directRules(route.part('direct_response') ?? route.unsupported());
  return {
    name: route.text('name'),
    match: matchOf(match),
    ...forward,
    filters: [
      upgradeGuard(action, context),
      ...context.filters.of(scopes),
      { name: 'route', rules: { httpRequest, httpAfterResponse: optional(after) } },
    ],
  };
}

/** `strictPort`: a request's port counts in the choice of its virtual host. */
export function routesOf(
  config: Part | undefined,
  strictPort: boolean,
  context: Context,
): spec.Route[] {
  const notFound = (scopes: Part[]): spec.Filter[] => [
    ...context.filters.of(scopes),
    { name: 'route', rules: { httpRequest: ['return status 404'] } },
  ];
  if (config === undefined) return [{ filters: notFound([]) }];
  config.text('name');
  const strict = (!config.flag('ignore_port_in_host_matching') && strictPort) || undefined;
  const routes = byPrecedence(config.parts('virtual_hosts')).flatMap(([host, hosts]) => {
    const own = host.parts('routes').map((route) => routeOf(route, host, config, context));
    const plain = {
      match: { condition: 'unless { req.fhdr(x-forwarded-proto) https }' },
      filters: [
        {
          name: 'route',
          rules: {
            httpRequest: ['return status 301 hdr location https://%[req.fhdr(host)]%[pathq]'],
          },
        },
      ],
    };
    const first = host.choose<spec.Route[]>('require_tls', { NONE: [], ALL: [plain] }, 'NONE');
    const takesAll = own.some(
      ({ match }) =>
        match?.condition === undefined &&
        (match?.pathPrefix === '/' ||
          (match?.path ?? match?.pathPrefix ?? match?.pathRegex) === undefined),
    );
    if (!host.parts('routes').some((route) => route.has('route')))
      host.ignore('retry_policy', 'request_mirror_policies');
    for (const side of ['request', 'response'] as const) headerRules(host, side);
    host.text('name');
    const last: spec.Route[] = takesAll ? [] : [{ filters: notFound([]) }];
    context.filters.of([host, config]);
    return [...first, ...own, ...last].map((route) => ({
      ...route,
      match: { ...route.match, hosts, strictPort: hosts && strict, literalHosts: hosts && true },
    }));
  });
  for (const side of ['request', 'response'] as const) headerRules(config, side);
  config.flag('most_specific_header_mutations_wins');
  return [...routes, { filters: notFound([]) }];
}
