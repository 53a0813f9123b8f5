// Envoy's route configurations. Virtual hosts become runs of routes, each ending in one that answers 404.
import type * as spec from '../../model/generated/types.js';
import { HASH_VARIABLE } from './cluster.js';
import type { HttpFilters } from './filters.js';
import { byPrecedence, matchedLength, matchOf } from './matches.js';
import type { Part } from './part.js';
import { inlineOf, nameOf, optional, percentOf, type Site } from './site.js';
import { argument, headerFetch, headerRules, line, literal } from './terms.js';

const FAILURES = ['conn-failure', 'empty-response', 'junk-response', 'response-timeout'];
const RETRY_WORDS: Record<string, string[] | undefined> = {
  '5xx': ['5xx', ...FAILURES],
  'gateway-error': ['502', '503', '504', ...FAILURES],
  reset: FAILURES,
  'reset-before-request': ['conn-failure'],
  'connect-failure': ['conn-failure'],
  'retriable-4xx': ['409'],
  'refused-stream': [],
  'retriable-status-codes': [],
  'envoy-ratelimited': [],
  ...Object.fromEntries(
    ['cancelled', 'deadline-exceeded', 'internal', 'resource-exhausted', 'unavailable'].map(
      (code) => [code, [`grpc-${code}`]],
    ),
  ),
};
const REDIRECTS = {
  MOVED_PERMANENTLY: 301,
  FOUND: 302,
  SEE_OTHER: 303,
  TEMPORARY_REDIRECT: 307,
  PERMANENT_REDIRECT: 308,
};

function retryOf(policy: Part | undefined): spec.Retry | undefined {
  if (policy === undefined) return undefined;
  const words = (policy.text('retry_on') ?? '')
    .split(',')
    .map((word) => word.trim())
    .filter(Boolean);
  const statuses = policy.raw<number[]>('retriable_status_codes')?.map(String) ?? [];
  const on = words.flatMap(
    (word) => RETRY_WORDS[word] ?? policy.refuse('retry_on', `${word} is not supported`),
  );
  const backoff = policy.part('retry_back_off');
  // A retry prefers another server in any case.
  for (const predicate of policy.parts('retry_host_predicate')) {
    if (!predicate.text('name')?.endsWith('previous_hosts')) predicate.refuse('name');
    predicate.skip();
  }
  return {
    retries: policy.number('num_retries') ?? 1,
    on: optional([
      ...new Set([...on, ...(words.includes('retriable-status-codes') ? statuses : [])]),
    ]) ?? ['none'],
    nonIdempotent: true,
    perTryTimeout: policy.number('per_try_timeout'),
    backoff: backoff?.number('base_interval'),
    maxBackoff: backoff?.number('max_interval'),
    maxReplayBytes: 2 ** 20,
  };
}

function substituted(fetch: string, rewrite: Part): string {
  return `%[${fetch},regsub(${argument(rewrite.need('pattern').text('regex') ?? '')},${argument(rewrite.text('substitution') ?? '')},g)]`;
}

function pathRules(action: Part, match: Part): string[] {
  const prefix = action.text('prefix_rewrite');
  if (action.has('regex_rewrite'))
    return [line('set-path', substituted('path', action.need('regex_rewrite')))];
  if (prefix === undefined) return [];
  const length = matchedLength(match);
  return [
    length === null
      ? line('set-path', literal(prefix))
      : line('set-pathq', `${literal(prefix)}%[pathq,regsub("^.{${length}}",)]`),
  ];
}

/** The name of a cluster's servers, if they have one. It is set before a server is chosen, so all must agree. */
function serversName(action: Part, site: Site): string | undefined {
  const cluster = site.peek(
    'cluster',
    action.text('cluster') ?? action.refuse('auto_host_rewrite', 'needs one cluster'),
  );
  if (cluster?.text('type') === 'EDS')
    action.refuse('auto_host_rewrite', 'is not supported for EDS');
  const byDns = cluster?.text('type')?.endsWith('_DNS') === true;
  const names = new Set(
    (cluster?.part('load_assignment')?.parts('endpoints') ?? [])
      .flatMap((group) => group.parts('lb_endpoints').map((one) => one.need('endpoint')))
      .map(
        (endpoint) =>
          endpoint.text('hostname') ??
          (byDns ? endpoint.need('address').need('socket_address').text('address') : undefined),
      ),
  );
  if (names.size > 1)
    action.refuse('auto_host_rewrite', 'needs servers that all have one host name');
  return [...names][0];
}

function hostRules(action: Part, site: Site): string[] {
  const [text, header, regex] = [
    action.flag('auto_host_rewrite')
      ? serversName(action, site)
      : action.text('host_rewrite_literal'),
    action.text('host_rewrite_header'),
    action.part('host_rewrite_path_regex'),
  ];
  const forwarded = action.flag('append_x_forwarded_host')
    ? ['add-header x-forwarded-host %[req.fhdr(host)]']
    : [];
  if (header !== undefined)
    return [
      ...forwarded,
      line(
        'set-header',
        'host',
        `%[${headerFetch(header)}]`,
        'if',
        '{',
        headerFetch(header),
        '-m',
        'len',
        'gt',
        0,
        '}',
      ),
    ];
  const format = regex === undefined ? text && literal(text) : substituted('path', regex);
  return format ? [...forwarded, line('set-header', 'host', format)] : [];
}

