// The options of a `server` line on checks, agents and tracking.
import { messageOf } from '../../../base/diagnostics.js';
import type {
  Agent,
  Check,
  Cluster,
  Observe,
  Protocol,
  Server,
  ServerTls,
  Transport,
} from '../../../model/generated/types.js';
import { splitServerName } from '../../../model/resource.js';
import { parseAddress } from '../../../net/address.js';
import type { Words } from '../../../rules/keyword.js';
import { parseBounded } from '../../../rules/sample.js';
import { note, textOf } from '../lines.js';
import type { LineSite } from '../proxy.js';
import { serverTlsOf } from '../tls/servers.js';
import { oneOf, takeTime, type LineOptions } from '../values.js';
import { probeOf } from './checks.js';
import { finishTransport } from './transport.js';

/** How a check's connection differs from that of traffic. */
interface Reach {
  ssl?: boolean;
  sni?: string;
  alpn?: string[];
  protocol?: Protocol;
  sendProxy?: boolean;
  viaSocks4?: boolean;
}

interface CheckTerms {
  check: Check;
  agent: Agent;
  reach: Reach;
  observe: Observe;
  observes?: boolean;
  section?: string;
  /** The port in `addr`, for which `port` stands in. */
  addressPort?: number;
  poolName?: string;
  /** The server's address has no port, or an offset. */
  portless?: boolean;
}

/** The terms travel with the server from `default-server` on, until `finishChecks` takes them off. */
type Draft = Server & { checkTerms?: CheckTerms; tlsTerms?: { ssl?: boolean } };

const REACTIONS = {
  fastinter: 'hurry',
  'fail-check': 'fail_check',
  'sudden-death': 'sudden_death',
  'mark-down': 'mark_down',
} as const;
const INITIAL = {
  'fully-up': 'fully_up',
  up: 'up',
  down: 'down',
  'fully-down': 'fully_down',
  none: undefined,
} as const;

function takeChoice<T extends object>(words: Words, table: T): T[keyof T] {
  return table[oneOf(words, Object.keys(table)) as keyof T];
}

const takePort = (words: Words): number => parseBounded(words.take('the port'), 1, 65_535);
const takeCount = (words: Words): number => parseBounded(words.take('the count'), 1, 1_000_000);

export function takeHost(words: Words): string {
  return words
    .take('the address')
    .replace(/^ipv[46]@/, '')
    .replace(/^\[(.*)]$/, '$1');
}

function takeHostAndPort(words: Words): [host: string, port?: number] {
  const text = takeHost(words);
  const [, host, port] = /^([^:]*|\[.*]):(\d+)$/.exec(text) ?? [];
  if (host === undefined) return [text];
  return [host.replace(/^\[(.*)]$/, '$1'), parseBounded(port, 0, 65_535) || undefined];
}

