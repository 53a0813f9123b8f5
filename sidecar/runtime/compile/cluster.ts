// Turns Cluster and Server resources into the settings that upstream/ works with.
import { loadPart } from '../../base/load.js';
import { MAX_HEADERS } from '../../http/h1/head-parser.js';
import { RESPONSE_LIMITS, type HeadLimits } from '../../http/mux.js';
import type { Cluster } from '../../model/generated/types.js';
import { NO_LABELS } from '../../model/labels.js';
import {
  FieldError,
  splitServerName,
  within,
  type Need,
  type ResourceOf,
} from '../../model/resource.js';
import { parseAddress, type Address, type Endpoint } from '../../net/address.js';
import type { ClusterSettings } from '../../upstream/cluster.js';
import type { ServerSettings } from '../../upstream/server.js';
import type { Checking } from '../../upstream/checks/settings.js';
import {
  checkName,
  headerCase,
  headerName,
  inRange,
  optionalTimeout,
  required,
  timeout,
} from './fields.js';
import {
  checkSlowStart,
  compileBalance,
  compileBreaker,
  compileOutliers,
  compileQueue,
  NO_SERVER_LIMITS,
} from './balance.js';
import { compileFilters } from './filters.js';
import { compileProtocolFilters } from './protocols.js';
import { compileRetry, USUAL_RETRY } from './retry.js';
import type { Condition } from '../../rules/context.js';
import type { Filter } from '../../stream/filter.js';
import { RulesFilter } from '../../stream/rules-filter.js';
import { Language } from './rules.js';
import { compileHttp2, compilePool, compileTransport, USUAL_POOL } from './transport.js';
import { PLAIN } from '../../upstream/transport.js';

// What is not configured is shared, as there may be very many clusters and servers.
const NO_CHANGES = {};
const USUAL_QUEUE = compileQueue();
const USUAL_HTTP2 = compileHttp2();
const NO_NEEDS: readonly Need[] = [];
const NO_ADDRESSES: readonly Endpoint[] = [];
const NO_LOCALITY = { name: '', weight: 0 };
const MAX_OTHER_ADDRESSES = 8;
const CHECKING_FIELDS = ['check', 'agent', 'track', 'stateLog', 'emailAlert'];

function checkingOf(
  resource: ResourceOf<'cluster' | 'server'>,
  language: Language,
): Checking | null {
  if (!CHECKING_FIELDS.some((key) => Reflect.get(resource.spec, key))) return null;
  return loadPart(() => import('./checks.js')).compileChecking(resource, language);
}

function compileCookie(cookie: NonNullable<Cluster['cookie']>): Filter {
  const { CookieFilter } = loadPart(() => import('../../filters/persistence/cookie.js'));
  return within(['cookie'], () => new CookieFilter(cookie));
}

function responseLimitsOf({ asHaproxy }: Cluster): HeadLimits {
  if (asHaproxy === undefined) return RESPONSE_LIMITS;
  const { maxHeadBytes, maxHeaders } = { ...RESPONSE_LIMITS, ...asHaproxy };
  return {
    maxHeadBytes: inRange(['asHaproxy', 'maxHeadBytes'], maxHeadBytes, 1024, 1 << 20),
    maxHeaders: inRange(['asHaproxy', 'maxHeaders'], maxHeaders, 1, MAX_HEADERS),
    unfolds: true,
    asHaproxy,
  };
}

export function compileCluster(resource: ResourceOf<'cluster'>): ClusterSettings {
  const cluster = resource.spec;
  const { name, timeouts, retry } = cluster;
  checkName(['name'], name);
  checkSlowStart('serverLimits', cluster.serverLimits);
  const language = new Language(resource);
  const rules = language.ruleSets();
  const balance = compileBalance(cluster, language);
  const condition = (key: 'forcePersistence' | 'ignorePersistence'): Condition | null =>
    cluster[key] === undefined ? null : language.compiler.condition([key], cluster[key]);
  const forcesPersistence = condition('forcePersistence');
  const ignoresPersistence = condition('ignorePersistence');
  const cookies = cluster.cookie && compileCookie(cluster.cookie);
  const transport = cluster.transport ? compileTransport(cluster.transport, language) : PLAIN;
  const pool = cluster.pool
    ? { ...USUAL_POOL, ...compilePool(cluster.pool, language) }
    : USUAL_POOL;
  const own = compileFilters(cluster.filters, language);
  own.push(...compileProtocolFilters(cluster, transport.protocol, language));
  const checking = checkingOf(resource, language);
  const sticks = cluster.stick === undefined ? [] : language.compiler.stickRules();
  language.finish();
  const { serverNameHeader } = cluster;
  const filters = [
    ...(rules === null ? [] : [new RulesFilter(rules)]),
    ...own,
    ...(cookies ? [cookies] : []),
  ];
  return {
    id: cluster.id ?? 0,
    origin: cluster.origin ?? '',
    mode: cluster.mode,
    state: cluster.state ?? 'published',
    mayBeEmpty: cluster.mayBeEmpty === true,
    needs: language.needs,
    responseLimits: responseLimitsOf(cluster),
    headerCase: headerCase(cluster.headerCase, cluster.headerSpelling),
    serverNameHeader:
      serverNameHeader === undefined ? null : headerName(['serverNameHeader'], serverNameHeader),
    tarpitTimeout: timeout(['timeouts', 'tarpit'], timeouts?.tarpit, 5000),
    serverFinTimeout: optionalTimeout(['timeouts', 'serverFin'], timeouts?.serverFin),
    connectTimeout: timeout(['timeouts', 'connect'], timeouts?.connect, 5000),
    serverTimeout: timeout(['timeouts', 'server'], timeouts?.server, 60_000),
    tunnelTimeout: timeout(['timeouts', 'tunnel'], timeouts?.tunnel, 3_600_000),
    requestTimeout: timeout(['timeouts', 'request'], timeouts?.request, Infinity),
    halfCloseTimeout: optionalTimeout(['timeouts', 'halfClose'], timeouts?.halfClose),
    retry: retry === undefined ? USUAL_RETRY : compileRetry(retry),
    maxStreams: cluster.maxStreams ?? Infinity,
    breaker: cluster.breaker ? compileBreaker(cluster.breaker) : null,
    balance,
    queue: cluster.queue ? compileQueue(cluster.queue) : USUAL_QUEUE,
    serverLimits: cluster.serverLimits
      ? { ...NO_SERVER_LIMITS, ...cluster.serverLimits }
      : NO_SERVER_LIMITS,
    outliers: cluster.outliers === undefined ? null : compileOutliers(cluster.outliers),
    checking,
    forcesPersistence,
    ignoresPersistence,
    labels: cluster.labels ?? NO_LABELS,
    filters:
      sticks.length === 0
        ? filters
        : loadPart(() => import('../../filters/persistence/stick.js')).withStickiness(
            sticks,
            filters,
          ),
    rules,
    transport,
    pool,
    http2: cluster.http2 ? compileHttp2(cluster.http2) : USUAL_HTTP2,
  };
}

