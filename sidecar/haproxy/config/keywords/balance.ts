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
import type { Words } from '../../../rules/keyword.js';
import { parseBounded } from '../../../rules/sample.js';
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

export function takeCount(words: Words): number {
  return parseBounded(words.take('the number'), 0, 2 ** 31 - 1);
}

function uriKey(words: Words): string {
  const uri = { whole: false, pathOnly: false, cuts: [] as string[] };
  takeOptions(words, {
    whole: () => (uri.whole = true),
    'path-only': () => (uri.pathOnly = true),
    len: () => uri.cuts.push(`bytes(0,${takeCount(words)})`),
    depth: () => uri.cuts.push(`field(1,/,${takeCount(words) + 1})`),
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
    return words.accept('check_post')
      ? [`urlp(${name})`, `req.body_param(${name})`]
      : [`urlp(${name})`];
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
  const [name] = takeKeyword({ ...METHODS, ...KEYS }, words);
  balancing.method = METHODS[name] ?? 'hash';
  balancing.keys = KEYS[name]?.(words).map(textOf);
  balancing.draws = name === 'random' && words.rest().length > 0 ? takeCount(words) : undefined;
}

/** Each function is a converter that gives an integer, and an integer is its own hash. */
function takeHashType({ balancing }: Inherited, words: Words): void {
  balancing.consistent = oneOf(words, ['map-based', 'consistent']) === 'consistent';
  const name =
    words.rest().length === 0 ? null : oneOf(words, ['sdbm', 'djb2', 'wt6', 'crc32', 'none']);
  const avalanche = words.accept('avalanche') && name !== 'none';
  balancing.hashFunction =
    name === null ? undefined : name === 'none' ? 'add(0)' : `${name}${avalanche ? '(1)' : ''}`;
}

function takeCookie({ cluster, balancing }: Inherited, words: Words): void {
  const cookie: Cookie = (cluster.cookie = {
    name: words.take("the cookie's name"),
    mode: 'passive',
  });
  balancing.dynamicCookie = false;
  const attribute = (text: string): unknown => (cookie.attributes ??= []).push(text);
  const seconds = (): number => (/^\d+$/.test(words.rest()[0] ?? '') ? 1000 : 1) * takeTime(words);
  takeOptions(words, {
    ...Object.fromEntries(
      (['insert', 'prefix', 'rewrite'] as const).map((mode) => [mode, () => (cookie.mode = mode)]),
    ),
    indirect: () => (cookie.indirect = true),
    nocache: () => (cookie.noCache = true),
    postonly: () => (cookie.postOnly = true),
    preserve: () => (cookie.preserve = true),
    httponly: () => attribute('HttpOnly'),
    secure: () => attribute('Secure'),
    domain: () => attribute(`domain=${words.take('the domain')}`),
    attr: () => attribute(words.take('the attribute')),
    maxidle: () => (cookie.maxIdle = seconds()),
    maxlife: () => (cookie.maxLife = seconds()),
    dynamic: () => (balancing.dynamicCookie = true),
  });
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
  maxconn: (words, server) => (limitsOf(server).maxStreams = takeCount(words)),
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
    ({ balancing }, words) => (balancing.boundedLoad = takeCount(words)),
    'backend',
  ),
  cookie: setting(takeCookie, 'backend'),
  'dynamic-cookie-key': setting(
    ({ balancing }, words) => (balancing.cookieKey = textOf(words.take('the key'))),
    'backend',
  ),
  retries: setting(
    ({ cluster }, words) =>
      ((cluster.retry ??= {}).retries = parseBounded(words.take('the number'), 0, 100)),
    'backend',
  ),
  'retry-on': setting(
    ({ cluster }, words) =>
      Object.assign((cluster.retry ??= {}), {
        on: [words.take('a condition'), ...words.takeRest()],
        nonIdempotent: true,
      }),
    'backend',
  ),
  'option redispatch': setting(
    ({ balancing }, words) =>
      (balancing.redispatch =
        words.rest().length === 0 ? -1 : parseBounded(words.take(''), -100, 100)),
    'backend',
  ),
  'no option redispatch': setting(({ balancing }) => (balancing.redispatch = 0), 'backend'),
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
  const { keys = [], consistent, hashFunction, boundedLoad } = balancing;
  const serverKeys = new Set(servers.map(({ value }) => (value as BalancedServer).hashKey ?? 'id'));
  if (serverKeys.size > 1) throw new Error(`${place}  all its servers must have one hash-key`);
  // An address is hashed by its words, and any other sample by its bytes.
  const hashed = (key: string): string =>
    key === 'src' ? key : `${key},${hashFunction ?? 'sdbm'}`;
  return {
    keys: keys.map(hashed),
    mapBased: !consistent,
    boundedLoad: consistent ? boundedLoad : undefined,
    serverKey: consistent ? ([...serverKeys][0] ?? 'id') : 'id',
  };
}

function retryOf({ cluster: { retry }, balancing: { redispatch = 0 }, times }: Inherited): Retry {
  const { retries = 3 } = retry ?? {};
  const stay =
    redispatch === 0
      ? retries
      : Math.max(0, redispatch > 0 ? redispatch - 1 : retries + redispatch);
  return {
    on: ['conn-failure'],
    ...retry,
    retries,
    stay,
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
      fullLoad: cluster.queue?.fullLoad ?? (elastic ? Math.ceil(offered / 10) : undefined),
    },
    retry: retryOf(settings),
  };
}
