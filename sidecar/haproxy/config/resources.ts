// Makes resources of the proxies that a haproxy.cfg has gathered, with HAProxy's defaults spelled out.
import type {
  Cluster,
  ErrorPage,
  Listener,
  Route,
  Transport,
} from '../../model/generated/types.js';
import type { Resource } from '../../model/resource.js';
import { joinWords } from '../../rules/syntax.js';
import { features } from './features/index.js';
import {
  acceptsViolations,
  clientManner,
  headLimitOf,
  serverManner,
  speaksHttp,
} from './features/messaging.js';
import type { Placed } from './gathered/placed.js';
import { balancingOf } from './keywords/balance.js';
import { checkingOf } from './keywords/checks.js';
import { finishChecks } from './keywords/server-checks.js';
import { finishTransport, socketSettingsOf } from './keywords/transport.js';
import { logOf } from './logs.js';
import { reportLogMisfits } from './logs/backends.js';
import { RULE_LISTS, type Proxy, type RuleList, type Whole } from './proxy.js';
import { resourceOf } from './resource.js';
import { warnOfHttpSettings } from './review.js';
import { secretsOf } from './tls/files.js';
import { finishTls } from './tls/servers.js';

const FRONT_ONLY: readonly RuleList[] = ['tcpRequestConnection', 'tcpRequestSession'];
const HTTP_ONLY = ['forwardedFor', 'originalTo', 'forwarded', 'serverNameHeader', 'oddHeaderNames'];

function ifAny<T extends object>(fields: T): T | undefined {
  return Object.keys(fields).length > 0 ? fields : undefined;
}

function transportOf({ settings }: Proxy): Transport | undefined {
  const { transport } = settings.cluster;
  const socket = ifAny({ ...socketSettingsOf(settings, 'srv'), ...transport?.socket });
  return socket === undefined ? transport : { ...transport, socket };
}

function monitorRules({ settings: { monitorUri }, rules, place }: Proxy): Placed<string>[] {
  if (monitorUri === undefined) return [];
  const answers = [
    'set-log-level silent',
    ...(rules.monitorFailures ?? []).map(
      ({ value }) => `return status 503 default-errorfiles ${value}`,
    ),
    'return status 200 default-errorfiles',
  ];
  const skip = `skip ${answers.length} unless { ${monitorUri.startsWith('/') ? 'pathq' : 'url'} -- ${joinWords([monitorUri])} }`;
  return [skip, ...answers].map((value) => ({ value, place }));
}

/** An `allow` ends only the rules, so it becomes a jump to what HAProxy does after them. */
function followedBy(rules: Placed<string>[], later: Placed<string>[]): Placed<string>[] {
  if (later.length === 0) return rules;
  const jumping = rules.flatMap(({ value, place }, index) => {
    const rest = rules.length - 1 - index;
    if (!/^allow\b/.test(value)) return { value, place };
    return rest === 0 ? [] : { value: value.replace('allow', `skip ${rest}`), place };
  });
  return [...jumping, ...later];
}

/** Some options are rules here, in the place where HAProxy acts on them. */
function rulesOf(proxy: Proxy, list: RuleList): Placed<string>[] {
  const { settings, place, kind } = proxy;
  const { options, times } = settings;
  if (list.startsWith('http') && !speaksHttp(proxy)) return [];
  const rules = [...(proxy.defaults?.rules[list] ?? []), ...(proxy.rules[list] ?? [])];
  const given = (option: string, idleIn: Proxy['kind'], value: string): Placed<string>[] =>
    options[option] && kind !== idleIn ? [{ value, place }] : [];
  if (list === 'httpResponse') {
    return [
      ...given('http-drop-response-trailers', 'backend', 'drop-trailers'),
      ...followedBy(rules, given('checkcache', 'frontend', 'deny if { res.cacheable_cookie }')),
    ];
  }
  if (list !== 'httpRequest') return rules;
  const readsPosts = settings.balancing.keys?.[1]?.startsWith('req.body_param(') === true;
  const postWait =
    readsPosts && kind !== 'frontend'
      ? [{ value: `wait-for-body time ${times['http-request'] ?? 0} if METH_POST`, place }]
      : [];
  const buffering = options['http-buffer-request']
    ? [{ value: `wait-for-body time ${times['http-request'] ?? 0}`, place }]
    : [];
  return [
    ...(kind === 'backend' ? [] : monitorRules(proxy)),
    ...given('http-drop-request-trailers', 'frontend', 'drop-trailers'),
    ...buffering,
    ...followedBy(rules, proxy.rules.redirects ?? []),
    ...postWait,
  ];
}

