// Commands that list, write and remove stick tables' entries.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { messageOf, printable } from '../../base/diagnostics.js';
import type { Words } from '../../rules/keyword.js';
import type { Column } from '../../tables/columns.js';
import { DATA, DATA_TYPES } from '../../tables/data-types.js';
import type { Key } from '../../tables/key-index.js';
import { NO_ROW, type Row } from '../../tables/rows.js';
import type { Table } from '../../tables/table.js';
import { takeOr } from './checks.js';
import { endOf, needLevel, type CliSession, type Commands, type Output } from './command.js';
import { rowsInOrder } from './table-order.js';
import { entryLine, headerLine, parseKey, shownValue } from './table-text.js';

const ROWS_PER_TURN = 2000;
/** A slice of output also ends at this length, since one entry can have hundreds of values. */
const TEXT_PER_TURN = 32_768;
const CHOICES = '[key KEY | ptr REF | data.TYPE eq|ne|le|lt|ge|gt VALUE...]';

const ENTRY_FORMS = '<operator> <value> or <table> key <key> or <table> ptr <ptr>';
const COMPLAINTS = {
  show: 'Optional argument only supports "data.<store_data_type>" <operator> <value> or key <key> or ptr <ptr>',
  set: 'Required arguments: <table> key <key> [data.<store_data_type> <value>]* or <table> ptr <ptr> [data.<store_data_type> <value>]*',
  clear: `Required arguments: <table> "data.<store_data_type>" ${ENTRY_FORMS}`,
};

const OPERATORS: Record<string, (value: number, operand: number) => boolean> = {
  eq: (value, operand) => value === operand,
  ne: (value, operand) => value !== operand,
  le: (value, operand) => value <= operand,
  lt: (value, operand) => value < operand,
  ge: (value, operand) => value >= operand,
  gt: (value, operand) => value > operand,
};

function takeTable(words: Words, { engine }: CliSession, complaint: string): Table {
  const name = Buffer.from(takeOr(words, complaint), 'latin1').toString();
  const table = engine.shared.tables.get(name);
  if (table === undefined) throw new Error('No such table');
  return table;
}

function takeKey(words: Words, { settings }: Table): Key {
  return parseKey(takeOr(words, 'Key value expected'), settings);
}

/** The entry that `key KEY` or `ptr REF` names: NO_ROW if there is none, and null if neither comes next. */
function takeEntry(words: Words, table: Table): Row | null {
  if (words.accept('key')) return table.find(takeKey(words, table));
  if (!words.accept('ptr')) return null;
  const text = takeOr(words, 'Pointer expected (0xffff notation)');
  if (!/^0x[\da-f]+$/i.test(text)) throw new Error('Pointer expected (0xffff notation)');
  const row = Number(text);
  // A removed row still has its last key, which then leads elsewhere or nowhere.
  if (row !== NO_ROW && row < table.end && table.find(table.keyOf(row)) === row) return row;
  throw new Error('No entry can be found matching ptr.');
}

/** The index may lie beyond the array. */
function takeElement(words: Words, table: Table): { column: Column; index: number } {
  const [, name, digits] = /^data\.(\w+)(?:\[(\d+)\])?$/.exec(words.take('the data type')) ?? [];
  const type = DATA_TYPES.find((one) => one.name === name);
  if (type === undefined || (digits !== undefined && !type.isArray))
    throw new Error('Unknown data type');
  const column = table.byType[type.id];
  if (column === undefined) throw new Error('Data type not stored in this table');
  return { column, index: Number(digits ?? 0) };
}

function takeInteger(words: Words, purpose: string): bigint {
  const complaint = `Require a valid integer value to ${purpose}`;
  const text = takeOr(words, complaint);
  if (!/^[+-]?\d+$/.test(text)) throw new Error(complaint);
  return BigInt(text);
}

function takeFilter(words: Words, table: Table): (row: Row) => boolean {
  const { column, index } = takeElement(words, table);
  const { type } = column;
  const [operator = ''] = words.rest();
  if (!Object.hasOwn(OPERATORS, operator))
    throw new Error('Require and operator among "eq", "ne", "le", "ge", "lt", "gt"');
  words.take('the operator');
  const byName = type === DATA.server_key;
  if (byName && operator !== 'eq' && operator !== 'ne')
    throw new Error('server_key can only be compared with eq or ne');
  const operand = byName ? words.take('the value') : Number(takeInteger(words, 'compare against'));
  return (row) => {
    // An update of the table between two slices may have replaced the column.
    const current = table.byType[type.id];
    if (current === undefined || index >= current.length) return false;
    const value = shownValue(table, row, current, index);
    if (typeof operand === 'number') return OPERATORS[operator](value, operand);
    return ((table.serverKeys.nameOf(value) ?? '-') === operand) === (operator === 'eq');
  };
}

