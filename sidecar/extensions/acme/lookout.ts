// Looks whether the TXT records of proofs can be seen yet.
import { Resolver } from 'node:dns/promises';
import type { Proof } from './provers.js';

const QUERY_TIMEOUT = 5000;

/** With no nameservers, it asks the system's. Of a persistent record, only its presence counts. */
export async function arePublished(
  proofs: readonly Proof[],
  nameservers: readonly string[],
  persistent: boolean,
): Promise<boolean> {
  const resolver = new Resolver({ timeout: QUERY_TIMEOUT, tries: 1 });
  if (nameservers.length > 0) resolver.setServers(nameservers);
  for (const { record, value } of proofs) {
    const found = await resolver.resolveTxt(record).catch(() => []);
    if (!found.some((pieces) => persistent || pieces.join('') === value)) return false;
  }
  return true;
}