const OPTIONS: Record<string, (words: Words, terms: CheckTerms) => unknown> = {
  check: (_, { check }) => (check.enabled = true),
  'no-check': (_, { check }) => (check.enabled = false),
  healthcheck: (words, terms) => (terms.section = words.take('the name')),
  inter: (words, { check }) => (check.interval = takeTime(words)),
  fastinter: (words, { check }) => (check.fastInterval = takeTime(words)),
  downinter: (words, { check }) => (check.downInterval = takeTime(words)),
  rise: (words, { check }) => (check.rise = takeCount(words)),
  fall: (words, { check }) => (check.fall = takeCount(words)),
  addr(words, terms) {
    const [host, port] = takeHostAndPort(words);
    terms.check.host = host;
    terms.addressPort = port;
  },
  port: (words, { check }) =>
    (check.port = parseBounded(words.take('the port'), 0, 65_535) || undefined),
  'check-reuse-pool': (_, { check }) => (check.reusePool = true),
  'no-check-reuse-pool': (_, { check }) => delete check.reusePool,
  // No idle connection has a name that a check could ask for, so such a check opens its own.
  'check-pool-conn-name': (words, terms) => (terms.poolName = words.take('the name')),
  'init-state': (words, { check }) => (check.initial = takeChoice(words, INITIAL)),
  'check-ssl': (_, { reach }) => (reach.ssl = true),
  'no-check-ssl': (_, { reach }) => (reach.ssl = false),
  'check-sni': (words, { reach }) => (reach.sni = words.take('the name')),
  'check-sni-auto': (_, { reach }) => reach.sni === '' && delete reach.sni,
  'no-check-sni-auto': (_, { reach }) => (reach.sni ??= ''),
  'check-alpn': (words, { reach }) => (reach.alpn = words.take('the protocols').split(',')),
  'check-proto': (words, { reach }) =>
    (reach.protocol = takeChoice(words, {
      h1: 'http1',
      h2: 'http2',
      fcgi: 'fastcgi',
      none: undefined,
    } as const)),
  'check-send-proxy': (_, { reach }) => (reach.sendProxy = true),
  'no-check-send-proxy': (_, { reach }) => (reach.sendProxy = false),
  'check-via-socks4': (_, { reach }) => (reach.viaSocks4 = true),
  observe(words, terms) {
    const layer = oneOf(words, ['none', 'layer4', 'layer7']);
    terms.observes = layer !== 'none';
    terms.observe.connectionsOnly = layer === 'layer4';
  },
  'error-limit': (words, { observe }) => (observe.errorLimit = takeCount(words)),
  'on-error': (words, { observe }) => (observe.onError = takeChoice(words, REACTIONS)),
  'on-marked-down': (words, { check }) =>
    (check.endStreamsOnDown = takeChoice(words, { 'shutdown-sessions': true })),
  'on-marked-up': (words, { check }) =>
    (check.endBackupStreamsOnUp = takeChoice(words, { 'shutdown-backup-sessions': true })),
  'agent-check': (_, { agent }) => (agent.enabled = true),
  'no-agent-check': (_, { agent }) => (agent.enabled = false),
  'agent-addr': (words, { agent }) => ([agent.host] = takeHostAndPort(words)),
  'agent-port': (words, { agent }) => (agent.port = takePort(words)),
  'agent-send': (words, { agent }) => (agent.send = textOf(words.take('the text'))),
  'agent-inter': (words, { agent }) => (agent.interval = takeTime(words)),
};

export const SERVER_CHECK_OPTIONS: LineOptions<Server, LineSite> = {
  ...Object.fromEntries(
    Object.entries(OPTIONS).map(([name, read]) => [
      name,
      (words: Words, server: Draft) =>
        read(words, (server.checkTerms ??= { check: {}, agent: {}, reach: {}, observe: {} })),
    ]),
  ),
  track: (words, server) => (server.track = textOf(words.take('the server'))),
};

export function notePortless({ checkTerms }: Draft): void {
  if (checkTerms !== undefined) checkTerms.portless = true;
}

function tlsOf(server: Draft, { sni, alpn }: Reach, site: LineSite): ServerTls {
  const tls = serverTlsOf(server, 'tcp', site);
  const options = alpn ? { ...tls.options, alpn, noAlpn: undefined } : tls.options;
  return { ...tls, sni: sni === '' ? '%[str()]' : sni, options };
}

/** A check that goes to another address or port is plain, unless its own options say otherwise. */
function transportOf(
  server: Draft,
  { check, reach }: CheckTerms,
  cluster: Cluster,
  site: LineSite,
): Transport | undefined {
  const usual = finishTransport(server, cluster).transport ?? cluster.transport ?? {};
  const alike = check.host === undefined && check.port === undefined;
  const secure = server.tlsTerms?.ssl === true;
  // The check of a server that is added at runtime has only the TLS and PROXY that it asks for.
  const inherits = alike && site.whole.proxies !== undefined;
  if (inherits && !secure && !usual.socks4 && Object.keys(reach).length === 0) return undefined;
  const ownHeader = usual.proxyHeader ?? { version: 1 };
  return {
    source: usual.source,
    lastSourcePort: usual.lastSourcePort,
    socket: usual.socket,
    protocol: reach.protocol ?? (alike ? usual.protocol : undefined),
    tls: (reach.ssl ?? (inherits && secure)) ? tlsOf(server, reach, site) : undefined,
    proxyHeader: reach.sendProxy ? ownHeader : inherits ? usual.proxyHeader : undefined,
    socks4: reach.viaSocks4 ? usual.socks4 : undefined,
  };
}