/** Each policy that has a value adds it to the key, until a terminal one has. */
function hashRules(action: Part, after: string[]): string[] {
  let open = '';
  return action.parts('hash_policy').flatMap((policy, index) => {
    const [header, cookie, parameter] = [
      policy.part('header'),
      policy.part('cookie'),
      policy.part('query_parameter'),
    ];
    const bySource = policy.part('connection_properties')?.flag('source_ip');
    const name = (header ?? cookie ?? parameter)?.text(header ? 'header_name' : 'name') ?? '';
    const own = header
      ? headerFetch(name)
      : cookie
        ? `req.cook(${argument(name)})`
        : parameter
          ? `url_param(${argument(name)})`
          : bySource
            ? 'src'
            : policy.unsupported();
    const variable = `txn.hash${index}`;
    const has = `{ var(${variable}) -m found }`;
    const rules = [`${line(`set-var(${variable})`, own)}${open && ` if ${open}`}`];
    const ttl = cookie?.number('ttl');
    const path = cookie?.text('path');
    if (ttl !== undefined) {
      const attributes = `${ttl > 0 ? `; Max-Age=${Math.round(ttl / 1000)}` : ''}${path ? `; Path=${literal(path)}` : ''}; HttpOnly`;
      rules.push(
        `set-var(${variable}_new) uuid if ! ${has} ${open}`,
        `set-var(${variable}) var(${variable}_new)`,
      );
      after.push(
        `${line('add-header', 'set-cookie', `${literal(name)}=%[var(${variable})]${attributes}`)} if { var(${variable}_new) -m found }`,
      );
    }
    if (policy.flag('terminal')) open = `! { var(${HASH_VARIABLE}_done) -m found }`;
    return [
      ...rules,
      `set-var-fmt(${HASH_VARIABLE}) %[var(${HASH_VARIABLE})]%[var(${variable})] if ${has}`,
      ...(policy.flag('terminal')
        ? [`set-var(${HASH_VARIABLE}_done) bool(1) if { var(${HASH_VARIABLE}) -m found }`]
        : []),
    ];
  });
}

function redirectRules(redirect: Part, match: Part): string[] {
  const scheme = redirect.flag('https_redirect') ? 'https' : redirect.text('scheme_redirect');
  const [host, port, path] = [
    redirect.text('host_redirect'),
    redirect.number('port_redirect'),
    redirect.text('path_redirect'),
  ];
  const dropped =
    port !== undefined
      ? ':[0-9]+$'
      : scheme === undefined
        ? null
        : scheme === 'https'
          ? ':80$'
          : ':443$';
  const authority =
    host === undefined
      ? `%[req.fhdr(host)${dropped === null ? '' : `,regsub("${dropped}",)`}]`
      : literal(host);
  const stripsQuery = redirect.flag('strip_query');
  const target = path?.includes('?') ? literal(path) : stripsQuery ? '%[path]' : '%[pathq]';
  const location = `${scheme === undefined ? '%[req.fhdr(x-forwarded-proto)]' : literal(scheme)}://${authority}${port === undefined ? '' : `:${port}`}${target}`;
  return [
    ...(path === undefined || path.includes('?')
      ? pathRules(redirect, match)
      : [line('set-path', literal(path))]),
    line(
      'return',
      'status',
      redirect.choose('response_code', REDIRECTS, 'MOVED_PERMANENTLY'),
      'hdr',
      'location',
      location,
    ),
  ];
}

function directRules(response: Part): string[] {
  const body = response.has('body')
    ? ['content-type', 'text/plain', 'string', inlineOf(response.need('body'))]
    : [];
  return [line('return', 'status', response.number('status') ?? 200, ...body)];
}

interface Context {
  readonly site: Site;
  readonly filters: HttpFilters;
  /** The protocols that the listener lets a request upgrade to. */
  readonly upgrades: readonly string[];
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

function routeOf(route: Part, host: Part, config: Part, context: Context): spec.Route {
  const match = route.need('match');
  const scopes = [route, host, config];
  const order = config.flag('most_specific_header_mutations_wins') ? scopes.toReversed() : scopes;
  const [action, redirect] = [route.part('route'), route.part('redirect')];
  const [before, after]: string[][] = [[], []];
  const forward = action && forwardOf(action, host, context, before, after);
  const changes = order.flatMap((scope) => headerRules(scope, 'request'));
  after.push(...order.flatMap((scope) => headerRules(scope, 'response')));
  const upgrades = action ? upgradesOf(action, context.upgrades) : [];
  const httpRequest = action
    ? [
        `deny if { req.fhdr(upgrade) -m found }${upgrades.length > 0 ? ` ! ${line('{', 'req.fhdr(upgrade)', '-i', '-m', 'str', '--', ...upgrades, '}')}` : ''} ! { req.fhdr(upgrade) -m beg h2c }`,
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
      match: { ...route.match, hosts, strictPort: hosts && strict },
    }));
  });
  for (const side of ['request', 'response'] as const) headerRules(config, side);
  config.flag('most_specific_header_mutations_wins');
  return [...routes, { filters: notFound([]) }];
}
