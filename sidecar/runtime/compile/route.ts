// Turns a Route into tests on a request, and shares of clusters.
import type { Filter } from '../../stream/filter.js';
import { loadPart } from '../../base/load.js';
import { Regex } from '../../base/regex.js';
import type { Steps } from '../../base/slices.js';
import type { FilterSite } from '../../filters/kind.js';
import { isToken, toFieldValue } from '../../http/headers.js';
import type { RequestHead } from '../../http/message.js';
import type * as spec from '../../model/generated/types.js';
import { splitLabel, type LabelMap } from '../../model/labels.js';
import { FieldError, within, type FieldPath } from '../../model/resource.js';
import { canonicalHost, withoutPort } from '../../net/host-name.js';
import { toByteString } from '../../net/latin1.js';
import { parseHello, type Hello } from '../../net/tls/hello.js';
import type { Condition, RuleContext } from '../../rules/context.js';
import { FEW_ROUTES, RouteIndex } from '../../stream/routing/route-index.js';
import { Route, type RouteTest, type Share } from '../../stream/routing/router.js';
import { checkLabels, checkName, inRange, optionalTimeout, required, share } from './fields.js';
import { siteOf } from './filters.js';
import type { RouteParts } from './route-parts.js';
import type { Language } from './rules.js';
import { compileTracing } from './tracing.js';

type RequestTest = (request: RequestHead) => boolean;
type TextTest = (text: string) => boolean;

type HostOptions = Pick<spec.RouteMatch, 'strictPort' | 'literalHosts'>;

/** It has neither a wildcard nor a port. */
const PLAIN_HOST = /^[^*:]+$/;
/** The test of the path prefix "/". */
const ANY_PATH: readonly RouteTest[] = onRequest('path_prefix /', () => true);

function compileHost(pattern: string, { strictPort, literalHosts }: HostOptions): TextTest {
  if (!/^(\*?[^*]*|[^*]*\*)$/.test(pattern))
    throw new Error('"*" can stand only at the start or the end of a host');
  const ignoresPort = !strictPort && (literalHosts || withoutPort(pattern) === pattern);
  const subject = ignoresPort ? withoutPort : (authority: string) => authority;
  if (pattern === '*') return () => true;
  if (pattern.endsWith('*'))
    return (authority) =>
      subject(authority).length >= pattern.length && authority.startsWith(pattern.slice(0, -1));
  if (!pattern.startsWith('*')) return (authority) => subject(authority) === pattern;
  const suffix = pattern.slice(1);
  return (authority) =>
    subject(authority).length > suffix.length && subject(authority).endsWith(suffix);
}

function compileHosts(entries: string[], options: HostOptions): TextTest {
  const spell = options.literalHosts ? (text: string) => text.toLowerCase() : canonicalHost;
  // A mesh has thousands of plain names, and a function for each would cost far more than the name.
  const names: string[] = [];
  const tests: TextTest[] = [];
  for (const [index, entry] of entries.entries()) {
    const pattern = spell(entry);
    if (PLAIN_HOST.test(pattern)) names.push(pattern);
    else tests.push(within(['hosts', index], () => compileHost(required([], pattern), options)));
  }
  const { strictPort } = options;
  return (text) => {
    const authority = spell(text);
    if (names.includes(strictPort ? authority : withoutPort(authority))) return true;
    return tests.some((test) => test(authority));
  };
}

/** Our own TLS's, or else what the hello in a TCP session's payload asks for. */
function namesOf(context: RuleContext): Pick<Hello, 'serverName' | 'alpn'> | null {
  const { tls } = context.session.socket;
  if (tls !== null) return { serverName: tls.sni, alpn: [tls.alpn] };
  const hello = context.mode === 'tcp' ? parseHello(context.payload('request').bytes) : 'invalid';
  return typeof hello === 'string' ? null : hello;
}

const serverNameOf = (context: RuleContext): string => namesOf(context)?.serverName ?? '';
const hostOf = ({ request }: RuleContext): string => request?.authority ?? '';

function compileHelloTest(match: spec.RouteMatch, mode: spec.Mode): Condition | null {
  const { hosts, alpn, literalHosts } = match;
  const isHost = hosts && mode === 'tcp' ? compileHosts(hosts, { literalHosts }) : null;
  if (isHost === null && alpn === undefined) return null;
  return (context) => {
    const names = namesOf(context);
    return (
      names !== null &&
      (isHost?.(names.serverName ?? '') ?? true) &&
      (alpn?.some((one) => names.alpn.includes(one)) ?? true)
    );
  };
}

