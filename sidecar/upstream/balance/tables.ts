// Envoy's hash ring and Maglev table, entry for entry, so that it and we give a key the same server.
import type * as XxHash from '@node-rs/xxhash';
import { loadPackage } from '../../base/load.js';
import type { HashTable, TableEntry } from './balancer.js';

const { xxh64 } = loadPackage<typeof XxHash>('@node-rs/xxhash');

/** A hash is cut to its leading bits, so that with the two digits that choose a tier it fits in a number. */
const DROPPED_BITS = 18n;
const MURMUR_FACTOR = 0xc6a4a7935bd1e995n;
/** That of std::hash in GNU's C++ library. */
const MURMUR_SEED = 0xc70f6907n;

const wrapped = (value: bigint): bigint => BigInt.asUintN(64, value);
const multiplied = (value: bigint): bigint => wrapped(value * MURMUR_FACTOR);
const folded = (value: bigint): bigint => value ^ (value >> 47n);

/** MurmurHash64A. */
function murmur2(text: string): bigint {
  const bytes = Buffer.from(text);
  const padded = Buffer.concat([bytes, Buffer.alloc(8)]);
  let hash = MURMUR_SEED ^ multiplied(BigInt(bytes.length));
  for (let at = 0; at < bytes.length; at += 8) {
    const word = padded.readBigUInt64LE(at);
    const isWhole = at + 8 <= bytes.length;
    hash = multiplied(hash ^ (isWhole ? multiplied(folded(multiplied(word))) : word));
  }
  return folded(multiplied(folded(hash)));
}

/** Each value of a part is the seed of the next, and each part is mixed into those before it. */
function hashOfParts(parts: readonly (readonly string[])[]): bigint {
  let whole = 0n;
  for (const values of parts) {
    let hash = 0n;
    for (const value of values) hash = xxh64(Buffer.from(value, 'latin1'), hash);
    whole = (wrapped(whole << 1n) | (whole >> 63n)) ^ hash;
  }
  return whole;
}

function packed(place: bigint, hash: bigint): number {
  return Number(place) * 100 + Number(hash % 100n);
}

export class KetamaRing implements HashTable {
  constructor(
    private readonly minSize: number,
    private readonly maxSize: number,
    private readonly usesMurmur: boolean,
  ) {}

  hashOf(parts: readonly (readonly string[])[]): number {
    const hash = hashOfParts(parts);
    return packed(hash >> DROPPED_BITS, hash);
  }

  build(entries: readonly TableEntry[]): ReturnType<HashTable['build']> {
    const least = entries.reduce((min, { share }) => Math.min(min, share), 1);
    const scale = Math.min(Math.ceil(least * this.minSize) / least, this.maxSize);
    const points: { key: number; owner: number }[] = [];
    let wanted = 0;
    for (const [owner, { key, share }] of entries.entries()) {
      wanted += scale * share;
      for (let index = 0; points.length < wanted; index++) {
        const hash = this.usesMurmur ? murmur2(`${key}_${index}`) : xxh64(`${key}_${index}`);
        points.push({ key: Number(hash >> DROPPED_BITS), owner });
      }
    }
    points.sort((a, b) => a.key - b.key);
    const keys = Float64Array.from(points, ({ key }) => key);
    return {
      owners: Int32Array.from(points, ({ owner }) => owner),
      indexOf(place) {
        let [low, high] = [0, keys.length];
        while (low < high) {
          const middle = (low + high) >>> 1;
          if (keys[middle] < place) low = middle + 1;
          else high = middle;
        }
        return low;
      },
    };
  }
}

export class MaglevTable implements HashTable {
  /** `size` is a prime. */
  constructor(private readonly size: number) {}

  hashOf(parts: readonly (readonly string[])[]): number {
    const hash = hashOfParts(parts);
    return packed(hash % BigInt(this.size), hash);
  }

  /** The servers take turns at filling their next free place. A lighter one misses some turns. */
  build(entries: readonly TableEntry[]): ReturnType<HashTable['build']> {
    const { size } = this;
    const most = entries.reduce((max, { share }) => Math.max(max, share), 0);
    const fillers = entries.map(({ key, share }, owner) => ({
      key,
      share,
      owner,
      place: Number(xxh64(key) % BigInt(size)),
      stride: Number(xxh64(key, 1n) % BigInt(size - 1)) + 1,
      due: 0,
    }));
    fillers.sort((a, b) => Number(a.key > b.key) - Number(a.key < b.key));
    const owners = new Int32Array(size).fill(-1);
    let free = size;
    for (let turn = 1; free > 0; turn++) {
      for (const filler of fillers) {
        if (free === 0 || turn * filler.share < filler.due) continue;
        filler.due += most;
        while (owners[filler.place] >= 0) filler.place = (filler.place + filler.stride) % size;
        owners[filler.place] = filler.owner;
        free--;
      }
    }
    return { owners, indexOf: (place) => place };
  }
}
