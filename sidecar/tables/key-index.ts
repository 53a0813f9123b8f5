// Finds a row by its key.
import { randomInt } from 'node:crypto';
import { grown, NO_ROW, type Row } from './rows.js';

/**
 * An IPv4 address or an integer is a signed 32-bit number. Any other key is bytes, as Latin-1 text of at
 * most the table's key length; an IPv6 or binary key has exactly that length.
 */
export type Key = number | string;

export class KeyIndex {
  /** Secret, so that nobody can choose keys that collide. */
  private readonly seed = randomInt(2 ** 31);
  private buckets = new Int32Array(1);
  /** The next row in the same bucket. */
  private chains = new Int32Array(1);
  /** A numeric key itself, or the length of one in `bytes`. */
  private numbers = new Int32Array(1);
  private bytes = new Uint8Array(0);

  /** `width` is the most bytes of a key, or 0 for numeric keys. */
  constructor(private readonly width: number) {}

  find(key: Key): Row {
    const { chains, numbers } = this;
    let row = this.buckets[this.bucketOf(key)];
    if (typeof key === 'number') while (row !== NO_ROW && numbers[row] !== key) row = chains[row];
    else while (row !== NO_ROW && !this.holds(row, key)) row = chains[row];
    return row;
  }

  keyOf(row: Row): Key {
    const { width, bytes } = this;
    const number = this.numbers[row];
    return width === 0 ? number : Buffer.from(bytes.buffer, row * width, number).toString('latin1');
  }

  add(row: Row, key: Key): void {
    const bucket = this.bucketOf(key);
    this.chains[row] = this.buckets[bucket];
    this.buckets[bucket] = row;
    if (typeof key === 'number') return void (this.numbers[row] = key);
    const { bytes, width } = this;
    this.numbers[row] = key.length;
    for (let i = 0; i < key.length; i++) bytes[row * width + i] = key.charCodeAt(i);
  }

  remove(row: Row): void {
    const { buckets, chains } = this;
    const bucket = this.bucketOf(this.keyOf(row));
    let before = buckets[bucket];
    if (before === row) return void (buckets[bucket] = chains[row]);
    while (chains[before] !== row) before = chains[before];
    chains[before] = chains[row];
  }

  /** `rows` are those that it has. */
  grow(capacity: number, used: number, rows: Iterable<Row>): void {
    if (this.chains.length >= capacity) return;
    this.chains = new Int32Array(capacity);
    this.numbers = grown(this.numbers, capacity, used);
    this.bytes = grown(this.bytes, capacity * this.width, used * this.width);
    this.buckets = new Int32Array(2 ** Math.ceil(Math.log2(capacity)));
    for (const row of rows) this.add(row, this.keyOf(row));
  }

  private holds(row: Row, key: string): boolean {
    if (this.numbers[row] !== key.length) return false;
    const { bytes, width } = this;
    for (let i = 0; i < key.length; i++)
      if (bytes[row * width + i] !== key.charCodeAt(i)) return false;
    return true;
  }

  private bucketOf(key: Key): number {
    let hash = this.seed;
    if (typeof key === 'number') hash ^= key;
    else
      for (let i = 0; i < key.length; i++) {
        hash = Math.imul(hash ^ key.charCodeAt(i), 0x9e3779b1);
        hash ^= hash >>> 15;
      }
    hash = Math.imul(hash ^ (hash >>> 16), 0x85ebca6b);
    hash = Math.imul(hash ^ (hash >>> 13), 0xc2b2ae35);
    return (hash ^ (hash >>> 16)) & (this.buckets.length - 1);
  }
}