/** HAProxy refuses this only of an IP address. With a host name it starts, and every check fails. */
function reportNoPort(
  { address = '' }: Draft,
  checkHost: string | undefined,
  site: LineSite,
): void {
  const text = 'there is no port to check; give one in the address, or with "port"';
  if (checkHost !== undefined || parseAddress(address).family !== 'name') throw new Error(text);
  site.whole.notices.push(note(site.place, text));
}

function checkOf(server: Draft, terms: CheckTerms, cluster: Cluster, site: LineSite): Check {
  const { global } = site.whole;
  const { sections, jitter, maxFirstDelay } = global.checks ?? {};
  const section = sections?.get(terms.section ?? '');
  if (terms.section !== undefined && section === undefined)
    throw new Error(`there is no healthcheck "${terms.section}"`);
  const probe = section && probeOf(section, global);
  const { http, tcp } = probe ?? cluster.check ?? {};
  const asksForTls = (http ?? tcp)?.rules?.some((rule) => /^connect\b.* ssl( |$)/.test(rule));
  const { host, port = terms.addressPort, reusePool } = terms.check;
  const hasRulePort = (http ?? tcp)?.rules?.some((rule) =>
    /^connect\b.* (port |addr \S+:\d)/.test(rule),
  );
  if (port === undefined && !hasRulePort && terms.portless) reportNoPort(server, host, site);
  const hasOwnWay =
    (host ?? port ?? terms.poolName) !== undefined || Object.keys(terms.reach).length > 0;
  return {
    ...terms.check,
    ...probe,
    port,
    likeHaproxy: true,
    reusePool: hasOwnWay ? undefined : reusePool,
    jitter,
    maxFirstDelay,
    observe: terms.observes ? terms.observe : undefined,
    transport: transportOf(server, terms, cluster, site),
    scriptTls: asksForTls ? tlsOf(server, terms.reach, site) : undefined,
  };
}

/** A server that is added at runtime has no proxies around it, and is looked at by the CLI. */
function checkTracked({ name = '', track = '' }: Server, { whole }: LineSite): void {
  if (whole.proxies === undefined) return;
  const full = track.includes('/') ? track : `${splitServerName(name)[0]}/${track}`;
  const { servers = [] } =
    whole.proxies.find((one) => one.kind !== 'frontend' && one.name === splitServerName(full)[0]) ??
    {};
  const tracked: Draft | undefined = servers.find(({ value }) => value.name === full)?.value;
  if (tracked === undefined) throw new Error(`there is no server "${full}" to track`);
  const { check, agent } = tracked.checkTerms ?? {};
  if (!(check?.enabled || agent?.enabled || tracked.track))
    throw new Error(`"${full}" has neither a check nor an agent, so it cannot be tracked`);
}

/** Turns what the options have gathered into the server's check and agent. Call it before `finishTls`. */
export function finishChecks(draft: Server, cluster: Cluster, site: LineSite): Server {
  const { checkTerms: terms, ...server } = draft as Draft;
  try {
    if (server.track !== undefined) checkTracked(server, site);
    if (terms === undefined) return server;
    const { check, agent } = terms;
    const { endStreamsOnDown, endBackupStreamsOnUp, rise } = check;
    if (check.enabled) server.check = checkOf(server, terms, cluster, site);
    else if (endStreamsOnDown || endBackupStreamsOnUp || rise)
      server.check = { enabled: false, endStreamsOnDown, endBackupStreamsOnUp, rise };
    if (server.track !== undefined && check.initial !== undefined)
      throw new Error('"init-state" cannot be given together with "track"');
    const port = agent.port ?? check.port;
    if (agent.enabled && port === undefined) throw new Error('"agent-check" needs "agent-port"');
    if (agent.enabled)
      server.agent = { ...agent, host: agent.host ?? check.host, port, overrules: true };
  } catch (error) {
    site.whole.problems.push(`${site.place}  ${messageOf(error)}`);
  }
  return server;
}
