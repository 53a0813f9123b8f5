// haproxy.cfg's keywords for how HTTP is spoken on the wire.
import type { HaproxyHttp } from '../../../model/generated/types.js';
import { parseBounded } from '../../../rules/sample.js';
import {
  setting,
  switches,
  type Keywords,
  type LineSite,
  type Proxy,
  type Whole,
} from '../proxy.js';
import type { Feature } from './feature.js';

const CONNECTION_MODES = ['http-keep-alive', 'http-server-close', 'httpclose'];

type Side = 'fe' | 'be';

function globalManner({ global }: Whole, side: Side = 'fe'): HaproxyHttp {
  const sides = (global.features.messaging ??= { fe: {}, be: {} }) as Record<Side, HaproxyHttp>;
  return sides[side];
}

/** Zero is no limit. */
function globalLimit(
  side: Side,
  field: 'maxViolations' | 'maxHttp2Streams',
): Keywords<LineSite>[string] {
  return (words, { whole }) => {
    globalManner(whole, side)[field] =
      parseBounded(words.take('the number'), 0, 2 ** 31) || undefined;
  };
}

function globalSwitch(field: keyof HaproxyHttp, on = true): Keywords<LineSite>[string] {
  return (_, { whole }) => Object.assign(globalManner(whole), { [field]: on || undefined });
}

/** Each replaces the one before it. */
const modeKeywords = CONNECTION_MODES.flatMap((name) => [
  [
    `option ${name}`,
    setting(({ options }) => {
      for (const mode of CONNECTION_MODES) options[mode] = mode === name;
    }),
  ],
  [`no option ${name}`, setting(({ options }) => (options[name] = false))],
]);

export function acceptsViolations(
  { settings: { options } }: Proxy,
  kind: string,
): true | undefined {
  const accepts =
    options[`accept-unsafe-violations-in-http-${kind}`] ?? options[`accept-invalid-http-${kind}`];
  return accepts || undefined;
}

export function clientManner(proxy: Proxy, whole: Whole): HaproxyHttp {
  const { options, times } = proxy.settings;
  return {
    ...globalManner(whole),
    acceptViolations: acceptsViolations(proxy, 'request'),
    close: options.httpclose || undefined,
    closeServers: options['http-server-close'] || undefined,
    ignoreProbes: options['http-ignore-probes'] || undefined,
    proxyAuthentication: options['http-use-proxy-header'] || undefined,
    independentStreams: options['independent-streams'] || undefined,
    // `timeout client` then stands in, and is one of silence.
    renewRequestTimeout: times['http-request'] === undefined || undefined,
  };
}

export function serverManner(proxy: Proxy, whole: Whole): HaproxyHttp {
  const { options, times, mode } = proxy.settings;
  const inAnyMode = {
    noTunnelTimeout: times.tunnel === undefined || undefined,
    independentStreams: options['independent-streams'] || undefined,
  };
  if (mode !== 'http') return inAnyMode;
  return {
    ...inAnyMode,
    ...globalManner(whole, 'be'),
    acceptViolations: acceptsViolations(proxy, 'response'),
    close: options.httpclose || options['http-server-close'] || undefined,
    keepAfterTwoFramings: globalManner(whole).keepAfterTwoFramings,
    maxHeadBytes: headLimitOf(whole),
    maxHeaders: whole.global.maxHeaders ?? 101,
  };
}

const LEAST_HEAD_LIMIT = 1024;

/** A head must leave room in the buffer for what rules add to it, which is at most half. */
export function headLimitOf({ global }: Whole): number {
  const { bufferSize = 16_384, rewriteReserve = 1024 } = global;
  const reserve = Math.min(rewriteReserve, Math.floor(bufferSize / 2));
  return Math.max(bufferSize - reserve, LEAST_HEAD_LIMIT);
}

function switchesMode({ rules, defaults }: Proxy): boolean {
  return [rules, defaults?.rules].some((one) =>
    one?.tcpRequestContent?.some(({ value }) => value.startsWith('switch-mode')),
  );
}

function namesHttpBackend({ kind, settings, switches: uses }: Proxy, { proxies }: Whole): boolean {
  if (kind !== 'frontend' && kind !== 'listen') return false;
  const names = [settings.defaultBackend?.value, ...uses.map(({ value }) => value.backend)];
  return proxies.some(
    (one) => one.kind !== 'frontend' && one.settings.mode === 'http' && names.includes(one.name),
  );
}

/** A TCP proxy does too once it has switched a connection to HTTP, and its HTTP keywords then hold. */
export function speaksHttp({ settings }: Proxy): boolean {
  return settings.mode === 'http' || settings.features.upgrades === true;
}

export const messaging: Feature = {
  proxyKeywords: {
    ...Object.fromEntries(modeKeywords),
    ...switches([
      'accept-unsafe-violations-in-http-request',
      'accept-unsafe-violations-in-http-response',
      'accept-invalid-http-request',
      'accept-invalid-http-response',
      'http-ignore-probes',
      'http-use-proxy-header',
      'independent-streams',
    ]),
  },
  globalKeywords: {
    'h1-accept-payload-with-any-method': globalSwitch('payloadWithAnyMethod'),
    'h1-do-not-close-on-insecure-transfer-encoding': globalSwitch('keepAfterTwoFramings'),
    'tune.h1.fe.glitches-threshold': globalLimit('fe', 'maxViolations'),
    'tune.h1.be.glitches-threshold': globalLimit('be', 'maxViolations'),
    'tune.h2.fe.max-total-streams': globalLimit('fe', 'maxHttp2Streams'),
    'h2-workaround-bogus-websocket-clients': globalSwitch('hideWebsockets'),
    'no h2-workaround-bogus-websocket-clients': globalSwitch('hideWebsockets', false),
  },
  finish(proxy, whole) {
    if (proxy.settings.mode === 'http') return;
    proxy.settings.features.upgrades = switchesMode(proxy) || namesHttpBackend(proxy, whole);
  },
};
