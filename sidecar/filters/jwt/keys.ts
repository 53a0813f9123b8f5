// Reads a JSON Web Key Set (RFC 7517).
import { createPublicKey, createSecretKey, type JsonWebKey, type KeyObject } from 'node:crypto';
import { isMapping } from '../../model/json.js';

const MAX_KEYS = 100;
const MIN_RSA_BITS = 2048;

export interface Key {
  readonly id: unknown;
  readonly algorithm: unknown;
  readonly key: KeyObject;
}

/** Null for anything but a JSON object. The parser's own errors would quote the text. */
export function parseObject(text: string): Record<string, unknown> | null {
  try {
    const value: unknown = JSON.parse(text);
    return isMapping(value) ? value : null;
  } catch {
    return null;
  }
}

function importKey(given: string | JsonWebKey): KeyObject | null {
  try {
    if (typeof given === 'string') return createPublicKey(given);
    if (given.kty !== 'oct') return createPublicKey({ key: given, format: 'jwk' });
    return given.k ? createSecretKey(Buffer.from(given.k, 'base64url')) : null;
  } catch {
    return null;
  }
}

/** A set may have keys of other kinds and uses, which are passed over. */
function readKey(jwk: unknown): Key[] {
  if (!isMapping(jwk) || (jwk.use ?? 'sig') !== 'sig') return [];
  if (Array.isArray(jwk.key_ops) && !jwk.key_ops.includes('verify')) return [];
  const key = importKey(jwk);
  return key === null ? [] : [{ id: jwk.kid, algorithm: jwk.alg, key }];
}

function readKeys(text: string): Key[] {
  if (text.trimStart().startsWith('-----BEGIN ')) {
    const key = importKey(text);
    return key === null ? [] : [{ id: undefined, algorithm: undefined, key }];
  }
  const keys = parseObject(text)?.keys;
  if (!Array.isArray(keys)) throw new Error('is not a key set: a JSON object with a list "keys"');
  if (keys.length > MAX_KEYS) throw new Error(`has more than ${MAX_KEYS} keys`);
  return keys.flatMap(readKey);
}

/** What it throws never quotes the text. */
export function parseKeys(text: string): Key[] {
  const keys = readKeys(text).filter(
    ({ key }) => (key.asymmetricKeyDetails?.modulusLength ?? Infinity) >= MIN_RSA_BITS,
  );
  if (keys.length > 0) return keys;
  throw new Error(`has no key that can verify; an RSA key needs ${MIN_RSA_BITS} bits`);
}
