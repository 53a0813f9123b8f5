// The field x-forwarded-client-cert, which tells a server who the client has proved to be.
import type { X509Certificate } from 'node:crypto';
import { toFieldValue } from '../http/headers.js';
import type { RequestHead } from '../http/message.js';
import { inAnySpelling } from '../http/spellings.js';
import type { CertificateForwarding, ClientCertHeader } from '../model/generated/types.js';
import { toByteString } from '../net/latin1.js';
import { alternativeNames } from '../net/tls/identity.js';
import type { TlsInfo } from '../net/tls/info.js';
import { sentIssuers } from '../net/tls/verdict.js';

export const CLIENT_CERT_FIELD = 'x-forwarded-client-cert';
const USUAL_PARTS = { subject: true, uri: true, dns: true };

export const isClientCertField = inAnySpelling(CLIENT_CERT_FIELD);

function pair(key: string, value: string): string {
  return `${key}=${key === 'Subject' || /[,;="\\]/.test(value) ? `"${value.replace(/["\\]/g, '\\$&')}"` : value}`;
}

function escapedPem(certificates: readonly X509Certificate[]): string {
  return `"${encodeURIComponent(certificates.join(''))}"`;
}

/** In Envoy's format, which applications already read. */
export function describeClient(
  { ownCertificate: own, peerCertificate: peer }: TlsInfo,
  { cert, chain, subject, uri, dns }: CertificateForwarding,
  alwaysUri = false,
): string {
  if (peer === undefined || own === undefined) return '';
  const pairs = alternativeNames(own, 'URI').map((id) => pair('By', id));
  pairs.push(pair('Hash', peer.fingerprint256.replaceAll(':', '').toLowerCase()));
  if (cert) pairs.push(`Cert=${escapedPem([peer])}`);
  if (chain) pairs.push(`Chain=${escapedPem([peer, ...sentIssuers(peer)])}`);
  if (subject) pairs.push(pair('Subject', (peer.subject ?? '').split('\n').reverse().join(',')));
  if (uri) pairs.push(...alternativeNames(peer, 'URI').map((id) => pair('URI', id)));
  // Envoy writes the key even where there is no such name.
  if (uri && alwaysUri && alternativeNames(peer, 'URI').length === 0) pairs.push('URI=');
  if (dns) pairs.push(...alternativeNames(peer, 'DNS').map((name) => pair('DNS', name)));
  return toFieldValue(toByteString(pairs.join(';')));
}

export function forwardClientCert(
  { headers }: RequestHead,
  tls: TlsInfo | null,
  mode: ClientCertHeader,
): void {
  if (tls === null || !tls.verified || mode === 'drop') return headers.removeIf(isClientCertField);
  const own = (tls.description ??= describeClient(tls, USUAL_PARTS));
  const value = mode === 'append' ? [...headers.getAll(CLIENT_CERT_FIELD), own].join(',') : own;
  headers.removeIf(isClientCertField);
  headers.add(CLIENT_CERT_FIELD, value);
}