function compilePath(match: spec.RouteMatch): RequestTest | null {
  const { path, pathPrefix, pathRegex, wholeSegments } = match;
  if (wholeSegments && pathPrefix === undefined)
    throw new FieldError(['wholeSegments'], 'needs path_prefix');
  if (pathRegex !== undefined) {
    const regex = within(['pathRegex'], () => new Regex(pathRegex));
    return (request) => regex.matchesWhole(request.path || '/');
  }
  const text = path ?? pathPrefix;
  if (text === undefined) return null;
  if (!/^\/[!-~]*$/.test(text) || /[?#]/.test(text)) {
    const reason = 'must start with "/", have no query, and be percent-encoded as clients send it';
    throw new FieldError([path === undefined ? 'pathPrefix' : 'path'], reason);
  }
  if (path !== undefined) return (request) => (request.path || '/') === text;
  if (wholeSegments) {
    const folder = text.endsWith('/') ? text : `${text}/`;
    return (request) => `${request.path}/`.startsWith(folder);
  }
  return (request) => (request.path || '/').startsWith(text);
}

function compileComparison(match: spec.ValueMatch): TextTest {
  const { exact, prefix, suffix, contains, regex, ignoreCase = false } = match;
  if (regex !== undefined) {
    const compiled = within(['regex'], () => new Regex(toByteString(regex), ignoreCase));
    return (text) => compiled.matchesWhole(text);
  }
  const fold = (text: string): string => (ignoreCase ? text.toLowerCase() : text);
  const wanted = fold(toByteString(exact ?? prefix ?? suffix ?? contains ?? ''));
  if (exact !== undefined) return (text) => fold(text) === wanted;
  if (prefix !== undefined) return (text) => fold(text).startsWith(wanted);
  if (suffix !== undefined) return (text) => fold(text).endsWith(wanted);
  return (text) => fold(text).includes(wanted);
}

function compileHeader(match: spec.ValueMatch): RequestTest {
  const name = required(['name'], match.name).toLowerCase();
  if (!isToken(name)) throw new FieldError(['name'], `"${name}" is not a header name`);
  const test = compileComparison(match);
  const invert = match.invert === true;
  return (request) => {
    const values = request.headers.getAll(name);
    return (values.length > 0 && test(values.join(','))) !== invert;
  };
}

function decodeParameter(text: string): string {
  return text.replace(/\+|%([\da-f]{2})/gi, (_, hex?: string) =>
    hex === undefined ? ' ' : String.fromCharCode(parseInt(hex, 16)),
  );
}

function parameterValues(request: RequestHead, name: string): string[] {
  return (request.query ?? '').split('&').flatMap((pair) => {
    const [key] = pair.split('=', 1);
    return decodeParameter(key) === name ? [decodeParameter(pair.slice(key.length + 1))] : [];
  });
}

function compileParameter(match: spec.ValueMatch): RequestTest {
  const name = toByteString(required(['name'], match.name));
  const test = compileComparison(match);
  const invert = match.invert === true;
  return (request) => parameterValues(request, name).some(test) !== invert;
}

function describeMatch({ name, invert, ignoreCase, ...comparison }: spec.ValueMatch): string {
  const [[kind, text] = []] = Object.entries(comparison);
  return `${name}${invert ? ' not' : ''} ${kind === undefined ? 'present' : `${kind} "${text}"`}${ignoreCase ? ', in any case' : ''}`;
}

function onRequest(wants: string, test: RequestTest | null): RouteTest[] {
  return test === null
    ? []
    : [{ wants, holds: ({ request }) => request !== null && test(request) }];
}

function pathTests(match: spec.RouteMatch): readonly RouteTest[] {
  const { path, pathPrefix, pathRegex } = match;
  if (pathPrefix === '/') return ANY_PATH;
  const wants = path
    ? `path ${path}`
    : pathPrefix
      ? `path_prefix ${pathPrefix}`
      : `path_regex ${pathRegex}`;
  return onRequest(wants, compilePath(match));
}

function methodTests({ methods = [] }: spec.RouteMatch): RouteTest[] {
  if (methods.length === 0) return [];
  methods.forEach((method, index) => {
    if (isToken(method) && method === method.toUpperCase()) return;
    throw new FieldError(['methods', index], `"${method}" is not an upper-case method name`);
  });
  return onRequest(`method ${methods.join(' or ')}`, ({ method }) => methods.includes(method));
}

class HostTest implements RouteTest {
  private readonly isHost: TextTest;

  constructor(
    private readonly hosts: string[],
    options: HostOptions,
  ) {
    this.isHost = compileHosts(hosts, options);
  }

  get wants(): string {
    return `host ${this.hosts.join(' or ')}`;
  }

  holds({ request }: RuleContext): boolean {
    return request !== null && this.isHost(request.authority);
  }
}

function compileMatch(match: spec.RouteMatch): RouteTest[] {
  const { hosts = [], headers = [], query = [] } = match;
  return [
    ...pathTests(match),
    ...methodTests(match),
    ...(hosts.length > 0 ? [new HostTest(hosts, match)] : []),
    ...headers.flatMap((header, index) =>
      onRequest(
        `header ${describeMatch(header)}`,
        within(['headers', index], () => compileHeader(header)),
      ),
    ),
    ...query.flatMap((parameter, index) =>
      onRequest(
        `parameter ${describeMatch(parameter)}`,
        within(['query', index], () => compileParameter(parameter)),
      ),
    ),
    ...compileRareTests(match),
  ];
}

function compileRareTests(match: spec.RouteMatch): RouteTest[] {
  if ((match.fields ?? match.parameters ?? match.claims ?? match.percent) === undefined) return [];
  return loadPart(() => import('./route-tests.js')).compileTests(match);
}

/** Null if there are no labels of its own. */
function compileSubset(
  field: FieldPath,
  own: string[] | undefined,
  inherited: string[] = [],
): LabelMap | null {
  if (own === undefined) return null;
  return new Map([...inherited, ...checkLabels(field, own)].map(splitLabel));
}

function compileShares(route: spec.Route, hasSharedFilters: boolean): Share[] {
  const { cluster, clusters = [], filters, redirect, respond } = route;
  const clusterFormat = route.clusterFormat ?? route.clusterHeader;
  const forwards = (cluster ?? clusters[0] ?? clusterFormat) !== undefined;
  const answers = (redirect ?? respond) !== undefined;
  if (forwards && answers)
    throw new FieldError([redirect ? 'redirect' : 'respond'], 'cannot be given with a cluster');
  if (!forwards && (answers || filters !== undefined || hasSharedFilters)) return [];
  if (clusterFormat !== undefined) {
    if (cluster === undefined && clusters.length === 0) return [];
    const field = route.clusterFormat === undefined ? 'clusterHeader' : 'clusterFormat';
    throw new FieldError([field], 'cannot be given with "cluster" or "clusters"');
  }
  if ((cluster === undefined) === (clusters.length === 0)) {
    throw new Error('give either "cluster" or "clusters"');
  }
  if (cluster !== undefined)
    return [
      {
        cluster: checkName(['cluster'], cluster),
        weight: 1,
        index: 0,
        missing: false,
        subset: null,
      },
    ];
  const shares = clusters
    .map(({ name, weight = 1, missingStatus, subset }, index) => ({
      cluster: checkName(['clusters', index, 'name'], name),
      missing: missingStatus !== undefined,
      subset: compileSubset(['clusters', index, 'subset'], subset, route.subset),
      index,
      weight: inRange(['clusters', index, 'weight'], weight, 0, 1_000_000),
    }))
    .filter((share) => share.weight > 0);
  if (shares.length === 0) throw new FieldError(['clusters'], 'every weight is zero');
  return shares;
}

function compileMirror(mirror: spec.Mirror, site: FilterSite): Filter {
  const { cluster, clusterHeader, percent = 100, hostSuffix, requestHeaders } = mirror;
  if (!/^[\w.-]*$/.test(hostSuffix ?? ''))
    throw new FieldError(['hostSuffix'], 'must fit in a host name');
  if (cluster !== undefined && clusterHeader !== undefined)
    throw new FieldError(['clusterHeader'], 'cannot be given with "cluster"');
  const { MirrorFilter } = loadPart(() => import('../../filters/mirror.js'));
  const { compileEdits } = loadPart(() => import('../../filters/header-edits.js'));
  const name = clusterHeader === undefined ? checkName(['cluster'], cluster) : '';
  return new MirrorFilter({
    clusterOf: clusterHeader === undefined ? () => name : firstValueOf(clusterHeader),
    share: share(['percent'], percent),
    hostSuffix,
    edit: compileEdits(['requestHeaders'], requestHeaders, 'request', site),
  });
}

function faultAndMirrors(
  { fault, mirrors = [] }: spec.Route,
  language: Language,
  place: number,
): Filter[] {
  const copiers = mirrors.map((mirror, index) => {
    const field = ['routes', place, 'mirrors', index];
    const site = siteOf(language, 'mirror', field, field);
    return within(['mirrors', index], () => compileMirror(mirror, site));
  });
  return fault === undefined
    ? copiers
    : [
        within(['fault'], () =>
          loadPart(() => import('../../filters/fault.js')).create(fault, { name: 'fault' }),
        ),
        ...copiers,
      ];
}

function firstValueOf(clusterHeader: string): (context: RuleContext) => string {
  const { fieldReader } = loadPart(() => import('../../filters/field-match.js'));
  const read = fieldReader(['clusterHeader'], clusterHeader);
  return ({ request }) => (request === null ? '' : (read(request)[0] ?? ''));
}

function compileClusterName(
  { clusterFormat, clusterHeader }: spec.Route,
  language: Language,
  index: number,
): Route['clusterFormat'] {
  if (clusterHeader === undefined) {
    if (clusterFormat === undefined) return null;
    return language.compiler.format(['routes', index, 'clusterFormat'], clusterFormat);
  }
  if (clusterFormat !== undefined)
    throw new FieldError(['clusterHeader'], 'cannot be given with "cluster_format"');
  return firstValueOf(clusterHeader);
}

function compileRoute(
  route: spec.Route,
  mode: spec.Mode,
  language: Language,
  parts: RouteParts,
  index: number,
): Route {
  const match = route.match ?? {};
  const tests = within(['match'], () =>
    compileMatch(mode === 'tcp' ? { ...match, hosts: [] } : match),
  );
  const ofHello = within(['match'], () => compileHelloTest(match, mode));
  if (mode === 'tcp' && tests.length > 0) {
    throw new FieldError(['match'], 'a TCP listener has no requests to match; use mode http');
  }
  const prefix = match.pathPrefix === undefined ? undefined : `${match.pathPrefix}*`;
  const pattern = match.path ?? prefix ?? match.pathRegex ?? '';
  const { condition } = match;
  const holds =
    condition === undefined
      ? null
      : language.compiler.condition(['routes', index, 'match', 'condition'], condition);
  const filters = parts.filtersOf(route, index);
  const last = faultAndMirrors(route, language, index);
  const shares = compileShares(route, parts.hasPlaces).map((one) => {
    const own = parts.filtersOfShare(route, index, one.index);
    return own === undefined ? one : { ...one, filters: [...own, ...last] };
  });
  return new Route({
    name: route.name ?? '',
    origin: route.origin ?? '',
    operation: toFieldValue(toByteString(route.operation ?? '')),
    passesOperation: Boolean(route.operation) && !route.keepOperation,
    pattern,
    tests: [
      ...tests,
      ...(ofHello ? [{ wants: 'another TLS server name or protocol', holds: ofHello }] : []),
      ...(holds ? [{ wants: `condition ${condition}`, holds }] : []),
    ],
    clusterFormat: compileClusterName(route, language, index),
    subset: compileSubset(['subset'], route.subset),
    shares,
    filters: last.length === 0 ? filters : [...filters, ...last],
    retry: parts.retryOf(route),
    timeout: optionalTimeout(['timeout'], route.timeout),
    timeouts: parts.timeoutsOf(route),
    tracing: compileTracing(route.tracing, language, ['routes', index]),
  });
}

export function* compileRoutes(
  specs: readonly spec.Route[],
  mode: spec.Mode,
  language: Language,
  parts: RouteParts,
): Steps<{ routes: Route[]; index: RouteIndex | null }> {
  const keys = specs.map(({ match }) => match ?? {});
  const index =
    specs.length > FEW_ROUTES ? new RouteIndex(keys, mode === 'tcp' ? serverNameOf : hostOf) : null;
  const routes: Route[] = [];
  for (const [place, route] of specs.entries()) {
    routes.push(within(['routes', place], () => compileRoute(route, mode, language, parts, place)));
    index?.add(place);
    yield;
  }
  return { routes, index };
}
