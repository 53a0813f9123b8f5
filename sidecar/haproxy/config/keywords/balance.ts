// The keywords on how a server is chosen, kept, limited and tried again.
import type {
  Balance,
  Cluster,
  Cookie,
  Hash,
  Retry,
  Server,
  ServerKey,
} from '../../../model/generated/types.js';
import { parseDuration } from '../../../model/duration.js';
import type { Words } from '../../../rules/keyword.js';
import { parseBounded } from '../../../rules/sample.js';
import { MAX_RETRIES } from '../../../upstream/retry.js';
import { onGlobal } from '../global/keyword.js';
import { textOf } from '../lines.js';
import {
  setting,
  switches,
  type Inherited,
  type Keywords,
  type LineSite,
  type Proxy,
  type ProxySite,
} from '../proxy.js';
import { oneOf, takeKeyword, takeOptions, takeTime, type LineOptions } from '../values.js';

const UNLIMITED_QUEUE = 1_000_000;
const MAX_DRAWS = 100;
const RETRY_CONDITIONS =
  `none conn-failure empty-response junk-response response-timeout 0rtt-rejected
  all-retryable-errors 401 403 404 408 421 425 429 500 501 502 503 504`.split(/\s+/);
const AFFINITIES = { always: undefined, maxconn: 'full', maxqueue: 'queue_full' } as const;

export function takeCount(words: Words): number {
  return parseBounded(words.take('the number'), 0, 2 ** 31 - 1);
}

function takePositive(words: Words): number {
  return parseBounded(words.take('the number'), 1, 2 ** 31 - 1);
}

function uriKey(words: Words): string {
  const uri = { whole: false, pathOnly: false, cuts: [] as string[] };
  takeOptions(words, {
    whole: () => (uri.whole = true),
    'path-only': () => (uri.pathOnly = true),
    len: () => uri.cuts.push(`bytes(0,${takePositive(words)})`),
    depth: () => uri.cuts.push(`field(1,/,${takePositive(words) + 1})`),
  });
  return [uri.pathOnly ? 'pathq' : 'url', ...(uri.whole ? [] : ['field(1,?)']), ...uri.cuts].join(
    ',',
  );
}

const KEYS: Record<string, (words: Words) => string[]> = {
  source: () => ['src'],
  uri: (words) => [uriKey(words)],
  url_param: (words) => {
    const name = words.take('the parameter');
    if (!words.accept('check_post')) return [`urlp(${name})`];
    // A wait may follow, which HAProxy reads and ignores.
    words.takeRest();
    return [`urlp(${name})`, `req.body_param(${name})`];
  },
  hdr: (words) => [
    `req.hdr(${words.take('the header name')},1)${words.accept('use_domain_only') ? ',field(-2,.)' : ''}`,
  ],
  'rdp-cookie': (words) => [`req.rdp_cookie(${words.takeRest()[0] ?? 'mstshash'})`],
  hash: (words) => [words.take('the expression')],
  'log-hash': (words) => [`log.line,${words.take('the converters')}`],
};
const METHODS: Record<string, Balance> = {
  roundrobin: 'roundrobin',
  'static-rr': 'static_rr',
  leastconn: 'leastconn',
  first: 'first',
  random: 'random',
  sticky: 'sticky',
};

function takeBalance({ balancing }: Inherited, words: Words): void {
  words.splitArgument();
  const [name] =
    words.rest().length === 0 ? ['roundrobin'] : takeKeyword({ ...METHODS, ...KEYS }, words);
  balancing.method = METHODS[name] ?? 'hash';
  balancing.keys = KEYS[name]?.(words).map(textOf);
  // HAProxy ignores any further words.
  const [draws] = words.takeRest();
  balancing.draws =
    name === 'random' && draws ? Math.min(parseBounded(draws, 1, 2 ** 31), MAX_DRAWS) : undefined;
}

/** Each function is a converter that gives an integer, and an integer is its own hash. */
function takeHashType({ balancing }: Inherited, words: Words): void {
  balancing.consistent = oneOf(words, ['map-based', 'consistent']) === 'consistent';
  const name =
    words.rest().length === 0 ? null : oneOf(words, ['sdbm', 'djb2', 'wt6', 'crc32', 'none']);
  balancing.avalanche = words.accept('avalanche') || (name === null && balancing.consistent);
  balancing.hashFunction = name === 'none' ? 'add(0)' : (name ?? undefined);
}

/** A number with no unit is in seconds, and the time may be far longer than a timeout. */
function takeAge(words: Words): number {
  const text = words.take('the time');
  return parseDuration(/^\d+$/.test(text) ? `${text}s` : text);
}

