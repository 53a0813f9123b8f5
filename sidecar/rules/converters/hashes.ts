// Converters that hash bytes to an integer. None of them resists an attacker.
import { crc32c } from '../../base/crc32c.js';
import { crc32 } from 'node:zlib';
import type * as XxHash from '@node-rs/xxhash';
import { avalanche } from '../../base/avalanche.js';
import { loadPackage } from '../../base/load.js';
import type { Converter } from '../keyword.js';
import { clampInt, parseInteger } from '../sample.js';
import { onBytes } from './inputs.js';

type Hash32 = (bytes: Buffer) => number;

function polynomialHash(start: number, factor: number): Hash32 {
  return (bytes) => {
    let hash = start;
    for (let i = 0; i < bytes.length; i++) hash = (Math.imul(hash, factor) + bytes[i]) | 0;
    return hash >>> 0;
  };
}

function rotateLeft(word: number, bits: number): number {
  return (word << bits) | (word >>> (32 - bits));
}

/** Two words swap places at each byte, rotated by amounts that their last state chose. */
function wt6(bytes: Buffer): number {
  let left = 0xa53c965a;
  let right = 0x5ca6953a;
  let leftTurn = 18;
  let rightTurn = 6;
  for (let i = 0; i < bytes.length; i++) {
    const turned = rotateLeft(~(left ^ bytes[i]), leftTurn);
    left = rotateLeft(~(right + bytes[i]), rightTurn);
    right = turned;
    const choice = (left >>> 16) ^ (right & 0xffff);
    leftTurn = choice >>> 11;
    rightTurn = choice & 31;
  }
  return (left ^ right) >>> 0;
}

function hash32(name: string, make: () => Hash32): Converter {
  const summary = `The unsigned 32-bit ${name.toUpperCase()} hash; with 1, its bits are mixed further.`;
  return onBytes(name, '[avalanche]', 'int', summary, ([mixes = '0']) => {
    const hash = make();
    return parseInteger(mixes) === 0 ? (bytes) => hash(bytes) : (bytes) => avalanche(hash(bytes));
  });
}

function xxHash(
  name: string,
  result: string,
  hash: (library: typeof XxHash, bytes: Buffer, seed: bigint) => number | bigint,
): Converter {
  return onBytes(name, '[seed]', 'int', `The ${result} ${name.toUpperCase()} hash.`, ([given]) => {
    const seed = BigInt.asUintN(64, BigInt(parseInteger(given ?? '0')));
    // Compiling is synchronous, and the addon should load only if a rule needs it.
    const library = loadPackage<typeof XxHash>('@node-rs/xxhash');
    return (bytes) => clampInt(BigInt.asIntN(64, BigInt(hash(library, bytes, seed))));
  });
}

export const hashConverters: Converter[] = [
  hash32('crc32', () => crc32),
  hash32('crc32c', () => crc32c),
  hash32('djb2', () => polynomialHash(5381, 33)),
  hash32('sdbm', () => polynomialHash(0, 65599)),
  hash32('wt6', () => wt6),
  xxHash('xxh32', 'unsigned 32-bit', ({ xxh32 }, bytes, seed) =>
    xxh32(bytes, Number(BigInt.asUintN(32, seed))),
  ),
  xxHash('xxh64', 'signed 64-bit', ({ xxh64 }, bytes, seed) => xxh64(bytes, seed)),
  xxHash('xxh3', 'signed 64-bit', ({ xxh3 }, bytes, seed) => xxh3.xxh64(bytes, seed)),
];
