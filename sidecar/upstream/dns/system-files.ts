// Reads the formats of /etc/resolv.conf and /etc/hosts. As in the C library, a faulty line is skipped.
import { isIP } from 'node:net';
import { ipEndpoint, parseAddress, type Endpoint } from '../../net/address.js';
import { canonical, isDomainName } from './settings.js';

const DNS_PORT = 53;
export const MAX_NDOTS = 15;

export interface ResolvConf {
  nameservers: Endpoint[];
  search: string[];
  ndots?: number;
}

function linesOf(text: string): string[][] {
  return text.split('\n').map((line) =>
    line
      .replace(/[#;].*/, '')
      .trim()
      .split(/\s+/),
  );
}

/** Null unless it is an IP address, with or without a port. */
export function parseNameserver(text: string): Endpoint | null {
  if (isIP(text) !== 0) return ipEndpoint(text, DNS_PORT);
  try {
    const address = parseAddress(text);
    const isIp = address.family === 'ipv4' || address.family === 'ipv6';
    return isIp && address.port !== 0 ? address : null;
  } catch {
    return null;
  }
}

export function parseResolvConf(text: string): ResolvConf {
  const conf: ResolvConf = { nameservers: [], search: [] };
  for (const [keyword, ...values] of linesOf(text)) {
    if (keyword === 'nameserver') {
      const endpoint = parseNameserver(values[0] ?? '');
      if (endpoint !== null) conf.nameservers.push(endpoint);
    } else if (keyword === 'search' || keyword === 'domain') {
      conf.search = values.map(canonical).filter(isDomainName);
    } else if (keyword === 'options') {
      const ndots = values.findLast((option) => /^ndots:\d+$/.test(option));
      if (ndots !== undefined) conf.ndots = Math.min(Number(ndots.slice(6)), MAX_NDOTS);
    }
  }
  return conf;
}

export function parseHosts(text: string): Map<string, string[]> {
  const hosts = new Map<string, string[]>();
  for (const [address, ...names] of linesOf(text)) {
    if (isIP(address) === 0) continue;
    for (const name of names.map(canonical)) hosts.set(name, [...(hosts.get(name) ?? []), address]);
  }
  return hosts;
}
