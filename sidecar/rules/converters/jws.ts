// Splits signed tokens (RFC 7515) and checks their signatures.
import { constants, createHmac, timingSafeEqual, verify, type KeyObject } from 'node:crypto';

export interface Jws {
  /** These two are still in base64url. */
  readonly header: string;
  readonly payload: string;
  readonly signature: Buffer;
}

const COMPACT = /^([\w-]+)\.([\w-]*)\.([\w-]*)$/;
const CURVES: Record<string, string> = { 256: 'prime256v1', 384: 'secp384r1', 512: 'secp521r1' };

/** "none" is not one. */
export function isAlgorithm(name: string): boolean {
  return /^([HRPE]S(256|384|512)|EdDSA)$/.test(name);
}

/** Null if it is malformed. */
export function splitToken(token: string): Jws | null {
  const parts = COMPACT.exec(token);
  if (parts === null) return null;
  const signature = Buffer.from(parts[3], 'base64url');
  // Spare bits would give one token several spellings, and so a way round a list of revoked ones.
  if (signature.toString('base64url') !== parts[3]) return null;
  return { header: parts[1], payload: parts[2], signature };
}

export function fitsKey(algorithm: string, key: KeyObject): boolean {
  const type = key.asymmetricKeyType;
  if (!isAlgorithm(algorithm)) return false;
  if (algorithm === 'EdDSA') return type === 'ed25519' || type === 'ed448';
  if (algorithm[0] === 'H') return key.type === 'secret' && key.symmetricKeySize !== 0;
  if (algorithm[0] !== 'E') return type === 'rsa';
  return key.asymmetricKeyDetails?.namedCurve === CURVES[algorithm.slice(2)];
}

export function isSignedBy(jws: Jws, algorithm: string, key: KeyObject): boolean {
  if (!fitsKey(algorithm, key)) return false;
  const { signature } = jws;
  const signed = Buffer.from(`${jws.header}.${jws.payload}`, 'latin1');
  if (algorithm === 'EdDSA') return verify(null, signed, key, signature);
  const hash = `sha${algorithm.slice(2)}`;
  if (algorithm[0] === 'H') {
    const expected = createHmac(hash, key).update(signed).digest();
    return expected.length === signature.length && timingSafeEqual(expected, signature);
  }
  if (algorithm[0] !== 'P')
    return verify(hash, signed, { key, dsaEncoding: 'ieee-p1363' }, signature);
  const { RSA_PKCS1_PSS_PADDING: padding, RSA_PSS_SALTLEN_DIGEST: saltLength } = constants;
  return verify(hash, signed, { key, padding, saltLength }, signature);
}
