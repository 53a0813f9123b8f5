// Stands in for `dns.lookup`, as the C library would look for its files inside the jail.
//
// It is replaced for the whole process, so that libraries' connections find their hosts too.
import dns, { type LookupAddress, type LookupOptions } from 'node:dns';
import { existsSync, readFileSync } from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { isIP } from 'node:net';
import { SYSTEM_HOSTS, SYSTEM_RESOLV_CONF } from '../../../upstream/dns/compile.js';
import { canonical } from '../../../upstream/dns/settings.js';
import { parseHosts, parseResolvConf } from '../../../upstream/dns/system-files.js';
import { formatAddress } from '../../../net/address.js';

type Options = LookupOptions | number;
type Callback = (error: Error | null, found?: string | LookupAddress[], family?: number) => void;

const readIfThere = (path: string): string => (existsSync(path) ? readFileSync(path, 'utf8') : '');

/** The hosts and the nameservers that the system had as this was made. */
class SystemNames {
  private readonly hosts = parseHosts(readIfThere(SYSTEM_HOSTS));
  private readonly conf = parseResolvConf(readIfThere(SYSTEM_RESOLV_CONF));
  private readonly resolver = new dns.promises.Resolver();

  constructor() {
    const { nameservers } = this.conf;
    if (nameservers.length > 0) this.resolver.setServers(nameservers.map(formatAddress));
  }

  /** A family of 0 takes both. */
  async find(name: string, family: number): Promise<LookupAddress[]> {
    const wanted = (addresses: string[]): LookupAddress[] =>
      addresses
        .map((address) => ({ address, family: isIP(address) }))
        .filter((one) => family === 0 || one.family === family);
    if (isIP(name) !== 0) return [{ address: name, family: isIP(name) }];
    const listed = wanted(this.hosts.get(canonical(name)) ?? []);
    if (listed.length > 0) return listed;
    for (const candidate of this.candidatesFor(name)) {
      const answers = await Promise.allSettled([
        this.resolver.resolve4(candidate),
        this.resolver.resolve6(candidate),
      ]);
      const found = wanted(answers.flatMap((one) => (one.status === 'fulfilled' ? one.value : [])));
      if (found.length > 0) return found;
    }
    throw Object.assign(new Error(`getaddrinfo ENOTFOUND ${name}`), { code: 'ENOTFOUND' });
  }

  private candidatesFor(name: string): string[] {
    if (name.endsWith('.')) return [name];
    const { search, ndots = 1 } = this.conf;
    const searched = search.map((domain) => `${name}.${domain}`);
    return name.split('.').length > ndots ? [name, ...searched] : [...searched, name];
  }
}

export function keepNameLookups(): void {
  const names = new SystemNames();
  async function lookup(
    name: string,
    given: Options = {},
  ): Promise<LookupAddress | LookupAddress[]> {
    const { family = 0, all } = typeof given === 'number' ? { family: given, all: false } : given;
    const found = await names.find(name, Number(String(family).replace('IPv', '')));
    return all ? found : found[0];
  }
  function lookupAndCall(name: string, ...rest: [Callback] | [Options, Callback]): void {
    const [options, callback] = rest.length === 1 ? [{}, rest[0]] : rest;
    lookup(name, options).then((found) => {
      if (Array.isArray(found)) callback(null, found);
      else callback(null, found.address, found.family);
    }, callback);
  }
  Object.assign(dns, { lookup: lookupAndCall });
  Object.assign(dns.promises, { lookup });
  syncBuiltinESMExports();
}
