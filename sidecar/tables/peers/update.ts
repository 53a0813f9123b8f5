// The message that carries one entry.
import type { Column } from '../columns.js';
import { DATA } from '../data-types.js';
import type { Key } from '../key-index.js';
import type { Row } from '../rows.js';
import type { Table } from '../table.js';
import type { Definition } from './definition.js';
import type { Dictionary } from './dictionary.js';
import { TableMessage, type Reader, type Writer } from './wire.js';

const MICROSECONDS = 1000;
export const LONGEST_EXPIRY = 2 ** 31 - 1;

/** It is read whole before any of it is stored, so that a bad one changes nothing. */
export interface Update {
  readonly id: number;
  /** In a resync, the milliseconds that the entry has left. Null for a change as it happens. */
  readonly remaining: number | null;
  readonly key: Key;
  /** In the definition's order: one for each element, and three for a rate's. */
  readonly values: readonly number[];
  readonly server: string;
  /** From a Pillion: when the entry was written, in milliseconds since 1970. */
  readonly writtenAt: number | null;
  /** From a Pillion: how long before that each tag was set; Infinity for never. */
  readonly tagAges: readonly number[];
}

/** When a tag was set; -Infinity for never. */
export function tagTime(table: Table, row: Row, column: Column, index: number): number {
  const setAt = column.setAt(row, index);
  if (setAt !== 0) return Math.min(setAt, table.writtenAt(row));
  return column.read(row, index, 0) === 0 ? -Infinity : table.writtenAt(row);
}

export function readUpdate(
  type: TableMessage,
  body: Reader,
  { keyType, keySize, stored, pillion }: Definition,
  lastId: number,
  dictionary: Dictionary,
): Update {
  const numbered = type === TableMessage.Update || type === TableMessage.TimedUpdate;
  const id = numbered ? body.int32() : (lastId + 1) | 0;
  const remaining = type >= TableMessage.TimedUpdate ? body.int32() : null;
  const key =
    keyType === 'ipv4' || keyType === 'integer'
      ? body.int32()
      : body.text(keyType === 'string' ? body.number() : keySize);
  const values: number[] = [];
  let server = '';
  let tags = 0;
  for (const { type: data, length } of stored) {
    if (data.nature === 'tag') tags += length;
    if (data === DATA.server_key) server = dictionary.read(body);
    for (let left = data.nature === 'rate' ? 3 * length : length; left > 0; left--)
      values.push(data === DATA.server_key ? 0 : body.number());
  }
  const writtenAt = pillion === null ? null : body.number() / MICROSECONDS;
  const tagAges: number[] = [];
  while (pillion !== null && tagAges.length < tags) {
    const age = body.number();
    tagAges.push(age === 0 ? Infinity : (age - 1) / MICROSECONDS);
  }
  return { id, remaining, key, values, server, writtenAt, tagAges };
}

/** Writes this member's own values, never a sum. */
export function writeUpdate(
  out: Writer,
  type: TableMessage,
  id: number,
  table: Table,
  row: Row,
  columns: readonly Column[],
  dictionary: Dictionary,
): void {
  const { now, epoch } = table.clock;
  const { expire, keyType } = table.settings;
  const writtenAt = table.writtenAt(row);
  const start = out.beginMessage(type);
  if (type === TableMessage.Update || type === TableMessage.TimedUpdate) out.int32(id);
  if (type >= TableMessage.TimedUpdate) {
    const remaining = Math.min(Math.max(1, writtenAt + expire - now), LONGEST_EXPIRY);
    out.int32(expire === Infinity ? 0 : remaining);
  }
  const key = table.keyOf(row);
  if (typeof key === 'number') {
    out.int32(key);
  } else {
    if (keyType === 'string') out.number(key.length);
    out.text(key);
  }
  for (const column of columns) {
    for (let index = 0; index < column.length; index++) {
      if (column.period > 0) for (const part of column.rateState(row, index, now)) out.number(part);
      else if (column.type !== DATA.server_key) out.number(column.read(row, index, now));
      else dictionary.write(out, table.serverKeys.nameOf(column.read(row, 0, now)) ?? '');
    }
  }
  out.number((epoch + writtenAt) * MICROSECONDS);
  for (const column of columns) {
    for (let index = 0; column.type.nature === 'tag' && index < column.length; index++) {
      const age = writtenAt - tagTime(table, row, column, index);
      out.number(age === Infinity ? 0 : 1 + age * MICROSECONDS);
    }
  }
  out.endPart(start);
}
