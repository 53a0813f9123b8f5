// What is to be redirected: read from flags, and laid out as rules that either firewall can write.
import { Ip } from '../../net/ip.js';

export type Family = 'ipv4' | 'ipv6';

export interface Ports {
  readonly first: number;
  readonly last: number;
}

export interface Range {
  readonly family: Family;
  readonly text: string;
}

export interface Plan {
  readonly inboundPort: number;
  readonly outboundPort: number;
  readonly uid: number;
  readonly excludeInboundPorts: readonly Ports[];
  readonly excludeOutboundPorts: readonly Ports[];
  readonly excludeOutboundRanges: readonly Range[];
  /** Empty for every address. */
  readonly includeOutboundRanges: readonly Range[];
  readonly families: readonly Family[];
}

export type Match =
  | { readonly kind: 'all' }
  | { readonly kind: 'loopback' }
  | { readonly kind: 'uid'; readonly uid: number }
  | { readonly kind: 'ports'; readonly ports: Ports }
  | { readonly kind: 'range'; readonly range: Range };

/** The first that matches a new connection decides. With no `redirect` it is left alone. */
export type Rule = Match & { readonly redirect?: number };

const MAX_ITEMS = 1024;
/** The number after it means "nobody's" to the kernel. */
const MAX_UID = 2 ** 32 - 2;

function wholeNumber(text: string, least: number, most: number, what: string): number {
  if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text);
  throw new Error(`"${text}" is not ${what} from ${least} to ${most}`);
}

export function parsePort(text: string): number {
  return wholeNumber(text, 1, 65535, 'a port');
}

export function parseUid(text: string): number {
  return wholeNumber(text, 0, MAX_UID, "a user's number");
}

export function parsePorts(text: string): Ports {
  const [, from = text, to = from] = /^(\d+)-(\d+)$/.exec(text) ?? [];
  const [first, last] = [parsePort(from), parsePort(to)];
  if (first > last) throw new Error(`"${text}" runs backwards; write ${last}-${first}`);
  return { first, last };
}

export function parseRange(text: string): Range {
  const [, host = text, length] = /^(.*)\/(\d+)$/.exec(text) ?? [];
  const address = Ip.parse(host);
  const size = address?.bytes.length ?? 0;
  const bits = Number(length ?? 8 * size);
  if (address === undefined || bits > 8 * size)
    throw new Error(`"${text}" is not a range like 10.0.0.0/8 or fd00::/8`);
  const network = address.and(Ip.mask(bits, size)).toString();
  return { family: address.isV4 ? 'ipv4' : 'ipv6', text: `${network}/${bits}` };
}

export function parseList<T>(text: string, parse: (text: string) => T, earlier: T[] = []): T[] {
  const items = text.trim() === '' ? [] : text.split(',');
  if (earlier.length + items.length > MAX_ITEMS)
    throw new Error(`a list can have at most ${MAX_ITEMS} items`);
  return [...earlier, ...items.map((item) => parse(item.trim()))];
}

export function formatPorts({ first, last }: Ports, separator: string): string {
  return first === last ? `${first}` : `${first}${separator}${last}`;
}

const toPorts = (ports: Ports): Match => ({ kind: 'ports', ports });
const toRange = (range: Range): Match => ({ kind: 'range', range });

export function inboundRules(plan: Plan): Rule[] {
  return [...plan.excludeInboundPorts.map(toPorts), { kind: 'all', redirect: plan.inboundPort }];
}

export function outboundRules(plan: Plan): Rule[] {
  const included = plan.includeOutboundRanges.map(toRange);
  const taken: Match[] = included.length > 0 ? included : [{ kind: 'all' }];
  return [
    { kind: 'uid', uid: plan.uid },
    // The pod's own addresses are reached through this interface too.
    { kind: 'loopback' },
    ...plan.excludeOutboundPorts.map(toPorts),
    ...plan.excludeOutboundRanges.map(toRange),
    ...taken.map((match) => ({ ...match, redirect: plan.outboundPort })),
  ];
}
