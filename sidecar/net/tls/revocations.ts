// Reads revocation lists, for the certificates of connections that are already open.
import 'reflect-metadata';
import type { X509Certificate } from 'node:crypto';
import * as x509 from '@peculiar/x509';

/** By a secret's lists, which are thus read once. */
const revoked = new WeakMap<readonly string[], Set<string>>();

function keyOf(issuer: string, serialNumber: string): string {
  return `${serialNumber.toLowerCase().replace(/^0+/, '')} ${issuer}`;
}

function read(lists: readonly string[]): Set<string> {
  const keys = new Set<string>();
  for (const pem of lists) {
    const { issuer, entries } = new x509.X509Crl(pem);
    for (const { serialNumber } of entries) keys.add(keyOf(issuer, serialNumber));
  }
  return keys;
}

/** `lists` are in PEM. They come from the configuration, so their signatures are not checked. */
export function isRevoked(certificate: X509Certificate, lists: readonly string[]): boolean {
  const keys = revoked.get(lists) ?? read(lists);
  revoked.set(lists, keys);
  // The issuer must be written as the library writes that of a list.
  const { issuer, serialNumber } = new x509.X509Certificate(new Uint8Array(certificate.raw));
  return keys.has(keyOf(issuer, serialNumber));
}
