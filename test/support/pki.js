// Certificates for tests, made in memory.
import { Authority } from '#sidecar/cli/demo/authority.js';
import * as x509 from '@peculiar/x509';

export { Authority };

/** A revocation list in PEM, of what `authority.issue` gave. */
export async function revoke(authority, ...issued) {
  const list = await x509.X509CrlGenerator.create({
    issuer: authority.certificate.subject,
    thisUpdate: new Date(Date.now() - 60_000),
    nextUpdate: new Date(Date.now() + 3_600_000),
    entries: issued.map(({ certificateChain }) => ({
      serialNumber: new x509.X509Certificate(certificateChain).serialNumber,
      // Without one the library writes an empty list of extensions, which BoringSSL refuses.
      reason: x509.X509CrlReason.keyCompromise,
    })),
    signingKey: authority.key,
    signingAlgorithm: { name: 'ECDSA', hash: 'SHA-256' },
  });
  return `${x509.PemConverter.encode(list.rawData, 'X509 CRL')}\n`;
}

/** As Node's TLS options name them. */
export function asOptions({ certificateChain, privateKey }) {
  return { cert: certificateChain, key: privateKey };
}
