// Authorities and workload certificates in the form that SPIFFE prescribes.
import 'reflect-metadata';
import { KeyObject, randomBytes, webcrypto } from 'node:crypto';
import * as x509 from '@peculiar/x509';

const ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };
const HOUR = 3_600_000;
const { digitalSignature, keyCertSign, cRLSign } = x509.KeyUsageFlags;

/** Gives `cert` with the chain short of the root, and `key`. Without an issuer it is a root. */
async function make(issuer, name, extensions) {
  const keys = await webcrypto.subtle.generateKey(ALGORITHM, true, ['sign', 'verify']);
  const certificate = await x509.X509CertificateGenerator.create({
    serialNumber: `01${randomBytes(8).toString('hex')}`,
    notBefore: new Date(Date.now() - HOUR),
    notAfter: new Date(Date.now() + 24 * HOUR),
    subject: `CN=${name}`,
    issuer: `CN=${issuer?.name ?? name}`,
    publicKey: keys.publicKey,
    signingKey: issuer?.signingKey ?? keys.privateKey,
    signingAlgorithm: ALGORITHM,
    extensions,
  });
  const above = issuer?.issuer ? issuer.cert : '';
  const key = KeyObject.from(keys.privateKey).export({ type: 'pkcs8', format: 'pem' });
  const cert = `${certificate.toString('pem')}\n${above}`;
  return { name, issuer, cert, key, signingKey: keys.privateKey };
}

export function authority(name, issuer) {
  return make(issuer, name, [
    new x509.BasicConstraintsExtension(true, undefined, true),
    new x509.KeyUsagesExtension(keyCertSign | cRLSign, true),
  ]);
}

/** `usage` is "workload", "signing" or "none". */
export async function svid(issuer, id, usage = 'workload') {
  const flags = usage === 'signing' ? digitalSignature | cRLSign : digitalSignature;
  const { cert, key } = await make(issuer, 'workload', [
    new x509.SubjectAlternativeNameExtension([{ type: 'url', value: id }]),
    ...(usage === 'none' ? [] : [new x509.KeyUsagesExtension(flags, true)]),
  ]);
  return { cert, key };
}

/** Of `{ domain: authority }`. */
export function bundleMap(domains) {
  const bundles = Object.entries(domains).map(([domain, { cert }]) => {
    const x5c = [cert.replace(/-----.*?-----|\s/g, '')];
    return [domain, { keys: [{ use: 'x509-svid', kty: 'EC', x5c }] }];
  });
  return JSON.stringify({ trust_domains: Object.fromEntries(bundles) });
}
