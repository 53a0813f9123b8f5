// Turns Resolver resources, and the `dns` field of servers, into their settings.
import { statSync } from 'node:fs';
import { BlockList, isIP } from 'node:net';
import { readBytes, unmarked } from '../../base/text.js';
import type { Resolver, Server, ServerDns } from '../../model/generated/types.js';
import { FieldError, within, type FieldPath, type Need } from '../../model/resource.js';
import { formatAddress, parseAddress, type Address } from '../../net/address.js';
import {
  canonical,
  isDomainName,
  isService,
  type FollowSettings,
  type NameserverSettings,
  type ResolverSettings,
  type Schedule,
} from './settings.js';
import {
  MAX_NDOTS,
  parseHosts,
  parseNameserver,
  parseResolvConf,
  type ResolvConf,
} from './system-files.js';

export const SYSTEM_RESOLV_CONF = '/etc/resolv.conf';
export const SYSTEM_HOSTS = '/etc/hosts';
const MAX_FILE_BYTES = 4 << 20;
const MAX_NAMESERVERS = 16;
const MAX_SEARCH = 32;
const MAX_NETWORKS = 16;
const LONGEST = 2 ** 31 - 1;
/** An outage of the nameservers says nothing of the servers, so their addresses stay. */
const USUAL_HOLD = {
  nx: 30_000,
  refused: Infinity,
  timeout: Infinity,
  other: Infinity,
  valid: 10_000,
  obsolete: 0,
};

type ScheduleTime = 'interval' | 'jitter' | 'retryInterval' | 'maxRetryInterval' | 'holdNx';

function bounded(field: FieldPath, value: number, least: number, most: number, unit = ''): number {
  if (value >= least && value <= most) return value;
  throw new FieldError(field, `must be from ${least} to ${most}${unit}, not ${value}`);
}

function atMost<T>(field: string, list: readonly T[], most: number): readonly T[] {
  if (list.length > most) throw new FieldError([field], `can have at most ${most} entries`);
  return list;
}

function readText(path: string): string {
  const stats = statSync(path);
  if (!stats.isFile() || stats.size > MAX_FILE_BYTES)
    throw new Error(`${path} must be a file of at most ${MAX_FILE_BYTES} bytes`);
  return unmarked(readBytes(path, MAX_FILE_BYTES)).toString('latin1');
}

function nameserverAt(text: string): Address {
  const address = parseNameserver(text) ?? parseAddress(text);
  if (address.family === 'unix' || address.port === 0)
    throw new Error(`"${text}" is not IP, IP:port or host:port`);
  return address;
}

function nameserversOf(spec: Resolver, conf: ResolvConf): readonly NameserverSettings[] {
  const byName = new Map<string, NameserverSettings>();
  spec.nameservers?.forEach(
    ({ name: given, address: text = '', tcp = spec.tcp === true }, index) => {
      const address = within(['nameservers', index, 'address'], () => nameserverAt(text));
      const name = given ?? formatAddress(address);
      if (byName.has(name))
        throw new FieldError(['nameservers', index], `"${name}" is there twice`);
      byName.set(name, { name, address, tcp });
    },
  );
  for (const address of conf.nameservers) {
    const name = formatAddress(address);
    if (!byName.has(name)) byName.set(name, { name, address, tcp: spec.tcp === true });
  }
  if (byName.size === 0)
    throw new FieldError(['nameservers'], 'needs one, or a resolv_conf that has one');
  return atMost('nameservers', [...byName.values()], MAX_NAMESERVERS);
}

function settingsOf(spec: Resolver, conf: ResolvConf): ResolverSettings {
  const search = spec.search?.map((domain, index) => {
    if (isDomainName(canonical(domain))) return canonical(domain);
    throw new FieldError(['search', index], `"${domain}" is not a domain name`);
  });
  const hold = { ...USUAL_HOLD, ...spec.hold };
  for (const [key, time] of Object.entries<number>({ ...spec.hold }))
    bounded(['hold', key], time, 0, LONGEST, ' ms');
  return {
    name: spec.name ?? '',
    nameservers: nameserversOf(spec, conf),
    search: atMost(
      'search',
      search ?? conf.search.slice(0, spec.noSearch ? 0 : MAX_SEARCH),
      MAX_SEARCH,
    ),
    ndots: bounded(['ndots'], spec.ndots ?? conf.ndots ?? 1, 0, MAX_NDOTS),
    maxPayload: bounded(['maxPayload'], spec.maxPayload ?? 1232, 512, 65_535),
    attempts: bounded(['attempts'], spec.attempts ?? 3, 1, 32),
    attemptTimeout: bounded(['attemptTimeout'], spec.attemptTimeout ?? 1000, 1, LONGEST, ' ms'),
    interval: bounded(['interval'], spec.interval ?? 5000, 1, LONGEST, ' ms'),
    hold,
    hosts: new Map(),
  };
}

