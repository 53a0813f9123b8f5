// The options and keywords on how connections are made and kept, other than TLS.
import type {
  Bind,
  Cluster,
  Http2,
  Pool,
  Protocol,
  ProxyHeader,
  Server,
  SocketSettings,
  Transport,
} from '../../../model/generated/types.js';
import type { Words } from '../../../rules/keyword.js';
import { parseBounded, parseSize } from '../../../rules/sample.js';
import { ADDED_FEATURES } from '../../added.js';
import { onGlobal } from '../global/keyword.js';
import { textOf } from '../lines.js';
import {
  setting,
  switches,
  type Inherited,
  type Keywords,
  type LineSite,
  type ProxySite,
} from '../proxy.js';
import {
  addressesOf,
  oneOf,
  takeLineOptions,
  takeOptions,
  takeTime,
  type LineOptions,
} from '../values.js';

const UNLIMITED_POOL = 1_000_000;
/** Linux's own time before the first probe. */
const USUAL_KEEPALIVE = 7_200_000;

export function transportOf(target: Server | Cluster): Transport {
  return (target.transport ??= {});
}

function poolOf(target: Server | Cluster): Pool {
  return (target.pool ??= {});
}

function takeProtocol(words: Words): Protocol {
  return oneOf(words, ['h1', 'h2']) === 'h2' ? 'http2' : 'http1';
}

function takeServerProtocol(words: Words): Protocol {
  const added = ADDED_FEATURES.flatMap((load) => Object.entries(load().serverProtocols ?? {}));
  for (const [word, protocol] of added) if (words.accept(word)) return protocol;
  return takeProtocol(words);
}

/** Undefined for -1, which sets no limit. */
function takeLimit(words: Words): number | undefined {
  const limit = parseBounded(words.take('the number'), -1, 2 ** 31 - 1);
  return limit < 0 ? undefined : limit;
}

function socketOptions<T>(socketOf: (target: T) => SocketSettings): LineOptions<T, LineSite> {
  return {
    'tcp-ut': (words, target) => (socketOf(target).userTimeout = takeTime(words)),
    cc: (words, target) => (socketOf(target).congestion = words.take('the algorithm')),
    'tcp-md5sig': (words, target) =>
      (socketOf(target).md5Password = textOf(words.take('the password'))),
  };
}

export const BIND_TRANSPORT_OPTIONS: LineOptions<Bind, LineSite> = {
  ...socketOptions<Bind>((bind) => (bind.socket ??= {})),
  'accept-proxy': (_, bind) => (bind.acceptProxy = true),
  proto: (words, bind) => (bind.protocol = takeProtocol(words)),
  mss: (words, bind) =>
    ((bind.socket ??= {}).maxSegment = parseBounded(words.take('the size'), 88, 65_535)),
  interface: (words, bind) => ((bind.socket ??= {}).interface = words.take('the interface')),
  transparent: (_, bind) => ((bind.socket ??= {}).transparent = true),
  tfo: 0,
};

function foreignSourceOf(from: string): string | undefined {
  if (from === 'client') return '[%[src]]:%[src_port]';
  if (from === 'clientip') return '%[src]';
  // The occurrence 0 turns it off.
  if (from.startsWith('hdr_ip(')) return /,0\)$/.test(from) ? undefined : `%[req.${from}]`;
  return from;
}

function takeSource(words: Words, target: Server | Cluster): void {
  const text = words.take('the address');
  const transport = transportOf(target);
  const [, first = text, lastPort] = /^(.*:\d+)-(\d+)$/.exec(text) ?? [];
  [transport.source] = addressesOf(/:\d*$/.test(first) ? first.replace(/:$/, ':0') : `${first}:0`);
  transport.lastSourcePort = lastPort === undefined ? undefined : parseBounded(lastPort, 1, 65_535);
  for (;;) {
    if (words.accept('interface'))
      (transport.socket ??= {}).interface = words.take('the interface');
    else if (words.accept('usesrc'))
      transport.foreignSource = foreignSourceOf(words.take('the address'));
    else return;
  }
}

function headerOf(server: Server): ProxyHeader {
  return (transportOf(server).proxyHeader ??= { version: 0 });
}

function include(server: Server, parts: readonly string[]): void {
  const header = headerOf(server);
  header.include = [...new Set([...(header.include ?? []), ...parts])];
}

const SENDERS: Record<string, [version: number, ...parts: string[]]> = {
  'send-proxy': [1],
  'send-proxy-v2': [2],
  'send-proxy-v2-ssl': [2, 'ssl'],
  'send-proxy-v2-ssl-cn': [2, 'ssl', 'cert-cn'],
};

