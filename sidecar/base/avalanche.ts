// Mixes the bits of a 32-bit hash, for the rules' converters and for balancing.

/** Bob Jenkins's six-shift integer hash, then a product with a large prime. */
export function avalanche(hash: number): number {
  let word = (hash + 0x7ed55d16 + (hash << 12)) | 0;
  word = word ^ 0xc761c23c ^ (word >>> 19);
  word = (word + 0x165667b1 + (word << 5)) | 0;
  word = (word + 0xd3a2646c) ^ (word << 9);
  word = (word + 0xfd7046c5 + (word << 3)) | 0;
  word = word ^ 0xb55a4f09 ^ (word >>> 16);
  return Math.imul(word, 3221225473) >>> 0;
}