function takeCookie({ cluster, balancing }: Inherited, words: Words): void {
  const cookie: Cookie = { name: words.take("the cookie's name"), likeHaproxy: true };
  const modes = new Set<Cookie['mode']>();
  const domains: string[] = [];
  const flags = { HttpOnly: false, Secure: false };
  const others: string[] = [];
  const ages: Cookie = {};
  balancing.dynamicCookie = false;
  takeOptions(words, {
    insert: () => modes.add('insert'),
    prefix: () => modes.add('prefix'),
    rewrite: () => modes.add('rewrite'),
    indirect: () => (cookie.indirect = true),
    nocache: () => (cookie.noCache = true),
    postonly: () => (cookie.postOnly = true),
    preserve: () => (cookie.preserve = true),
    httponly: () => (flags.HttpOnly = true),
    secure: () => (flags.Secure = true),
    domain: () => domains.push(`domain=${words.take('the domain')}`),
    attr: () => others.push(words.take('the attribute')),
    maxidle: () => (ages.maxIdle = takeAge(words)),
    maxlife: () => (ages.maxLife = takeAge(words)),
    dynamic: () => (balancing.dynamicCookie = true),
  });
  const [mode = 'passive', second] = modes;
  if (second !== undefined) throw new Error('give only one of insert, prefix and rewrite');
  if (cookie.preserve && mode !== 'insert' && !cookie.indirect)
    throw new Error('"preserve" needs "insert" or "indirect"');
  const named = Object.entries(flags).flatMap(([name, isSet]) => (isSet ? name : []));
  const attributes = [...domains, ...named, ...others];
  cluster.cookie = { ...cookie, ...(mode === 'insert' && ages), mode, attributes };
}

function takeRetryConditions(words: Words): string[] {
  const on = [oneOf(words, RETRY_CONDITIONS)];
  while (words.rest().length > 0) on.push(oneOf(words, RETRY_CONDITIONS));
  if (on.length > 1 && on.includes('none')) throw new Error('"none" must stand alone');
  return on;
}

function takeBalanceFactor(words: Words): number {
  const factor = takeCount(words);
  if (factor > 0 && factor <= 100) throw new Error('the factor must be 0, or above 100');
  return factor;
}

/** A number below zero sets no limit. */
function takeLimit(words: Words, none: number): number {
  const limit = parseBounded(words.take('the number'), -(2 ** 31), 2 ** 31 - 1);
  return limit < 0 ? none : limit;
}

/** With `minconn` alone, or above `maxconn`, that is the limit. */
export function settleLimits({ limits }: Server): void {
  if (!limits?.minStreams || limits.minStreams < (limits.maxStreams ?? 0)) return;
  limits.maxStreams = limits.minStreams;
  delete limits.minStreams;
}

const limitsOf = (server: Server): NonNullable<Server['limits']> => (server.limits ??= {});
const SERVER_KEYS: Record<string, ServerKey> = {
  id: 'id',
  id32: 'id',
  guid: 'name',
  addr: 'address',
  'addr-port': 'address_port',
};

/** HAProxy gives each server its own way to be placed on the ring; here a cluster's must agree. */
export type BalancedServer = Server & { hashKey?: ServerKey };

export const SERVER_BALANCE_OPTIONS: LineOptions<BalancedServer, LineSite> = {
  maxconn: (words, server) => (limitsOf(server).maxStreams = takeLimit(words, 0)),
  'strict-maxconn': (_, server) => (limitsOf(server).strict = true),
  minconn: (words, server) => (limitsOf(server).minStreams = takeCount(words)),
  maxqueue: (words, server) => (limitsOf(server).maxQueue = takeCount(words)),
  slowstart: (words, server) => (limitsOf(server).slowStart = takeTime(words)),
  cookie: (words, server) => (server.cookie = words.take('the value')),
  'hash-key': (words, server) => (server.hashKey = takeKeyword(SERVER_KEYS, words)[1]),
};