function takeFilters(words: Words, table: Table, complaint: string): (row: Row) => boolean {
  if (words.rest()[0]?.startsWith('data.') === false) throw new Error(complaint);
  const filters: ((row: Row) => boolean)[] = [];
  try {
    while (words.rest().length > 0) filters.push(takeFilter(words, table));
  } catch (error) {
    throw new Error(`Filter entry #${filters.length + 1}: ${messageOf(error)}`, { cause: error });
  }
  return (row) => filters.every((filter) => filter(row));
}

async function* dump(table: Table, matches: (row: Row) => boolean): AsyncGenerator<Output> {
  table.sweep();
  let raw = `${printable(headerLine(table))}\n`;
  let seen = 0;
  for (const row of rowsInOrder(table)) {
    const shown = row !== NO_ROW && !table.hasExpired(row) && matches(row);
    if (shown) raw += `${entryLine(table, row)}\n`;
    if (++seen % ROWS_PER_TURN !== 0 && raw.length < TEXT_PER_TURN) continue;
    yield { raw };
    raw = '';
  }
  yield { raw };
}

/** As much of it as HAProxy has bits for. */
function fitted(value: bigint, { type }: Column): number {
  if (type === DATA.server_id) return Number(BigInt.asIntN(32, value));
  const isWide = type === DATA.bytes_in_cnt || type === DATA.bytes_out_cnt;
  return Number(BigInt.asUintN(isWide ? 53 : 32, value));
}

function takeWrite(words: Words, table: Table): (row: Row) => void {
  if (!words.rest()[0].startsWith('data.'))
    throw new Error('"data.<type>" followed by a value expected');
  const { column, index } = takeElement(words, table);
  if (index >= column.length) throw new Error('index out of range in this data array');
  const { now } = table.clock;
  if (column.type === DATA.server_key) {
    const name = words.take('the value');
    return (row) => column.set(row, 0, name === '-' ? 0 : table.serverKeys.numberOf(name), now);
  }
  const value = fitted(takeInteger(words, 'store'), column);
  return (row) => column.set(row, index, value, now);
}

export const tableCommands: Commands = {
  'show table': {
    usage: `[TABLE ${CHOICES}]`,
    summary: "lists the stick tables, or one table's entries",
    level: 'user',
    run(words, session) {
      if (words.rest().length === 0)
        return [...session.engine.shared.tables.values()].reverse().map(headerLine);
      needLevel(session, 'operator');
      const table = takeTable(words, session, COMPLAINTS.show);
      const row = takeEntry(words, table);
      if (row === null) return dump(table, takeFilters(words, table, COMPLAINTS.show));
      return row === NO_ROW ? [] : [headerLine(table), entryLine(table, row)];
    },
  },
  'set table': {
    usage: 'TABLE key KEY|ptr REF [data.TYPE VALUE]...',
    summary: "makes or changes a stick table's entry",
    level: 'operator',
    run(words, session) {
      const table = takeTable(words, session, COMPLAINTS.set);
      const key = words.accept('key') ? takeKey(words, table) : null;
      const known = key === null ? takeEntry(words, table) : null;
      if (key === null && known === null) throw new Error(COMPLAINTS.set);
      const writes: ((row: Row) => void)[] = [];
      while (words.rest().length > 0) writes.push(takeWrite(words, table));
      const row = key === null ? (known as Row) : table.obtain(key);
      if (row === NO_ROW) throw new Error('Unable to allocate a new entry');
      for (const write of writes) write(row);
      table.touch(row);
      return [];
    },
  },
  'clear table': {
    usage: `TABLE ${CHOICES}`,
    summary: "removes a stick table's entries, but for those in use",
    level: 'operator',
    async run(words, session) {
      const table = takeTable(words, session, COMPLAINTS.clear);
      const named = takeEntry(words, table);
      if (named !== null) {
        endOf(words);
        if (named === NO_ROW) return [];
        if (table.holdsOf(named) > 0) throw new Error('Entry currently in use, cannot remove');
        table.remove(named);
        return [];
      }
      const matches = takeFilters(words, table, COMPLAINTS.clear);
      let seen = 0;
      for (const row of table.rows()) {
        if (table.holdsOf(row) === 0 && matches(row)) table.remove(row);
        if (++seen % ROWS_PER_TURN === 0) await nextTurn();
      }
      return [];
    },
  },
};
