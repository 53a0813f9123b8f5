// Stick tables between processes. A worker sends its writes; the main process, which alone has the
// sums and the peers, sends back whole entries.
import type { RateState } from '../tables/columns.js';
import type { Key } from '../tables/key-index.js';
import type { Table } from '../tables/table.js';

/** The most entries of one table in one message. */
export const BATCH = 2000;

/** A set, if there was one, and what has been added since. */
export interface Write {
  readonly type: number;
  readonly index: number;
  /** A string is a server's name. */
  set: number | string | null;
  add: number;
}

export type EntryWrites = readonly [key: Key, inUse: boolean, writes: readonly Write[]];

export interface TableWrites {
  readonly name: string;
  readonly shape: string;
  /** The worker has yet to hear of the entries that there are. */
  readonly fresh: boolean;
  readonly entries: readonly EntryWrites[];
  readonly refusals: number;
}

export type Value = number | string | RateState;
/** It has a value for each element of each column. */
export type Entry = readonly [key: Key, age: number, values: readonly Value[]];

export interface TableNews {
  readonly name: string;
  readonly shape: string;
  readonly removed: readonly Key[];
  readonly entries: readonly Entry[];
  /** Some of the entries that a fresh table lacks are still to come. */
  readonly teaching: boolean;
  readonly more: boolean;
}

export function keyShapeOf({ settings }: Table): string {
  return `${settings.keyType} ${settings.keyLength};`;
}

/** The two sides differ for a moment when a table is redefined. It starts with the key's shape. */
export function shapeOf(table: Table): string {
  const columns = table.columns.map(({ type, length, period }) => `${type.id} ${length} ${period}`);
  return keyShapeOf(table) + columns.join();
}

export function applyWrites(table: Table, row: number, writes: readonly Write[]): void {
  const { now } = table.clock;
  for (const { type, index, set, add } of writes) {
    const column = table.byType[type];
    if (column === undefined || index >= column.length) continue;
    if (set !== null)
      column.set(row, index, typeof set === 'string' ? table.serverKeys.numberOf(set) : set, now);
    if (add !== 0) column.add(row, index, add, now);
  }
}
