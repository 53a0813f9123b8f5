// Whether a certificate belongs to the member whose name its holder gives.
import type { X509Certificate } from 'node:crypto';
import { alternativeNames, commonName, describeCertificate } from '../../net/tls/identity.js';
import type { TlsInfo } from '../../net/tls/info.js';
import type { GroupSettings } from './settings.js';

export const NAME_MARK = '{name}';

/** Each name in the certificate that could be a member's: a DNS name or its first label, or a URI's end. */
function possibleMembers(certificate: X509Certificate | undefined): string[] {
  if (certificate === undefined) return [];
  const hosts = [...alternativeNames(certificate, 'DNS'), commonName(certificate) ?? ''];
  const ids = alternativeNames(certificate, 'URI');
  return [
    ...hosts.flatMap((host) => [host, host.split('.', 1)[0]]),
    ...ids.flatMap((id) => [id, id.slice(id.lastIndexOf('/') + 1)]),
  ].map((name) => name.toLowerCase());
}

function hasName(certificate: X509Certificate, wanted: string): boolean {
  const hosts = alternativeNames(certificate, 'DNS');
  return (
    alternativeNames(certificate, 'URI').includes(wanted) ||
    hosts.some((host) => host.toLowerCase() === wanted.toLowerCase())
  );
}

/** Why the other end of this connection is not the member `name`; null if it may be. */
export function impostureOf(
  tls: TlsInfo | null,
  name: string,
  { memberIdentity, peers }: GroupSettings,
): string | null {
  const certificate = tls?.verified ? tls.peerCertificate : undefined;
  if (memberIdentity !== undefined) {
    const wanted = memberIdentity.replaceAll(NAME_MARK, () => name);
    if (certificate !== undefined && hasName(certificate, wanted)) return null;
    return `it has no verified certificate for ${wanted}`;
  }
  if (certificate === undefined) return null;
  const named = possibleMembers(certificate);
  if (named.includes(name.toLowerCase())) return null;
  // A name that our own certificate has too is that of the whole group.
  const common = possibleMembers(tls?.ownCertificate);
  const own = named.filter((one) => !common.includes(one));
  const holder = [...peers.keys()].find((member) => own.includes(member.toLowerCase()));
  if (holder === undefined) return null;
  return `its certificate, for ${describeCertificate(certificate)}, is that of ${holder} and not of ${name}`;
}
