// The password hash $1$ of crypt(3), which `openssl passwd -1` makes.
import { createHash } from 'node:crypto';
import { encode } from './sha-crypt.js';

const ROUNDS = 1000;
const BYTE_ORDER = [[0, 6, 12], [1, 7, 13], [2, 8, 14], [3, 9, 15], [4, 10, 5], [11]];

const hash = (...parts: Buffer[]): Buffer =>
  createHash('md5').update(Buffer.concat(parts)).digest();

/** The part of the hash after its last "$". */
export function md5Crypt(password: Buffer, salt: Buffer): string {
  const alternate = Buffer.alloc(password.length, hash(password, salt, password));
  const byBit: number[] = [];
  for (let bits = password.length; bits > 0; bits >>= 1) byBit.push(bits & 1 ? 0 : password[0]);
  let digest = hash(password, Buffer.from('$1$'), salt, alternate, Buffer.from(byBit));
  for (let round = 0; round < ROUNDS; round++) {
    const middle = [...(round % 3 === 0 ? [] : [salt]), ...(round % 7 === 0 ? [] : [password])];
    digest =
      round % 2 === 1 ? hash(password, ...middle, digest) : hash(digest, ...middle, password);
  }
  return BYTE_ORDER.map((places) => encode(places.map((place) => digest[place]))).join('');
}
