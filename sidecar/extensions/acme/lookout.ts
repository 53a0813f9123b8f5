// Looks whether the TXT records of proofs can be seen yet.
import { lookup, Resolver } from 'node:dns/promises';
import { formatAddress, ipEndpoint, parseAddress } from '../../net/address.js';
import { parseNameserver } from '../../upstream/dns/system-files.js';
import type { Proof } from './provers.js';

const QUERY_TIMEOUT = 5000;

/** Node's resolver takes no host name. One that cannot be looked up has no addresses. */
async function addressesOf(nameserver: string): Promise<string[]> {
  if (parseNameserver(nameserver) !== null) return [nameserver];
  const { host, port } = parseAddress(nameserver);
  const answers = await lookup(host, { all: true }).catch(() => []);
  return answers.map(({ address }) => formatAddress(ipEndpoint(address, port)));
}

/** With no nameservers, it asks the system's. Of a persistent record, only its presence counts. */
export async function arePublished(
  proofs: readonly Proof[],
  nameservers: readonly string[],
  persistent: boolean,
): Promise<boolean> {
  const resolver = new Resolver({ timeout: QUERY_TIMEOUT, tries: 1 });
  const addresses = await Promise.all(nameservers.map(addressesOf));
  if (nameservers.length > 0) resolver.setServers(addresses.flat());
  for (const { record, value } of proofs) {
    const found = await resolver.resolveTxt(record).catch(() => []);
    if (!found.some((pieces) => persistent || pieces.join('') === value)) return false;
  }
  return true;
}
