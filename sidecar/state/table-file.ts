// Writes one stick table to a file, and reads it back, a slice at each turn.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { writeSealed } from '../base/sealed-file.js';
import { streamSealed } from '../base/sealed-stream.js';
import type { Column, RateState } from '../tables/columns.js';
import { DATA } from '../tables/data-types.js';
import type { Key } from '../tables/key-index.js';
import { NO_ROW, type Row } from '../tables/rows.js';
import type { Table } from '../tables/table.js';

const FORMAT = 1;
const ROWS_PER_TURN = 2000;
const TEXT_PER_TURN = 65_536;
/** Ages are sorted on a logarithmic scale, with this many steps to each doubling. */
const STEPS = 1024;
const AGE_STEPS = 48 * STEPS;

interface Header {
  readonly format: number;
  readonly name: string;
  /** Milliseconds since 1970. Ages count back from it, so one is negative if it changed during the save. */
  readonly saved_at: number;
  readonly key_type: string;
  readonly key_length: number;
  readonly store: readonly { type: string; length: number; period: number }[];
}

/** A server's name, a rate, or any other number. 0 is "nothing" for all three. */
type Value = string | RateState | number;
type Entry = [key: Key, age: number, ...values: Value[]];

function valueOf(table: Table, row: Row, column: Column, index: number, savedAt: number): Value {
  const { now } = table.clock;
  const own = column.read(row, index, now);
  if (column.type === DATA.server_key) return table.serverKeys.nameOf(own) ?? 0;
  if (column.period === 0 || own === 0) return own;
  const [age, current, previous] = column.rateState(row, index, now);
  return [Math.round(age - (now - savedAt)), current, previous];
}

function* chunksOf(table: Table): Generator<string> {
  const { clock, settings } = table;
  const savedAt = clock.tick();
  // A gauge counts connections, and none of those outlives the process.
  const columns = table.columns.filter(({ type }) => type.nature !== 'gauge');
  const header: Header = {
    format: FORMAT,
    name: settings.name,
    saved_at: Math.round(clock.epoch + savedAt),
    key_type: settings.keyType,
    key_length: settings.keyLength,
    store: columns.map(({ type, length, period }) => ({ type: type.name, length, period })),
  };
  let text = `${JSON.stringify(header)}\n`;
  let seen = 0;
  for (const row of table.rows()) {
    const age = table.holdsOf(row) > 0 ? 0 : Math.round(savedAt - table.writtenAt(row));
    const entry: Entry = [table.keyOf(row), age];
    for (const column of columns)
      for (let i = 0; i < column.length; i++) entry.push(valueOf(table, row, column, i, savedAt));
    const onlyOthers = settings.sums && entry.every((value, at) => at < 2 || value === 0);
    if (!onlyOthers && !table.hasExpired(row)) text += `${JSON.stringify(entry)}\n`;
    if (++seen % ROWS_PER_TURN !== 0 && text.length < TEXT_PER_TURN) continue;
    yield text;
    text = '';
    if (table.settings !== settings && !isSameShape(table, header, columns))
      throw new Error('the table was redefined meanwhile');
  }
  yield text;
}

function hasKeysOf({ settings }: Table, header: Header): boolean {
  return settings.keyType === header.key_type && settings.keyLength === header.key_length;
}

function isSameShape(table: Table, header: Header, columns: readonly Column[]): boolean {
  return hasKeysOf(table, header) && columns.every((column) => table.columns.includes(column));
}

export function saveTable(table: Table, file: string): Promise<void> {
  return writeSealed(file, chunksOf(table), Infinity);
}

/** What has been counted since the start is added, and a tag set since then stays. */
function restoreValue(
  table: Table,
  row: Row,
  column: Column,
  index: number,
  value: Value,
  savedAt: number,
): void {
  const { now } = table.clock;
  const since = column.read(row, index, now);
  if (typeof value === 'object') {
    column.setRate(row, index, value, savedAt);
    if (since > 0) column.add(row, index, Math.round(since), now);
  } else if (column.type.nature !== 'tag' || since === 0) {
    const number = typeof value === 'string' ? table.serverKeys.numberOf(value) : value;
    column.add(row, index, number, now);
  }
}

function restoreEntries(table: Table, header: Header, lines: readonly string[]): void {
  const { clock, settings } = table;
  if (!hasKeysOf(table, header)) throw new Error('the table now has another kind of key');
  const now = clock.tick();
  const savedAt = Math.min(now, header.saved_at - clock.epoch);
  const places = header.store.flatMap(({ type, length, period }) => {
    const column = table.columns.find((one) => one.type.name === type && one.period === period);
    return Array.from({ length }, (_, index) =>
      column !== undefined && index < column.length ? { column, index } : null,
    );
  });
  for (const line of lines) {
    const [key, age, ...values] = JSON.parse(line) as Entry;
    const time = Math.min(now, savedAt - age);
    if (now - time >= settings.expire) continue;
    let row = table.find(key);
    if (row === NO_ROW) {
      if (table.count >= settings.size) continue;
      row = table.obtain(key);
      if (row === NO_ROW) continue;
      table.stamp(row, time);
    } else if (settings.peerGroup !== undefined && !settings.sums) {
      // It may have come from a peer, and then has these counts in it already.
      continue;
    }
    for (const [at, place] of places.entries())
      if (place !== null && values[at] !== 0)
        restoreValue(table, row, place.column, place.index, values[at], savedAt);
    table.watcher?.onWritten(row);
    // Nobody else can publish this member's share.
    if (settings.sums) table.changes.note(row);
  }
}

/** Expiry and eviction take entries in the order of their stamps, which a file does not have. */
async function stampOldestFirst(table: Table): Promise<void> {
  const { end, clock } = table;
  const began = clock.now;
  const heads = new Int32Array(AGE_STEPS);
  const links = new Int32Array(end);
  let seen = 0;
  for (const row of table.rows()) {
    if (row >= end) break;
    const step = Math.floor(STEPS * Math.log2(1 + Math.max(0, began - table.writtenAt(row))));
    links[row] = heads[step];
    heads[step] = row;
    if (++seen % ROWS_PER_TURN === 0) await nextTurn();
  }
  for (const head of heads.reverse()) {
    for (let row = head; row !== NO_ROW; row = links[row]) {
      if (table.find(table.keyOf(row)) === row) table.stamp(row, table.writtenAt(row));
      if (++seen % ROWS_PER_TURN === 0) await nextTurn();
    }
  }
  for (const row of table.rows()) {
    if (table.writtenAt(row) > began) table.stamp(row, table.writtenAt(row));
    if (++seen % ROWS_PER_TURN === 0) await nextTurn();
  }
}

/** The table may be in use. Throws an error that says what is wrong with the file. */
export async function loadTable(table: Table, file: string): Promise<void> {
  let header: Header | undefined;
  for await (const lines of streamSealed(file, FORMAT, "a stick table's file")) {
    header ??= JSON.parse(lines.shift() ?? '') as Header;
    restoreEntries(table, header, lines);
  }
  await stampOldestFirst(table);
}
