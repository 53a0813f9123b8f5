// Makes the certificate of a client that is only imagined. Nobody trusts it, and its key is thrown away.
import 'reflect-metadata';
import { webcrypto, X509Certificate } from 'node:crypto';
import { SubjectAlternativeNameExtension, X509CertificateGenerator } from '@peculiar/x509';

const ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };
const URI = /^[a-z][a-z\d+.-]*:[!-~]+$/i;

export async function certificateFor(identity: string): Promise<X509Certificate> {
  if (!URI.test(identity))
    throw new Error(
      `the identity "${identity}" is not a URI like spiffe://cluster.local/ns/a/sa/b`,
    );
  const made = await X509CertificateGenerator.createSelfSigned({
    keys: await webcrypto.subtle.generateKey(ALGORITHM, false, ['sign', 'verify']),
    signingAlgorithm: ALGORITHM,
    extensions: [new SubjectAlternativeNameExtension([{ type: 'url', value: identity }])],
  });
  return new X509Certificate(made.toString('pem'));
}
