// The field x-forwarded-client-cert, which tells a server who the client has proved to be.
import { toFieldValue } from '../http/headers.js';
import type { RequestHead } from '../http/message.js';
import { inAnySpelling } from '../http/spellings.js';
import type { ClientCertHeader } from '../model/generated/types.js';
import { toByteString } from '../net/latin1.js';
import { alternativeNames } from '../net/tls/identity.js';
import type { TlsInfo } from '../net/tls/info.js';

const NAME = 'x-forwarded-client-cert';

export const isClientCertField = inAnySpelling(NAME);

function pair(key: string, value: string): string {
  return `${key}=${key === 'Subject' || /[,;="\\]/.test(value) ? `"${value.replace(/["\\]/g, '\\$&')}"` : value}`;
}

/** In Envoy's format, which applications already read. */
function describe({ ownCertificate: own, peerCertificate: peer }: TlsInfo): string {
  if (peer === undefined || own === undefined) return '';
  const pairs = [
    ...alternativeNames(own, 'URI').map((id) => pair('By', id)),
    pair('Hash', peer.fingerprint256.replaceAll(':', '').toLowerCase()),
    pair('Subject', (peer.subject ?? '').split('\n').reverse().join(',')),
    ...['URI', 'DNS'].flatMap((type) =>
      alternativeNames(peer, type).map((name) => pair(type, name)),
    ),
  ];
  return toFieldValue(toByteString(pairs.join(';')));
}

export function forwardClientCert(
  { headers }: RequestHead,
  tls: TlsInfo | null,
  mode: ClientCertHeader,
): void {
  if (tls === null || !tls.verified || mode === 'drop') return headers.removeIf(isClientCertField);
  const own = (tls.description ??= describe(tls));
  const value = mode === 'append' ? [...headers.getAll(NAME), own].join(',') : own;
  headers.removeIf(isClientCertField);
  headers.add(NAME, value);
}
