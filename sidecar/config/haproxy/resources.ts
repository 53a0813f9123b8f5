// Makes resources of the proxies that a haproxy.cfg has gathered, with HAProxy's defaults spelled out.
import type { Cluster, Listener, Log, Route } from '../../model/generated/types.js';
import type { FieldPath, Kind, Resource } from '../../model/resource.js';
import { joinWords } from '../../rules/syntax.js';
import type { Global } from './global.js';
import { RULE_LISTS, type Placed, type Proxy, type RuleList } from './proxy.js';

type Lists = Record<string, Placed<unknown>[] | undefined>;

const FRONT_ONLY: readonly RuleList[] = ['tcpRequestConnection', 'tcpRequestSession'];

/** Unset fields and empty lists are left out, as in a spec from any other source. */
function resource(
  kind: Kind,
  place: string,
  fields: Listener | Cluster,
  lists: Lists = {},
): Resource {
  const values = Object.entries(lists).map(([key, list]) => [key, list?.map(({ value }) => value)]);
  const entries = [...Object.entries(fields), ...values].filter(
    ([, value]) => value !== undefined && value?.length !== 0,
  );
  const locate = ([key, index]: FieldPath): string => lists[key]?.[Number(index)]?.place ?? place;
  return { kind, name: fields.name, spec: Object.fromEntries(entries), locate } as Resource;
}

function rulesOf(proxy: Proxy, list: RuleList): Placed<string>[] {
  const own = [...(proxy.rules[list] ?? []), ...(list === 'httpRequest' ? proxy.redirects : [])];
  return [...(proxy.defaults?.rules[list] ?? []), ...own];
}

function sharedFields({ name, settings }: Proxy): Listener & Cluster {
  if (settings.mode === 'tcp') return { name };
  const errorPages = [...settings.pages].map(([status, reply]) =>
    reply.length === 0 ? { status } : { status, reply: joinWords(reply) },
  );
  return { name, errorPages, forwardedFor: settings.forwardedFor, originalTo: settings.originalTo };
}

function logOf({ settings: { log, logTargets, mode } }: Proxy, global: Global): Log | undefined {
  const targets = [...new Set(logTargets)].flatMap((target) =>
    target === 'global' ? global.logTargets : target,
  );
  if (targets.length === 0) return undefined;
  const { format = `Connect from %ci:%cp to %fi:%fp (%f/${mode.toUpperCase()})` } = log;
  const tag = log.tag ?? global.logTag ?? 'haproxy';
  return { ...log, tag, targets, format: format === 'httplog' ? `${mode}log` : format };
}

function listenerOf(proxy: Proxy, global: Global): Resource {
  const { kind, name, settings, place } = proxy;
  const { mode, times, backlog, abortOnClose, defaultBackend } = settings;
  const request = times['http-request'] ?? times.client ?? 0;
  const halfClose = abortOnClose === undefined ? {} : { halfClose: Number(abortOnClose) };
  const routes = proxy.switches.map(
    ({ value: { backend, condition }, place: at }): Placed<Route> => {
      const target = backend.includes('%') ? { clusterFormat: backend } : { cluster: backend };
      return { value: condition === '' ? target : { match: { condition }, ...target }, place: at };
    },
  );
  const lists = Object.values(RULE_LISTS).filter((list) => list !== 'tcpResponseContent');
  const listener: Listener = {
    ...sharedFields(proxy),
    mode,
    defaultCluster: defaultBackend?.value ?? (kind === 'listen' ? name : undefined),
    timeouts: {
      client: times.client ?? 0,
      request,
      keepAlive: times['http-keep-alive'] ?? request,
      drain: 0,
      ...halfClose,
    },
    maxHeadBytes: global.maxHeadBytes ?? 16_384,
    maxHeaders: global.maxHeaders ?? 101,
    log: logOf(proxy, global),
    allowMissingHost: true,
    unroutedStatus: 503,
  };
  return resource('listener', place, listener, {
    binds: proxy.binds.map(({ value: address, place: at }) => ({
      value: backlog ? { address, backlog } : { address },
      place: at,
    })),
    routes,
    ...Object.fromEntries(lists.map((list) => [list, rulesOf(proxy, list)])),
  });
}

