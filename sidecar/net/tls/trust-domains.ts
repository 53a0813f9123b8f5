// SPIFFE's trust domains: an authority vouches only for the ids of its own domain.
import type { X509Certificate } from 'node:crypto';
import { alternativeNames } from './identity.js';
import { mayIssue } from './key-usage.js';
import type { Secret } from './secret.js';
import { hasSigned, isAmong, pathOf } from './trust.js';
import { sentIssuers } from './verdict.js';

/**
 * Why a certificate that leads to some authority of the secret is refused; null if it is not.
 * `knownIssuers` stand in for those that a resumed session does not send.
 */
export function domainMismatch(
  { domains, authorities }: Secret,
  leaf: X509Certificate,
  knownIssuers: readonly X509Certificate[] | null = null,
): string | null {
  if (domains === null) return null;
  if (leaf.ca || mayIssue(leaf)) return "it is an authority's, and not a workload's";
  const [id = ''] = alternativeNames(leaf, 'URI');
  const domain = /^spiffe:\/\/([^/]+)\//.exec(id)?.[1];
  if (domain === undefined) return 'it has no SPIFFE id';
  const own = domains.get(domain);
  if (own === undefined) return `the trust domain ${domain} is not trusted`;
  const sent = sentIssuers(leaf);
  const issuers = (knownIssuers ?? sent).filter(({ ca }) => ca);
  const leadsToOwn = pathOf(leaf, [...own, ...issuers]).some((one) => isAmong(own, one));
  // OpenSSL does not tell which path it has verified, so none may lead to another domain.
  const foreign = authorities.filter((one) => !isAmong(own, one));
  const leadsElsewhere = [leaf, ...sent].some((subject) =>
    foreign.some((authority) => hasSigned(authority, subject)),
  );
  return leadsToOwn && !leadsElsewhere ? null : `it is not from an authority of ${domain}`;
}