/** The fields that listeners and clusters both have, and those of `own` that the mode has a use for. */
function sharedFields<T extends object>(proxy: Proxy, own: T): T & { name: string } {
  const { name, id, settings } = proxy;
  const http = speaksHttp(proxy);
  const errorPages = [...settings.pages].map(([status, reply]): ErrorPage => ({
    status,
    reply: joinWords(reply),
  }));
  const fields = Object.entries(own).filter(([key]) => http || !HTTP_ONLY.includes(key));
  return {
    ...(Object.fromEntries(fields) as T),
    name,
    id,
    errorPages: http ? errorPages : [],
    haproxyRules: true,
  };
}

/** Several lines of one keyword are alternatives. */
function anyOf(lines: readonly Placed<string>[] = [], { problems }: Whole): string | undefined {
  if (lines.length < 2) return lines[0]?.value;
  for (const { place } of lines.filter(({ value }) => !value.startsWith('if ')))
    problems.push(`${place}  several lines of this keyword must each use "if"`);
  return `if ${lines.map(({ value }) => value.slice(3)).join(' or ')}`;
}

/** `option abortonclose` is on by default in HTTP. Zero never passes a client's close on. */
function halfCloseOf({ settings: { options, mode } }: Proxy): number | undefined {
  const aborts = options.abortonclose ?? (mode === 'http' || undefined);
  return aborts === undefined ? undefined : Number(aborts);
}

function listenerOf(proxy: Proxy, whole: Whole): Resource {
  const { kind, name, settings, place } = proxy;
  const { global } = whole;
  const { mode, times, backlog, options, defaultBackend } = settings;
  const request = times['http-request'] ?? times.client ?? 0;
  const routes = proxy.switches.map(
    ({ value: { backend, condition }, place: at }): Placed<Route> => {
      const target = backend.includes('%') ? { clusterFormat: backend } : { cluster: backend };
      return { value: condition === '' ? target : { match: { condition }, ...target }, place: at };
    },
  );
  const lists = Object.values(RULE_LISTS).filter((list) => list !== 'tcpResponseContent');
  const listener: Listener = {
    ...sharedFields(proxy, settings.listener),
    mode,
    defaultCluster: defaultBackend?.value ?? (kind === 'listen' ? name : undefined),
    timeouts: {
      client: times.client ?? 0,
      request,
      keepAlive: times['http-keep-alive'] ?? request,
      drain: 0,
      halfClose: halfCloseOf(proxy),
      inspect: times.inspect,
      tarpit: times.tarpit ?? times.connect,
      clientFin: times['client-fin'],
      handshake: times['client-hs'] ?? times.client ?? 0,
    },
    maxHeadBytes: headLimitOf(whole),
    maxHeaders: global.maxHeaders ?? 101,
    keepIdleOnDrain: options['idle-close-on-response'],
    headerCase: options['h1-case-adjust-bogus-client'] ? global.headerCase : [],
    allowUnsafeTargets: acceptsViolations(proxy, 'request'),
    asHaproxy: clientManner(proxy, whole),
    forceCluster: anyOf(proxy.rules.forces, whole),
    log: logOf(proxy, whole),
    lenientRequests: true,
    htmlErrors: true,
    clientCertHeader: 'keep',
    literalHeaderRules: true,
    http2: mode === 'http' ? ifAny(global.http2.fe) : undefined,
    unroutedStatus: 503,
  };
  if (listener.uniqueId?.format === undefined) delete listener.uniqueId;
  return resourceOf('listener', place, listener, {
    binds: proxy.binds.map(({ value, place: at }) => ({
      value: {
        counted: options['socket-stats'] || undefined,
        backlog,
        protocol:
          mode === 'http' && options['disable-h2-upgrade'] && !value.tls ? 'http1' : undefined,
        ...value,
        socket:
          value.protocol === 'http3'
            ? value.socket
            : ifAny({ ...socketSettingsOf(settings, 'cli'), ...value.socket }),
      },
      place: at,
    })),
    routes,
    filters: proxy.filters,
    ...Object.fromEntries(lists.map((list) => [list, rulesOf(proxy, list)])),
  });
}

