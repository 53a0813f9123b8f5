// The order in which HAProxy lists a table's entries: by a hash of the key, and then by the key's bytes.
import type * as XxHash from '@node-rs/xxhash';
import { loadPackage } from '../../base/load.js';
import type { Key } from '../../tables/key-index.js';
import { NO_ROW, type Row } from '../../tables/rows.js';
import type { Table } from '../../tables/table.js';

const BUCKETS = 64;
/** Sorting holds a copy of every key, so a larger table is listed as it lies in memory. */
const MAX_SORTED = 100_000;

function bytesOf(key: Key, { settings }: Table): Buffer {
  if (typeof key === 'string') return Buffer.from(key, 'latin1');
  const bytes = Buffer.allocUnsafe(4);
  if (settings.keyType === 'integer') bytes.writeInt32LE(key);
  else bytes.writeInt32BE(key);
  return bytes;
}

/** NO_ROW stands for a step that has found no entry, so that the reader can pause there too. */
export function* rowsInOrder(table: Table): Generator<Row> {
  if (table.count > MAX_SORTED) return yield* table.rows();
  const { xxh32, xxh64 } = loadPackage<typeof XxHash>('@node-rs/xxhash');
  const seed = Number(BigInt.asUintN(32, xxh64(Buffer.from(table.name), 0n)));
  const buckets = Array.from({ length: BUCKETS }, (): { key: Key; bytes: Buffer }[] => []);
  for (const row of table.rows()) {
    const key = table.keyOf(row);
    const bytes = bytesOf(key, table);
    buckets[xxh32(bytes, seed) % BUCKETS].push({ key, bytes });
    yield NO_ROW;
  }
  for (const bucket of buckets) {
    bucket.sort((a, b) => a.bytes.compare(b.bytes));
    for (const { key } of bucket) yield table.find(key);
  }
}