export const balanceKeywords: Keywords<ProxySite> = {
  ...switches(['allbackups', 'persist', 'prefer-last-server']),
  balance: setting(takeBalance, 'backend'),
  'hash-type': setting(takeHashType, 'backend'),
  'hash-balance-factor': setting(
    ({ balancing }, words) => (balancing.boundedLoad = takeBalanceFactor(words)),
    'backend',
  ),
  'hash-preserve-affinity': setting(
    ({ balancing }, words) => (balancing.passOver = takeKeyword(AFFINITIES, words)[1]),
    'backend',
  ),
  'max-keep-alive-queue': setting(
    ({ cluster }, words) =>
      ((cluster.queue ??= {}).maxForLastServer = takeLimit(words, UNLIMITED_QUEUE)),
    'backend',
  ),
  // It bounds the idle connections of one client, which close with that client's own.
  'max-session-srv-conns': null,
  cookie: setting(takeCookie, 'backend'),
  'dynamic-cookie-key': setting(
    ({ balancing }, words) => (balancing.cookieKey = textOf(words.take('the key'))),
    'backend',
  ),
  retries: setting(
    ({ cluster }, words) =>
      ((cluster.retry ??= {}).retries = Math.min(takeCount(words), MAX_RETRIES)),
    'backend',
  ),
  'retry-on': setting(
    ({ cluster }, words) =>
      Object.assign((cluster.retry ??= {}), {
        on: takeRetryConditions(words),
        nonIdempotent: true,
      }),
    'backend',
  ),
  'option redispatch': setting(
    ({ balancing }, words) =>
      (balancing.redispatch =
        words.rest().length === 0 ? -1 : parseBounded(words.take(''), -(2 ** 31), 2 ** 31 - 1)),
    'backend',
  ),
  'no option redispatch': setting(({ balancing }) => (balancing.redispatch = 0), 'backend'),
  'default option redispatch': setting(({ balancing }) => delete balancing.redispatch, 'backend'),
  fullconn: setting(
    ({ cluster }, words) => ((cluster.queue ??= {}).fullLoad = takeCount(words)),
    'backend',
  ),
  maxconn: setting(
    ({ listener }, words) => (listener.maxConnections = takeCount(words)),
    'frontend',
  ),
  'rate-limit sessions': setting(
    ({ listener }, words) => (listener.maxConnectionRate = takeCount(words)),
    'frontend',
  ),
};

export const limitKeywords: Keywords<LineSite> = {
  maxconn: onGlobal((words, { settings }) => (settings.maxConnections = takeCount(words))),
  ...Object.fromEntries(
    ['maxconnrate', 'maxsessrate'].map((name) => [
      name,
      onGlobal(
        (words, { settings }) =>
          (settings.maxConnectionRate = Math.min(
            takeCount(words) || Infinity,
            settings.maxConnectionRate ?? 2 ** 31,
          )),
      ),
    ]),
  ),
};

function hashOf({ settings: { balancing }, servers, place }: Proxy): Hash {
  const { keys = [], consistent, hashFunction, boundedLoad, avalanche, passOver } = balancing;
  const serverKeys = new Set(servers.map(({ value }) => (value as BalancedServer).hashKey ?? 'id'));
  if (serverKeys.size > 1) throw new Error(`${place}  all its servers must have one hash-key`);
  // An address is hashed by its words, and any other sample by its bytes.
  const hashed = (key: string): string =>
    key === 'src' ? key : `${key},${hashFunction ?? 'sdbm'}`;
  return {
    keys: keys.map(hashed),
    mapBased: !consistent,
    avalanche,
    passOver: consistent ? passOver : undefined,
    boundedLoad: consistent ? boundedLoad : undefined,
    serverKey: consistent ? ([...serverKeys][0] ?? 'id') : 'id',
  };
}

function retryOf({ cluster: { retry }, balancing, options, times }: Inherited): Retry {
  const { retries = 3 } = retry ?? {};
  const { redispatch = 0 } = balancing;
  return {
    on: ['conn-failure'],
    ...retry,
    retries,
    redispatch: redispatch < 0 ? Math.max(1, retries + 1 + redispatch) : redispatch,
    // Unlike `force-persist`, `option persist` gives way to a redispatch.
    pinForced: !options.persist,
    noReplay: true,
    backoff: 0,
    reconnectDelay: Math.min(times.connect || Infinity, 1000),
  };
}

/** `users` are the frontends that can send to it. */
export function balancingOf(proxy: Proxy, users: readonly Proxy[]): Cluster {
  const { settings, servers } = proxy;
  const { balancing, cluster, options, log, mode } = settings;
  const { method = log.isBackend ? 'roundrobin' : 'random' } = balancing;
  const elastic = servers.some(({ value }) => value.limits?.minStreams);
  const offered = users.reduce(
    (sum, user) => sum + (user.settings.listener.maxConnections ?? 0),
    0,
  );
  return {
    balance: method,
    haproxyOrder: true,
    draws: balancing.draws,
    hash: method === 'hash' ? hashOf(proxy) : undefined,
    preferLastServer: options['prefer-last-server'],
    spillover: options.allbackups ? { allBackups: true } : undefined,
    cookie:
      mode === 'http' && cluster.cookie
        ? {
            ...cluster.cookie,
            dynamicKey: balancing.dynamicCookie ? balancing.cookieKey : undefined,
          }
        : undefined,
    queue: {
      maxLength: UNLIMITED_QUEUE,
      timeout: settings.times.queue,
      maxForLastServer: cluster.queue?.maxForLastServer,
      fullLoad: cluster.queue?.fullLoad ?? (elastic ? Math.ceil(offered / 10) : undefined),
    },
    retry: retryOf(settings),
  };
}