/** The rules of a `listen` run in its listener, and must not run again in its cluster. */
function clusterRules(proxy: Proxy, list: RuleList, users: readonly Proxy[]): Placed<string>[] {
  const rules = rulesOf(proxy, list);
  if (list === 'acls' || list === 'tcpResponseContent' || !users.includes(proxy)) return rules;
  if (rules.length === 0 || users.length === 1) return [];
  return [
    { value: `skip ${rules.length} if { fe_name -- ${proxy.name} }`, place: proxy.place },
    ...rules,
  ];
}

function rdpPersistence({ settings: { rdpCookie }, place }: Proxy): Placed<string>[] {
  if (rdpCookie === undefined) return [];
  const server = `req.rdp_server(${rdpCookie})`;
  return [{ value: `%[${server}] if { ${server} -m found }`, place }];
}

/** `users` are the frontends that can send to it. */
export function clusterOf(proxy: Proxy, users: readonly Proxy[], whole: Whole): Resource {
  const { global } = whole;
  const { times, options, disabled, cluster: own } = proxy.settings;
  const cluster: Cluster = {
    ...sharedFields(proxy, own),
    ...balancingOf(proxy, users),
    ...checkingOf(proxy, whole),
    state: disabled ? 'disabled' : undefined,
    timeouts: {
      connect: times.connect ?? 0,
      server: times.server ?? 0,
      tunnel: times.tunnel ?? times.server ?? 0,
      inspect: times.inspect,
      responseInspect: times['response-inspect'],
      tarpit: times.tarpit ?? times.connect,
      serverFin: times['server-fin'],
      halfClose: halfCloseOf(proxy),
    },
    forcePersistence: options.persist ? 'if TRUE' : anyOf(proxy.rules.forcesPersistence, whole),
    ignorePersistence: anyOf(proxy.rules.ignoresPersistence, whole),
    mode: proxy.settings.log.isBackend ? undefined : proxy.settings.mode,
    pool: {
      reuse: 'safe',
      pretendKeepAlive: options['http-pretend-keepalive'],
      ...own.pool,
    },
    transport: transportOf(proxy),
    http2: ifAny({ ...global.http2.be, ...own.http2 }),
    asHaproxy: serverManner(proxy, whole),
    headerCase: options['h1-case-adjust-bogus-server'] ? global.headerCase : [],
  };
  const lists = Object.values(RULE_LISTS).filter((list) => !FRONT_ONLY.includes(list));
  return resourceOf('cluster', proxy.place, cluster, {
    ...Object.fromEntries(lists.map((list) => [list, clusterRules(proxy, list, users)])),
    useServer: [...rdpPersistence(proxy), ...(proxy.rules.useServer ?? [])],
    stick: proxy.rules.stick,
    filters: users.includes(proxy) ? [] : proxy.filters,
  });
}

function names(frontend: Proxy, { name }: Proxy): boolean {
  return (
    frontend.settings.defaultBackend?.value === name ||
    frontend.switches.some(({ value }) => value.backend === name)
  );
}

