// A certificate's key, and the request to certify it.
import 'reflect-metadata';
import { createPrivateKey, createPublicKey, KeyObject, webcrypto } from 'node:crypto';
import * as x509 from '@peculiar/x509';

const { subtle } = webcrypto;

function algorithmOf(keyType: string): webcrypto.RsaHashedKeyGenParams | webcrypto.EcKeyGenParams {
  const hash = { 'P-384': 'SHA-384', 'P-521': 'SHA-512' }[keyType] ?? 'SHA-256';
  const curve = { name: 'ECDSA', namedCurve: keyType, hash };
  if (!keyType.startsWith('RSA-')) return curve;
  const modulusLength = Number(keyType.replace('RSA-', ''));
  return { name: 'RSASSA-PKCS1-v1_5', modulusLength, publicExponent: Uint8Array.of(1, 0, 1), hash };
}

/** In PEM. */
export async function newKey(keyType: string): Promise<string> {
  const { privateKey } = await subtle.generateKey(algorithmOf(keyType), true, ['sign', 'verify']);
  return KeyObject.from(privateKey).export({ type: 'pkcs8', format: 'pem' }).toString();
}

/** In DER. */
export async function signingRequest(
  pem: string,
  keyType: string,
  names: { type: 'dns' | 'ip'; value: string }[],
): Promise<Buffer> {
  const algorithm = algorithmOf(keyType);
  const secret = createPrivateKey(pem).export({ type: 'pkcs8', format: 'der' });
  const open = createPublicKey(pem).export({ type: 'spki', format: 'der' });
  const request = await x509.Pkcs10CertificateRequestGenerator.create({
    keys: {
      privateKey: await subtle.importKey('pkcs8', secret, algorithm, false, ['sign']),
      publicKey: await subtle.importKey('spki', open, algorithm, true, ['verify']),
    },
    signingAlgorithm: algorithm,
    extensions: [new x509.SubjectAlternativeNameExtension(names)],
  });
  return Buffer.from(request.rawData);
}
