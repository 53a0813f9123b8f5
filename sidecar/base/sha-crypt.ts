// The password hashes $5$ and $6$ of crypt(3). The library for them, unixcrypt, gives a wrong hash
// for a password whose length is a multiple of the digest's.
import { createHash } from 'node:crypto';

const ALPHABET = './0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz';

export function encode(bytes: readonly number[]): string {
  const value = bytes.reduce((sum, byte) => (sum << 8) | byte, 0);
  return Array.from(
    { length: bytes.length + 1 },
    (_, place) => ALPHABET[(value >> (6 * place)) & 63],
  ).join('');
}

/** Takes the bytes in threes, a third of the digest apart, and rotates each three one further. */
function encodeDigest(digest: Buffer): string {
  const third = Math.floor(digest.length / 3);
  const turn = digest.length === 64 ? 1 : 2;
  const groups = Array.from({ length: third }, (_, group) =>
    [0, 1, 2].map((place) => digest[group + third * ((place + group * turn) % 3)]),
  );
  return [...groups, [...digest.subarray(3 * third)].reverse()].map(encode).join('');
}

/** The part of the hash after its last "$". */
export function shaCrypt(
  algorithm: 'sha256' | 'sha512',
  password: Buffer,
  salt: Buffer,
  rounds: number,
): string {
  const hash = (...parts: Buffer[]): Buffer =>
    createHash(algorithm).update(Buffer.concat(parts)).digest();
  const stretched = (bytes: Buffer, times: number): Buffer =>
    Buffer.alloc(bytes.length, hash(...new Array<Buffer>(times).fill(bytes)));
  const alternate = hash(password, salt, password);
  const byBit: Buffer[] = [];
  for (let bits = password.length; bits > 0; bits >>= 1)
    byBit.push(bits & 1 ? alternate : password);
  let digest = hash(password, salt, Buffer.alloc(password.length, alternate), ...byBit);
  const [key, seasoning] = [stretched(password, password.length), stretched(salt, 16 + digest[0])];
  for (let round = 0; round < rounds; round++) {
    const middle = [...(round % 3 === 0 ? [] : [seasoning]), ...(round % 7 === 0 ? [] : [key])];
    digest = round % 2 === 1 ? hash(key, ...middle, digest) : hash(digest, ...middle, key);
  }
  return encodeDigest(digest);
}