/** What the resources could not show, and would so be lost without a word. */
function reportMisfits(
  proxy: Proxy,
  frontends: readonly Proxy[],
  { problems, notices }: Whole,
): void {
  const { kind, name, settings, place, defaults, rules, servers } = proxy;
  for (const list of Object.values(RULE_LISTS)) {
    const misplaced =
      kind === 'backend'
        ? FRONT_ONLY.includes(list)
        : kind === 'frontend' && list === 'tcpResponseContent';
    for (const rule of [...(defaults?.rules[list] ?? []), ...(rules[list] ?? [])]) {
      if (misplaced) problems.push(`${rule.place}  this rule has no place in a ${kind}`);
      else if (list.startsWith('http') && !speaksHttp(proxy))
        notices.push(`${rule.place}  this rule has no effect, since it needs mode http`);
    }
  }
  if (!speaksHttp(proxy) && settings.monitorUri !== undefined && kind !== 'backend')
    notices.push(`${place}  monitor-uri has no effect in mode tcp`);
  for (const one of kind === 'frontend' ? [] : frontends) {
    if (
      names(one, proxy) &&
      ((one.settings.mode === 'http' && settings.mode === 'tcp') || settings.log.isBackend)
    )
      problems.push(`${one.place}  "${one.name}" sends to "${name}", whose mode is another`);
  }
  const aclNames = (one: Proxy | null): string[] =>
    one?.rules.acls?.map(({ value }) => value.split(' ')[0]) ?? [];
  for (const acl of aclNames(proxy).filter((one) => aclNames(defaults).includes(one))) {
    problems.push(`${place}  the ACL "${acl}" is defined both here and in the defaults`);
  }
  for (const rule of rules.useServer ?? []) {
    const [target] = rule.value.split(' ');
    if (!target.includes('%') && !servers.some(({ value }) => value.name === `${name}/${target}`))
      problems.push(`${rule.place}  there is no server "${target}"`);
  }
}

export function resourcesOf(whole: Whole): Resource[] {
  const { proxies, global } = whole;
  const taken = new Set(proxies.map(({ id }) => id));
  // As in HAProxy, each proxy uses up a number even if it has an id, and so does the CLI's.
  let next = global.cliSockets.length > 0 ? 2 : 1;
  for (const proxy of proxies) {
    while (proxy.id === 0 && taken.has(next)) next++;
    proxy.id ||= next;
    next++;
  }
  for (const proxy of proxies) for (const feature of features()) feature.finish?.(proxy, whole);
  const frontends = proxies.filter(({ binds, settings }) => !settings.disabled && binds.length > 0);
  for (const { name, binds, settings } of proxies)
    if (settings.disabled && binds.length > 0) global.disabledFrontends.add(name);
  const isDynamic = ({ switches }: Proxy): boolean =>
    switches.some(({ value }) => value.backend.includes('%'));
  const own = { name: 'global', ...global.settings };
  const hasSettings = global.variables.length + Object.keys(global.settings).length > 0;
  const settings = hasSettings
    ? [resourceOf('settings', 'global', own, { variables: global.variables })]
    : [];
  const ofProxy = (proxy: Proxy): Resource[] => {
    reportMisfits(proxy, frontends, whole);
    reportLogMisfits(proxy, whole);
    warnOfHttpSettings(proxy, whole);
    const listener = frontends.includes(proxy) ? [listenerOf(proxy, whole)] : [];
    if (proxy.kind === 'frontend') return listener;
    const users = frontends.filter((one) => one === proxy || names(one, proxy) || isDynamic(one));
    const anywhere = {
      value: { name: `${proxy.name}/transparent`, address: '0.0.0.0:0' },
      place: proxy.place,
    };
    const servers =
      proxy.settings.options.transparent && proxy.servers.length === 0 ? [anywhere] : proxy.servers;
    const cluster = clusterOf(proxy, users, whole);
    return [
      ...listener,
      cluster,
      ...servers.map(({ value, place }) => {
        const { log, mode } = proxy.settings;
        const checked = finishChecks(value, cluster.spec as Cluster, { whole, place });
        const server = finishTls(checked, log.isBackend ? 'log' : mode, { whole, place });
        return resourceOf(
          'server',
          place,
          finishTransport(server, { transport: transportOf(proxy) }),
        );
      }),
    ];
  };
  return [...settings, ...secretsOf(whole), ...proxies.flatMap(ofProxy)];
}
