// Authorities that are not roots.
import { randomBytes, webcrypto } from 'node:crypto';
import { Authority } from './pki.js';
import * as x509 from '@peculiar/x509';

const DAY = 24 * 3_600_000;
const ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };

/** `days` is negative for one that has expired. */
export async function intermediateOf(parent, name, days = 1) {
  const keys = await webcrypto.subtle.generateKey(ALGORITHM, true, ['sign', 'verify']);
  const certificate = await x509.X509CertificateGenerator.create({
    serialNumber: `01${randomBytes(8).toString('hex')}`,
    notBefore: new Date(Date.now() - 9 * DAY),
    notAfter: new Date(Date.now() + days * DAY),
    subject: `CN=${name}`,
    issuer: parent.certificate.subject,
    publicKey: keys.publicKey,
    signingKey: parent.key,
    signingAlgorithm: ALGORITHM,
    extensions: [new x509.BasicConstraintsExtension(true, undefined, true)],
  });
  return new Authority(certificate, keys.privateKey);
}

/** As `authority.issue`, with the authority's own certificate in the chain. */
export async function issueWithChain(authority, subject) {
  const issued = await authority.issue(subject);
  return { ...issued, certificateChain: issued.certificateChain + authority.pem };
}
