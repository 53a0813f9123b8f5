// What was wrong with a client's certificate, and whether its listener lets that pass.
//
// Node tells only the last fault that OpenSSL found, and not where in the chain. An expiry is found
// late, so it may hide a forgery, and is overlooked only after a look of our own at the signature.
import type { X509Certificate } from 'node:crypto';
import type { TLSSocket } from 'node:tls';
import type { ClientAuth } from '../../model/generated/types.js';
import { FieldError } from '../../model/resource.js';
import type { Secret } from './secret.js';

export interface CertificateFault {
  /** OpenSSL's name and number. */
  readonly name: string;
  readonly code: number;
  /** 0 is the client's own certificate. */
  readonly depth: number;
}

const CODES: Record<string, number | undefined> = {
  UNABLE_TO_GET_ISSUER_CERT: 2,
  UNABLE_TO_GET_CRL: 3,
  CERT_SIGNATURE_FAILURE: 7,
  CRL_SIGNATURE_FAILURE: 8,
  CERT_NOT_YET_VALID: 9,
  CERT_HAS_EXPIRED: 10,
  CRL_NOT_YET_VALID: 11,
  CRL_HAS_EXPIRED: 12,
  DEPTH_ZERO_SELF_SIGNED_CERT: 18,
  SELF_SIGNED_CERT_IN_CHAIN: 19,
  UNABLE_TO_GET_ISSUER_CERT_LOCALLY: 20,
  UNABLE_TO_VERIFY_LEAF_SIGNATURE: 21,
  CERT_CHAIN_TOO_LONG: 22,
  CERT_REVOKED: 23,
  PATH_LENGTH_EXCEEDED: 25,
  INVALID_PURPOSE: 26,
  CERT_UNTRUSTED: 27,
  CERT_REJECTED: 28,
  INVALID_CA: 79,
};
const UNSPECIFIED = 1;
const OF_AUTHORITIES = [2, 19, 22, 25, 79];
const NO_ISSUER = 20;
const TIME_FAULTS: Record<string, number | undefined> = { not_yet_valid: 9, expired: 10 };
const CLIENT_PURPOSE = '1.3.6.1.5.5.7.3.2';

export function checkIgnoredErrors({
  ignoreErrors = [],
  ignoreCaErrors,
  allowedIds,
  allowedNames,
  crl,
}: ClientAuth): void {
  if (ignoreErrors.some((name) => name !== 'all' && !Object.hasOwn(TIME_FAULTS, name)))
    throw new FieldError(['ignoreErrors'], 'can have only all, expired and not_yet_valid');
  if ((allowedIds ?? allowedNames) !== undefined && (ignoreErrors.length > 0 || ignoreCaErrors))
    throw new FieldError(
      [allowedIds ? 'allowedIds' : 'allowedNames'],
      'proves nothing where faults of a certificate are ignored',
    );
  if (crl !== undefined && ignoreErrors.length > 0 && !ignoreErrors.includes('all'))
    throw new FieldError(
      ['ignoreErrors'],
      'with a revocation list it can only be all, as an expiry would hide a revocation',
    );
}

/** The certificates that the peer sent after its own. */
export function sentIssuers({ issuerCertificate: issuer }: X509Certificate): X509Certificate[] {
  return issuer ? [issuer, ...sentIssuers(issuer)] : [];
}

function isCurrent({ validFrom, validTo }: X509Certificate): boolean {
  return Date.parse(validFrom) <= Date.now() && Date.now() < Date.parse(validTo);
}

/** Null if there is none. */
export function faultOf(socket: TLSSocket, leaf: X509Certificate): CertificateFault | null {
  // OpenSSL checks no certificate when a session resumes.
  const lapsed = socket.isSessionReused() && Date.parse(leaf.validTo) < Date.now();
  if (socket.authorized && !lapsed) return null;
  const name = socket.authorized ? 'CERT_HAS_EXPIRED' : String(socket.authorizationError);
  const code = CODES[name] ?? UNSPECIFIED;
  const sent = sentIssuers(leaf).length;
  if (code === NO_ISSUER) return { name, code, depth: sent };
  const higherUp = Object.values(TIME_FAULTS).includes(code)
    ? isCurrent(leaf)
    : OF_AUTHORITIES.includes(code);
  return { name, code, depth: higherUp ? Math.max(sent, 1) : 0 };
}

function isOtherwiseSound(leaf: X509Certificate, trust: readonly Secret[]): boolean {
  const signed = (authority: X509Certificate): boolean =>
    authority.ca &&
    isCurrent(authority) &&
    leaf.checkIssued(authority) &&
    leaf.verify(authority.publicKey);
  return (
    (leaf.keyUsage?.includes(CLIENT_PURPOSE) ?? true) &&
    trust.every(({ revocations }) => revocations.length === 0) &&
    trust.some(({ authorities }) => authorities.some(signed))
  );
}

export function isIgnored(
  { code, depth }: CertificateFault,
  leaf: X509Certificate,
  { ignoreErrors = [], ignoreCaErrors }: ClientAuth,
  trust: readonly Secret[],
): boolean {
  if (depth > 0) return ignoreCaErrors === true;
  if (ignoreErrors.includes('all')) return true;
  return ignoreErrors.some((name) => TIME_FAULTS[name] === code) && isOtherwiseSound(leaf, trust);
}
