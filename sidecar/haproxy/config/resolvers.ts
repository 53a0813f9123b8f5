// The `resolvers` section, and the options by which a server follows a name.
import { isIP } from 'node:net';
import { networkInterfaces } from 'node:os';
import type { Resource } from '../../model/resource.js';
import type { Words } from '../../rules/keyword.js';
import { parseBounded } from '../../rules/sample.js';
import type { Global } from './gathered/global.js';
import type { Placed } from './gathered/placed.js';
import { onGlobal } from './global/keyword.js';
import { textOf } from './lines.js';
import { socketKindOf } from './logs/targets.js';
import type { Keywords, LineSite, SectionKind } from './proxy.js';
import { resourceOf } from './resource.js';
import { addressesOf, oneOf, takeLineOptions, takeTime, type LineOptions } from './values.js';
import type * as spec from '../../model/generated/types.js';

const MAX_SLOTS = 10_000;
const HOLDS = ['nx', 'refused', 'timeout', 'other', 'valid', 'obsolete'] as const;
const SYSTEM_FILE = '/etc/resolv.conf';

/** HAProxy knows no search domains, so with no dots needed, a name is always tried as it is first. */
const usualResolver = (name: string): spec.Resolver => ({
  name,
  ndots: 0,
  maxPayload: 512,
  interval: 1000,
  hold: { refused: 30_000, timeout: 30_000, other: 30_000 },
});

function takeStreamOptions(words: Words, site: LineSite): void {
  takeLineOptions(words, { maxconn: 1, 'pool-max-conn': 1, 'pool-purge-delay': 1 }, {}, site);
}

export const resolverSection: SectionKind = (header, { whole, place }) => {
  const resolver = usualResolver(textOf(header.take("the section's name")));
  const nameservers: Placed<spec.Nameserver>[] = [];
  whole.finishers.push((): Resource[] => {
    if (nameservers.length === 0 && resolver.resolvConf === undefined) {
      whole.notices.push(
        `${place}  this section has no nameserver, so those of the system are asked`,
      );
      resolver.resolvConf = SYSTEM_FILE;
    }
    return [resourceOf('resolver', place, resolver, { nameservers })];
  });
  return {
    nameserver: (words, site) => {
      const name = textOf(words.take('the name'));
      const [kind, rest] = socketKindOf(words.take('the address'));
      const [address, ...more] = addressesOf(/:\d+(-\d+)?$/.test(rest) ? rest : `${rest}:53`);
      if (more.length > 0) throw new Error('a nameserver has one port, not a range');
      // The options of a `server` line may follow, and tune how connections are shared.
      if (kind === 'stream') takeStreamOptions(words, site);
      nameservers.push({ value: { name, address, tcp: kind === 'stream' }, place: site.place });
    },
    'parse-resolv-conf': () => (resolver.resolvConf = SYSTEM_FILE),
    accepted_payload_size: (words) =>
      (resolver.maxPayload = Math.max(512, parseBounded(words.take('the size'), 0, 65_535))),
    resolve_retries: (words) =>
      (resolver.attempts = Math.min(
        Math.max(1, parseBounded(words.take('the number'), 0, 2 ** 31)),
        32,
      )),
    'timeout resolve': (words) => (resolver.interval = takeTime(words) || 1000),
    'timeout retry': (words) => (resolver.attemptTimeout = takeTime(words)),
    hold: (words) => {
      const status = oneOf(words, HOLDS);
      resolver.hold = { ...resolver.hold, [status]: takeTime(words) };
    },
  };
};

/** HAProxy has a resolver "default" even where no section defines it. */
export function impliedResolvers(resources: readonly Resource[]): Resource[] {
  const defined = resources.some(({ kind, name }) => kind === 'resolver' && name === 'default');
  const used = resources.some(
    (one) => one.kind === 'server' && one.spec.dns?.resolver === 'default',
  );
  const implied = { ...usualResolver('default'), resolvConf: SYSTEM_FILE };
  return used && !defined ? [resourceOf('resolver', 'resolvers default', implied)] : [];
}

function dnsOf(server: spec.Server): spec.ServerDns {
  return (server.dns ??= { family: 'prefer_ipv6', srvWeight: 'scaled', askSystem: true });
}

const takeList = (words: Words, what: string): string[] => textOf(words.take(what)).split(',');

