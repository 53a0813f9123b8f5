// Whom a side of TLS trusts, and whether a certificate that it once accepted still passes.
//
// OpenSSL verifies only during a handshake. So this looks for just what a change of trust can
// take away: the chain's anchor, and the absence of a revocation. An expiry is no such change.
import type { X509Certificate } from 'node:crypto';
import { loadPart } from '../../base/load.js';
import type { SecretNames } from './context.js';
import type { Secrets } from './secrets.js';
import { sentIssuers, type CertificateFault } from './verdict.js';

export interface Trust {
  readonly authorities: readonly X509Certificate[];
  /** In PEM. */
  readonly revocations: readonly string[];
  readonly requiresRoot: boolean;
}

export type TrustNames = SecretNames & { readonly requireRoot?: boolean };

/** Null if no authority is named. */
export function trustOf(names: TrustNames, secrets: Secrets): Trust | null {
  const { ca, extraCa, crl, requireRoot } = names;
  if (ca === undefined) return null;
  const { authorities } = secrets.need(ca);
  return {
    authorities: extraCa ? authorities.concat(secrets.need(extraCa).authorities) : authorities,
    revocations: secrets.need(crl ?? ca).revocations,
    requiresRoot: requireRoot === true,
  };
}

export function isAmong(list: readonly X509Certificate[], wanted: X509Certificate): boolean {
  return list.some((one) => one === wanted || one.raw.equals(wanted.raw));
}

function keepsAnchors(before: Trust, now: Trust): boolean {
  if (now.requiresRoot && !before.requiresRoot) return false;
  if (before.authorities === now.authorities) return true;
  return before.authorities.every((one) => isAmong(now.authorities, one));
}

export function hasSigned(issuer: X509Certificate, subject: X509Certificate): boolean {
  return subject.checkIssued(issuer) && subject.verify(issuer.publicKey);
}

/** From the leaf upwards, as far as issuers are known. */
export function pathOf(
  leaf: X509Certificate,
  candidates: readonly X509Certificate[],
): X509Certificate[] {
  const path = [leaf];
  for (let last = leaf; ;) {
    const issuer = candidates.find((one) => !path.includes(one) && hasSigned(one, last));
    if (issuer === undefined) return path;
    path.push(issuer);
    if (issuer.subject === issuer.issuer) return path;
    last = issuer;
  }
}

/** What is wrong under `now` with a certificate that was sound under `before`; null if nothing is. */
export function faultSince(
  before: Trust | null,
  now: Trust,
  leaf: X509Certificate,
  knownIssuers: readonly X509Certificate[] | null = null,
): CertificateFault | null {
  const anchored = before !== null && keepsAnchors(before, now);
  if (anchored && (now.revocations.length === 0 || now.revocations === before.revocations))
    return null;
  const issuers = knownIssuers ?? sentIssuers(leaf).filter(({ ca }) => ca);
  const path = pathOf(leaf, [...now.authorities, ...issuers]);
  const isAnchor = (one: X509Certificate): boolean =>
    isAmong(now.authorities, one) && (!now.requiresRoot || one.subject === one.issuer);
  if (!anchored && !path.some(isAnchor))
    return { name: 'UNABLE_TO_GET_ISSUER_CERT_LOCALLY', code: 20, depth: path.length - 1 };
  if (now.revocations.length === 0) return null;
  const { isRevoked } = loadPart(() => import('./revocations.js'));
  const depth = path.findIndex((one) => isRevoked(one, now.revocations));
  return depth < 0 ? null : { name: 'CERT_REVOKED', code: 23, depth };
}