/** `local` says that it comes from the sidecar's own files. */
export function compileResolver(spec: Resolver, local: boolean): ResolverSettings {
  const path = spec.resolvConf;
  if (spec.system && path !== undefined)
    throw new FieldError(['resolvConf'], 'cannot be given with system');
  if (spec.system) return systemResolver(SYSTEM_RESOLV_CONF, SYSTEM_HOSTS, spec);
  if (path !== undefined && path !== SYSTEM_RESOLV_CONF && !local)
    throw new FieldError(['resolvConf'], `a pushed resolver can name only ${SYSTEM_RESOLV_CONF}`);
  const text = path === undefined ? '' : within(['resolvConf'], () => readText(path));
  return settingsOf(spec, parseResolvConf(text));
}

/** As the C library does, it takes a missing file for an empty one, and then asks this machine. */
export function systemResolver(
  resolvConf: string,
  hosts: string,
  spec: Resolver = {},
): ResolverSettings {
  const textOf = (path: string): string => {
    try {
      return readText(path);
    } catch {
      return '';
    }
  };
  const conf = parseResolvConf(textOf(resolvConf));
  conf.nameservers = conf.nameservers.slice(0, spec.nameservers ? 0 : MAX_NAMESERVERS);
  const nameservers = conf.nameservers.length === 0 ? [{ address: '127.0.0.1' }] : [];
  return { ...settingsOf({ nameservers, ...spec }, conf), hosts: parseHosts(textOf(hosts)) };
}

function networksOf(texts: readonly string[]): BlockList {
  const networks = new BlockList();
  atMost('preferNetworks', texts, MAX_NETWORKS).forEach((text, index) => {
    const [, host = '', bits] = /^([^/]*)(?:\/(\d+))?$/.exec(text) ?? [];
    const size = isIP(host) === 4 ? 32 : 128;
    if (isIP(host) === 0 || Number(bits ?? size) > size)
      throw new FieldError(['preferNetworks', index], `"${text}" is not a network`);
    networks.addSubnet(host, Number(bits ?? size), size === 32 ? 'ipv4' : 'ipv6');
  });
  return networks;
}

function scheduleOf(spec: ServerDns): Schedule {
  const timeOf = (key: ScheduleTime, least: number): number | null =>
    spec[key] === undefined ? null : bounded([key], spec[key], least, LONGEST, ' ms');
  const retryInterval = timeOf('retryInterval', 1);
  return {
    interval: timeOf('interval', 1),
    followsTtl: spec.followTtl === true,
    jitter: timeOf('jitter', 0) ?? 0,
    retryInterval,
    maxRetryInterval: timeOf('maxRetryInterval', 1) ?? 10 * (retryInterval ?? 0),
    holdNx: timeOf('holdNx', 0),
  };
}

function compileFollow(spec: ServerDns, name: string): FollowSettings {
  const { follow = 'one', initialAddress = null, preferNetworks } = spec;
  const refuse = (keys: readonly (keyof ServerDns)[], reason: string): void => {
    const key = keys.find((one) => spec[one] !== undefined);
    if (key !== undefined) throw new FieldError([key], `has no use ${reason}`);
  };
  if (initialAddress !== null && isIP(initialAddress) === 0)
    throw new FieldError(['initialAddress'], `"${initialAddress}" is not an IP address`);
  if (follow === 'all')
    refuse(
      ['askSystem', 'initialAddress', 'preferNetworks', 'allowDuplicates'],
      'with follow: all',
    );
  if (follow === 'none') refuse(['resolver'], 'with follow: none');
  if (isService(name)) refuse(['askSystem', 'initialAddress'], 'with an SRV name');
  return {
    schedule: scheduleOf(spec),
    resolver: spec.resolver ?? '',
    name: name.toLowerCase(),
    follow,
    family: spec.family ?? 'prefer_ipv4',
    networks: preferNetworks === undefined ? null : networksOf(preferNetworks),
    allowDuplicates: spec.allowDuplicates === true,
    srvWeight: spec.srvWeight ?? 'exact',
    askSystem: spec.askSystem === true,
    initialAddress,
  };
}

/** The address of a server that has a `dns` field, and how it is followed. Adds its resolver to `needs`. */
export function compileFollower(
  server: Server,
  needs: Need[],
): { address: Address; dns: FollowSettings | null } {
  const { address: text = '', dns: spec = {} } = server;
  const whole = isService(text) && !text.includes(':') ? `${text}:0` : text;
  const address = within(['address'], () => parseAddress(whole));
  if (address.family !== 'name') return { address, dns: null };
  const dns = within(['dns'], () => compileFollow(spec, address.host));
  const own = (['id', 'cookie'] as const).find((key) => server[key] !== undefined);
  if (dns.follow === 'all' && own !== undefined)
    throw new FieldError([own], 'cannot be shared by the servers of follow: all');
  if (dns.resolver !== '')
    needs.push({ kind: 'resolver', name: dns.resolver, field: ['dns', 'resolver'] });
  return { address, dns };
}