function withIpVersion(
  address: Address,
  { ipVersion, dns }: ResourceOf<'server'>['spec'],
): Address {
  if (ipVersion === undefined) return address;
  if (ipVersion !== 4 && ipVersion !== 6) throw new FieldError(['ipVersion'], 'must be 4 or 6');
  if (dns !== undefined) throw new FieldError(['ipVersion'], 'has no use with dns; set dns.family');
  return address.family === 'name' ? { ...address, ipVersion } : address;
}

function isIpEndpoint(address: Address): address is Endpoint {
  return (address.family === 'ipv4' || address.family === 'ipv6') && address.port !== 0;
}

function otherAddressesOf(
  { otherAddresses }: ResourceOf<'server'>['spec'],
  first: Address,
): readonly Endpoint[] {
  if (otherAddresses === undefined) return NO_ADDRESSES;
  if (otherAddresses.length > MAX_OTHER_ADDRESSES)
    throw new FieldError(['otherAddresses'], `can have at most ${MAX_OTHER_ADDRESSES}`);
  if (!isIpEndpoint(first))
    throw new FieldError(['otherAddresses'], 'needs an IP address and a port in address');
  return otherAddresses.map((text, index) => {
    const address = within(['otherAddresses', index], () => parseAddress(text));
    if (isIpEndpoint(address)) return address;
    throw new FieldError(['otherAddresses', index], 'must be an IP address and a port');
  });
}

export function compileServer(
  resource: ResourceOf<'server'> & { readonly initial?: { weight?: number } },
): ServerSettings {
  const server = resource.spec;
  const parts = splitServerName(required(['name'], server.name));
  if (parts.includes('')) throw new FieldError(['name'], 'must have the form "cluster/name"');
  for (const part of parts) checkName(['name'], part);
  const language = new Language({ ...resource, spec: { name: server.name } });
  checkSlowStart('limits', server.limits);
  const text = required(['address'], server.address);
  const { address, dns } =
    server.dns === undefined
      ? { address: within(['address'], () => parseAddress(text)), dns: null }
      : loadPart(() => import('../../upstream/dns/compile.js')).compileFollower(
          server,
          language.needs,
        );
  if (!/^[!#-+\--:<-[\]-{}]*$/.test(server.cookie ?? ''))
    throw new FieldError(['cookie'], 'has a character that a cookie of ours cannot');
  if (!/^[!-~]*$/.test(server.redirectPrefix ?? ''))
    throw new FieldError(['redirectPrefix'], 'must be the start of a URL, in printable ASCII');
  const transport = server.transport ? compileTransport(server.transport, language) : null;
  const pool = server.pool ? compilePool(server.pool, language) : NO_CHANGES;
  const checking = checkingOf(resource, language);
  language.finish();
  if (address.family === 'unix' && server.logTransport === 'datagram') {
    const { checkUnixDatagrams } = loadPart(() => import('../../filters/log/outputs.js'));
    within(['address'], checkUnixDatagrams);
  }
  return {
    id: server.id ?? 0,
    address: withIpVersion(address, server),
    otherAddresses: otherAddressesOf(server, address),
    dns,
    fixedAddress:
      address.family === 'unix' ||
      // An SRV record gives the port.
      (dns !== null && address.host.startsWith('_')) ||
      (address.port !== 0 && !['0.0.0.0', '::'].includes(address.host)),
    portOffset: inRange(['portOffset'], server.portOffset ?? 0, 0, 65_535),
    transport,
    pool,
    needs: language.needs.length > 0 ? language.needs : NO_NEEDS,
    weight: inRange(['weight'], server.weight ?? 1, 0, 65_535),
    initialWeight: (resource.initial ?? server).weight ?? 1,
    state: server.state ?? 'ready',
    backup: server.backup === true,
    priority: inRange(['priority'], server.priority ?? 0, 0, 127),
    zone: server.zone ?? '',
    locality: server.locality ? { ...NO_LOCALITY, ...server.locality } : NO_LOCALITY,
    reportedHealth: server.reportedHealth ?? 'healthy',
    hashKey: server.hashKey,
    labels: server.labels ?? NO_LABELS,
    cookie: server.cookie,
    redirectPrefix: server.redirectPrefix,
    nonStick: server.nonStick === true,
    limits: server.limits ?? null,
    logTransport: server.logTransport ?? 'newline',
    checking,
  };
}