export const SERVER_TRANSPORT_OPTIONS: LineOptions<Server, LineSite> = {
  ...socketOptions<Server>((server) => (transportOf(server).socket ??= {})),
  ...Object.fromEntries(
    Object.entries(SENDERS).flatMap(([name, [version, ...parts]]) => [
      [
        name,
        (_: Words, server: Server) => {
          headerOf(server).version = version;
          include(server, parts);
        },
      ],
      [`no-${name}`, (_: Words, server: Server) => (headerOf(server).version = 0)],
    ]),
  ),
  'proxy-v2-options': (words, server) => include(server, words.take('the options').split(',')),
  // HTTP/2's settings are a cluster's, so one server's holds for the others of its backend too.
  'idle-ping'(words, _, site) {
    const pingInterval = takeTime(words);
    if (!('proxy' in site)) return;
    ((site as ProxySite).proxy.settings.cluster.http2 ??= {}).pingInterval = pingInterval;
  },
  'set-proxy-v2-tlv-fmt': (words, server) => {
    const type = parseBounded(String(Number(words.take('the type'))), 0, 255);
    (headerOf(server).tlvs ??= []).push({ type, format: textOf(words.take('the format')) });
  },
  proto: (words, server) =>
    (transportOf(server).protocol = words.accept('none') ? undefined : takeServerProtocol(words)),
  ws: (words, server) =>
    (transportOf(server).upgradeProtocol = words.accept('auto') ? undefined : takeProtocol(words)),
  socks4: (words, server) =>
    ([transportOf(server).socks4] = addressesOf(words.take('the address'))),
  source: takeSource,
  'pool-max-conn': (words, server) =>
    (poolOf(server).maxIdle = Math.min(takeLimit(words) ?? Infinity, UNLIMITED_POOL)),
  'pool-purge-delay': (words, server) => {
    const delay = takeTime(words);
    Object.assign(poolOf(server), delay === 0 ? { maxIdle: 0 } : { idleTimeout: delay });
  },
  'max-reuse': (words, server) => (poolOf(server).maxReuse = takeLimit(words)),
  'pool-conn-name': (words, server) =>
    (poolOf(server).key = `%[${textOf(words.take('the expression'))}]`),
  'pool-low-conn': 1,
  tfo: 0,
  'no-tfo': 0,
};

/** A server's transport stands in place of its cluster's, so it takes in what that has. */
export function finishTransport(server: Server, cluster: Cluster): Server {
  if (server.transport === undefined) return server;
  const transport = { ...cluster.transport, ...server.transport };
  const socket = { ...cluster.transport?.socket, ...server.transport.socket };
  const version = transport.proxyHeader?.version;
  if (version !== 2) transport.proxyHeader = version === 1 ? { version } : undefined;
  if (Object.keys(socket).length > 0) transport.socket = socket;
  // The backend's options for TCP are for its other servers.
  if (transport.protocol === 'http3') transport.socket = server.transport.socket;
  if (transport.protocol === 'http2') transport.scheme = 'https';
  return { ...server, transport };
}

/** `side` is "cli" or "srv". */
export function socketSettingsOf({ options, times }: Inherited, side: string): SocketSettings {
  const closing = options.nolinger ? { noLinger: true } : {};
  if (!(options[`${side}tcpka`] ?? options.tcpka)) return closing;
  return {
    ...closing,
    keepaliveIdle: times[`${side}tcpka-idle`] ?? USUAL_KEEPALIVE,
    keepaliveInterval: times[`${side}tcpka-intvl`],
    keepaliveCount: times[`${side}tcpka-cnt`],
  };
}

/** A number with no unit is in seconds here. */
function keepaliveKeywords(side: string): Keywords<ProxySite> {
  const seconds = (words: Words): number =>
    (/^\d+$/.test(words.rest()[0] ?? '') ? 1000 : 1) * takeTime(words);
  return {
    [`${side}tcpka-idle`]: setting(
      ({ times }, words) => (times[`${side}tcpka-idle`] = seconds(words)),
    ),
    [`${side}tcpka-intvl`]: setting(
      ({ times }, words) => (times[`${side}tcpka-intvl`] = seconds(words)),
    ),
    [`${side}tcpka-cnt`]: setting(
      ({ times }, words) =>
        (times[`${side}tcpka-cnt`] = parseBounded(words.take('the count'), 1, 127)),
    ),
  };
}

export const transportKeywords: Keywords<ProxySite> = {
  ...switches(['tcpka', 'clitcpka', 'srvtcpka', 'transparent', 'nolinger']),
  ...keepaliveKeywords('cli'),
  ...keepaliveKeywords('srv'),
  transparent: setting(({ options }) => (options.transparent = true), 'backend'),
  'http-reuse': setting(
    ({ cluster }, words) =>
      (poolOf(cluster).reuse = oneOf(words, ['never', 'safe', 'aggressive', 'always'] as const)),
    'backend',
  ),
  source: setting(({ cluster }, words) => {
    takeSource(words, cluster);
    takeOptions(words, {});
  }, 'backend'),
};

function http2Tuning(
  name: string,
  key: keyof Http2,
  parse: (text: string) => number,
): Keywords<LineSite> {
  const forSides = (...sides: ('fe' | 'be')[]): Keywords<LineSite>[string] =>
    onGlobal((words, { http2 }) => {
      const value = parse(words.take('the number'));
      for (const side of sides)
        if (sides.length === 1 || http2[side][key] === undefined) http2[side][key] = value;
    });
  return {
    [`tune.h2.fe.${name}`]: forSides('fe'),
    [`tune.h2.be.${name}`]: forSides('be'),
    ...(key !== 'maxGlitches' && { [`tune.h2.${name}`]: forSides('fe', 'be') }),
  };
}

const parseStreams = (text: string): number => parseBounded(text, 0, 10_000);

export const http2Keywords: Keywords<LineSite> = {
  ...http2Tuning('max-concurrent-streams', 'maxStreams', parseStreams),
  'tune.h2.fe.max-concurrent-streams'(words, site) {
    site.whole.global.http2.fe.maxStreams = parseStreams(words.take('the number'));
    // These lower the limit by the length of HAProxy's run queue.
    takeLineOptions(words, { 'rq-load': 1, min: 1 }, null, site);
  },
  ...http2Tuning('initial-window-size', 'streamWindow', (text) =>
    Math.min(Math.max(parseSize(text), 65_535), 1 << 24),
  ),
  ...http2Tuning('glitches-threshold', 'maxGlitches', (text) => parseBounded(text, 0, 2 ** 31)),
  ...Object.fromEntries(
    ['header-table-size', 'max-frame-size', 'zero-copy-fwd-send', 'fe.rxbuf', 'be.rxbuf'].map(
      (name) => [`tune.h2.${name}`, null],
    ),
  ),
};