/** The first of "none" and an address always succeeds, so nothing after it counts. */
function takeInitialAddress(words: Words, server: spec.Server): void {
  const methods = takeList(words, 'the methods');
  const unknown = methods.find((one) => !['last', 'libc', 'none'].includes(one) && !isIP(one));
  if (unknown !== undefined)
    throw new Error(`"${unknown}" is not a method; there is last, libc, none, or an IP address`);
  const final = methods.find((one) => one === 'none' || isIP(one) !== 0);
  const tried = final === undefined ? methods : methods.slice(0, methods.indexOf(final));
  dnsOf(server).askSystem = tried.includes('libc');
  dnsOf(server).initialAddress = final === 'none' ? undefined : final;
}

function takeResolveOptions(words: Words, server: spec.Server): void {
  const dns = dnsOf(server);
  for (const option of takeList(words, 'the options')) {
    if (option === 'allow-dup-ip') dns.allowDuplicates = true;
    else if (option === 'prevent-dup-ip') dns.allowDuplicates = false;
    else if (option === 'ignore-weight') dns.srvWeight = 'ignored';
    else throw new Error(`"${option}" is none of allow-dup-ip, prevent-dup-ip, ignore-weight`);
  }
}

export const SERVER_DNS_OPTIONS: LineOptions<spec.Server, LineSite> = {
  resolvers: (words, server) => (dnsOf(server).resolver = textOf(words.take("the section's name"))),
  'resolve-prefer': (words, server) =>
    (dnsOf(server).family = `prefer_${oneOf(words, ['ipv4', 'ipv6'] as const)}`),
  'resolve-net': (words, server) =>
    (dnsOf(server).preferNetworks = takeList(words, 'the networks')),
  'resolve-opts': takeResolveOptions,
  'init-addr': takeInitialAddress,
};

/** Whether this host has an IPv6 address that reaches beyond its link. */
function hasIpv6(): boolean {
  const addresses = Object.values(networkInterfaces()).flat();
  return addresses.some((one) => one?.family === 'IPv6' && !one.internal && one.scopeid === 0);
}

function familyOf({ family }: spec.ServerDns, { features }: Global): spec.DnsFamily | undefined {
  const accepted = (features.dnsFamilies ?? ['auto']) as string[];
  if (accepted.includes('auto')) return hasIpv6() ? family : 'prefer_ipv4';
  if (!accepted.includes('ipv6')) return 'ipv4';
  return accepted.includes('ipv4') ? family : 'ipv6';
}

export const GLOBAL_DNS_KEYWORDS: Keywords<LineSite> = {
  'dns-accept-family': onGlobal((words, { features }) => {
    const families = takeList(words, 'the families');
    const unknown = families.find((one) => !['ipv4', 'ipv6', 'auto'].includes(one));
    if (unknown !== undefined) throw new Error(`"${unknown}" is none of ipv4, ipv6 and auto`);
    features.dnsFamilies = families;
  }),
};

/** Keeps of the options, which `default-server` gives to all, those that this server has a use for. */
export function finishDns({ dns, ...server }: spec.Server, { whole }: LineSite): spec.Server {
  const address = server.address ?? '';
  if (dns === undefined || /^(unix:|fd:|\[|[\d.*]*:)/.test(address)) return server;
  const { resolver, askSystem, initialAddress } = dns;
  const isService = address.startsWith('_');
  if (resolver !== undefined) {
    const initial = isService ? { askSystem: undefined, initialAddress: undefined } : {};
    return { ...server, dns: { ...dns, ...initial, family: familyOf(dns, whole.global) } };
  }
  if (isService) throw new Error('an SRV name needs "resolvers"');
  if (askSystem && initialAddress === undefined) return server;
  return { ...server, dns: { follow: 'none', askSystem, initialAddress } };
}

/** The names that the first two words of a `server-template` line stand for. */
export function takeSlotNames(words: Words): string[] {
  const prefix = textOf(words.take('the prefix'));
  const range = words.take('the number of servers');
  const [, low = '1', high] = /^(?:(\d+)-)?(\d+)$/.exec(range) ?? [];
  const count = Number(high) - Number(low) + 1;
  if (!(count >= 1 && count <= MAX_SLOTS))
    throw new Error(`"${range}" must be a number or a range, of 1 to ${MAX_SLOTS} servers`);
  return Array.from({ length: count }, (_, step) => `${prefix}${Number(low) + step}`);
}