/** Rules that a listener has run, being those of the same `listen` or the same defaults, must not run again. */
function clusterRules(proxy: Proxy, list: RuleList, users: readonly Proxy[]): Placed<string>[] {
  const rules = rulesOf(proxy, list);
  if (list === 'acls' || list === 'tcpResponseContent') return rules;
  if (proxy.kind === 'listen' && users.every((user) => user === proxy)) return [];
  const skip = (count: number, listeners: readonly Proxy[]): Placed<string>[] => {
    if (count === 0 || listeners.length === 0) return [];
    return [
      {
        value: `skip ${count} if { fe_name -- ${listeners.map(({ name }) => name).join(' ')} }`,
        place: proxy.place,
      },
    ];
  };
  const siblings = users.filter(({ defaults }) => defaults === proxy.defaults);
  const rest = [...skip(proxy.defaults?.rules[list]?.length ?? 0, siblings), ...rules];
  return [...skip(rest.length, proxy.kind === 'listen' ? [proxy] : []), ...rest];
}

function clusterOf(proxy: Proxy, users: readonly Proxy[]): Resource {
  const { times, retries, serverClose } = proxy.settings;
  const cluster: Cluster = {
    ...sharedFields(proxy),
    timeouts: {
      connect: times.connect ?? 0,
      server: times.server ?? 0,
      tunnel: times.tunnel ?? times.server ?? 0,
    },
    retry: { retries },
    pool:
      serverClose || users.some(({ settings }) => settings.serverClose)
        ? { maxIdle: 0 }
        : undefined,
  };
  const lists = Object.values(RULE_LISTS).filter((list) => !FRONT_ONLY.includes(list));
  return resource(
    'cluster',
    proxy.place,
    cluster,
    Object.fromEntries(lists.map((list) => [list, clusterRules(proxy, list, users)])),
  );
}

function names(frontend: Proxy, { name }: Proxy): boolean {
  return (
    frontend.settings.defaultBackend?.value === name ||
    frontend.switches.some(({ value }) => value.backend === name)
  );
}

/** What the resources could not show, and would so be lost without a word. */
function misfits(proxy: Proxy, frontends: readonly Proxy[]): string[] {
  const { kind, name, settings, place } = proxy;
  const unheard = Object.values(RULE_LISTS).filter((list) => {
    if (list === 'acls') return false;
    if (list === 'tcpResponseContent') return kind === 'frontend' || settings.mode === 'tcp';
    return kind === 'backend' && (FRONT_ONLY.includes(list) || settings.mode === 'tcp');
  });
  const strangers =
    kind === 'frontend'
      ? []
      : frontends.filter((one) => names(one, proxy) && one.settings.mode !== settings.mode);
  const aclNames = (one: Proxy | null): string[] =>
    one?.rules.acls?.map(({ value }) => value.split(' ')[0]) ?? [];
  const clashes = aclNames(proxy).filter((acl) => aclNames(proxy.defaults).includes(acl));
  return [
    ...unheard
      .flatMap((list) => rulesOf(proxy, list))
      .map((rule) => `${rule.place}  this rule is not supported in a ${settings.mode} ${kind}`),
    ...strangers.map(
      (one) => `${one.place}  "${one.name}" sends to "${name}", whose mode is another`,
    ),
    ...clashes.map((acl) => `${place}  the ACL "${acl}" is defined both here and in the defaults`),
  ];
}

export function resourcesOf(
  proxies: readonly Proxy[],
  global: Global,
  problems: string[],
): Resource[] {
  const frontends = proxies.filter(
    ({ kind, binds }) => kind === 'frontend' || (kind === 'listen' && binds.length > 0),
  );
  const isDynamic = ({ switches }: Proxy): boolean =>
    switches.some(({ value }) => value.backend.includes('%'));
  return proxies.flatMap((proxy) => {
    problems.push(...misfits(proxy, frontends));
    const listener = frontends.includes(proxy) ? [listenerOf(proxy, global)] : [];
    if (proxy.kind === 'frontend') return listener;
    const users = frontends.filter((one) => one === proxy || names(one, proxy) || isDynamic(one));
    return [
      ...listener,
      clusterOf(proxy, users),
      ...proxy.servers.map(({ value, place }) => resource('server', place, value)),
    ];
  });
}
