// The global keywords that change something in every proxy.
import type { DnsFamily } from '../../../model/generated/types.js';
import type { Words } from '../../../rules/keyword.js';
import { parseBounded } from '../../../rules/sample.js';
import type { Global } from '../gathered/global.js';
import type { Keywords, LineSite, Proxy, Whole } from '../proxy.js';
import { oneOf } from '../values.js';
import type { Feature } from './feature.js';

interface Gathered {
  /** The place of the line that asks for it. */
  rejectsPrivilegedPortsAt?: string;
  onlyFamily?: DnsFamily;
  cookieLength?: number;
  noQuic?: boolean;
}

const COOKIE_LENGTH = 63;
const REJECT_PRIVILEGED = 'reject if { src_port lt 1024 }';

function gathered({ features }: Global): Gathered {
  return (features.everyProxy ??= {}) as Gathered;
}

function keyword(read: (words: Words, place: string) => Gathered): Keywords<LineSite>[string] {
  return (words, { whole, place }) => Object.assign(gathered(whole.global), read(words, place));
}

const isOn = (words: Words): boolean => oneOf(words, ['on', 'off']) === 'on';

/** Undefined if answers of both families are taken. */
function takeOnlyFamily(words: Words): DnsFamily | undefined {
  const families = new Set(words.take('the families').split(','));
  for (const family of families)
    if (!['ipv4', 'ipv6', 'auto'].includes(family))
      throw new Error(`"${family}" is not a family; there is ipv4, ipv6, auto`);
  if (families.size > 1 || families.has('auto')) return undefined;
  return families.has('ipv4') ? 'ipv4' : 'ipv6';
}

/** The rule goes before all others, of which those of the defaults come first. */
function rejectPrivilegedPorts({ kind, defaults, rules }: Proxy, place: string): void {
  if (kind === 'backend') return;
  const list = defaults?.rules.tcpRequestConnection ?? (rules.tcpRequestConnection ??= []);
  if (list[0]?.value !== REJECT_PRIVILEGED) list.unshift({ value: REJECT_PRIVILEGED, place });
}

function shortenCookies({ settings, place }: Proxy, most: number, { notices }: Whole): void {
  for (const capture of settings.listener.captures ?? []) {
    if (capture.cookie === undefined || (capture.length ?? 0) <= most) continue;
    capture.length = most;
    notices.push(`${place}  tune.http.cookielen cuts the captured cookie to ${most} bytes`);
  }
}

export const everyProxy: Feature = {
  globalKeywords: {
    'dns-accept-family': keyword((words) => ({ onlyFamily: takeOnlyFamily(words) })),
    'harden.reject-privileged-ports.tcp': keyword((words, place) => ({
      rejectsPrivilegedPortsAt: isOn(words) ? place : undefined,
    })),
    'tune.http.cookielen': keyword((words) => ({
      cookieLength: parseBounded(words.take('the length'), 1, 16_384),
    })),
    'tune.quic.listen': keyword((words) => ({ noQuic: !isOn(words) })),
  },
  finish(proxy, whole) {
    const { rejectsPrivilegedPortsAt, onlyFamily, cookieLength, noQuic } = gathered(whole.global);
    if (rejectsPrivilegedPortsAt !== undefined)
      rejectPrivilegedPorts(proxy, rejectsPrivilegedPortsAt);
    for (const { value } of proxy.servers)
      if (value.dns !== undefined && onlyFamily !== undefined) value.dns.family = onlyFamily;
    shortenCookies(proxy, cookieLength ?? COOKIE_LENGTH, whole);
    if (noQuic) {
      const others = proxy.binds.filter(({ value }) => value.protocol !== 'http3');
      proxy.binds.splice(0, Infinity, ...others);
    }
  },
};
