// Commands that list, write and remove stick tables' entries.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { printable } from '../../base/diagnostics.js';
import type { Words } from '../../rules/keyword.js';
import { parseBounded, parseInteger, type Int } from '../../rules/sample.js';
import type { Column } from '../../tables/columns.js';
import { DATA, DATA_TYPES } from '../../tables/data-types.js';
import { NO_ROW, type Row } from '../../tables/rows.js';
import type { Table } from '../../tables/table.js';
import { endOf, needLevel, type CliSession, type Commands, type Output } from './command.js';
import { entryLine, headerLine, parseKey, shownValue } from './table-text.js';

const ROWS_PER_TURN = 2000;
/** A slice of output also ends at this length, since one entry can have hundreds of values. */
const TEXT_PER_TURN = 32_768;
const CHOICES = '[key KEY | ptr REF | data.TYPE eq|ne|le|lt|ge|gt VALUE...]';

const OPERATORS: Record<string, (value: number, operand: Int) => boolean> = {
  eq: (value, operand) => value === operand,
  ne: (value, operand) => value !== operand,
  le: (value, operand) => value <= operand,
  lt: (value, operand) => value < operand,
  ge: (value, operand) => value >= operand,
  gt: (value, operand) => value > operand,
};

function takeTable(words: Words, { engine }: CliSession): Table {
  const name = Buffer.from(words.take('the table'), 'latin1').toString();
  const table = engine.shared.tables.get(name);
  if (table === undefined) throw new Error('No such table');
  return table;
}

/** The entry that `key KEY` or `ptr REF` names: NO_ROW if there is none, and null if neither comes next. */
function takeEntry(words: Words, table: Table): Row | null {
  if (words.accept('key')) return table.find(parseKey(words.take('the key'), table.settings));
  if (!words.accept('ptr')) return null;
  const text = words.take('the reference');
  if (!/^0x[\da-f]+$/i.test(text)) throw new Error(`"${text}" is not a reference, such as 0x1f`);
  const row = Number(text);
  // A removed row still has its last key, which then leads elsewhere or nowhere.
  if (row !== NO_ROW && row < table.end && table.find(table.keyOf(row)) === row) return row;
  throw new Error('No entry can be found matching ptr.');
}

function takeElement(words: Words, table: Table): { column: Column; index: number } {
  const word = words.take('the data type');
  const [, name, digits] = /^data\.(\w+)(?:\[(\d+)\])?$/.exec(word) ?? [];
  if (name === undefined) throw new Error(`unexpected "${word}"; write data.TYPE, key or ptr`);
  const type = DATA_TYPES.find((one) => one.name === name);
  if (type === undefined) throw new Error(`Unknown data type: ${name}`);
  const column = table.byType[type.id];
  if (column === undefined) throw new Error(`Data type not stored in this table: ${name}`);
  const index = Number(digits ?? 0);
  if (index >= column.length)
    throw new Error(`${word}: the index can be at most ${column.length - 1}`);
  return { column, index };
}

function takeFilter(words: Words, table: Table): (row: Row) => boolean {
  const { column, index } = takeElement(words, table);
  const { type } = column;
  const operator = words.take('the operator');
  if (!Object.hasOwn(OPERATORS, operator))
    throw new Error(`"${operator}" is not an operator; there is eq, ne, le, lt, ge, gt`);
  const text = words.take('the value');
  const byName = type === DATA.server_key;
  if (byName && operator !== 'eq' && operator !== 'ne')
    throw new Error('server_key can only be compared with eq or ne');
  const operand = byName ? 0 : parseInteger(text);
  return (row) => {
    // An update of the table between two slices may have replaced the column.
    const current = table.byType[type.id];
    if (current === undefined || index >= current.length) return false;
    const value = shownValue(table, row, current, index);
    if (byName) return ((table.serverKeys.nameOf(value) ?? '-') === text) === (operator === 'eq');
    return OPERATORS[operator](value, operand);
  };
}

function takeFilters(words: Words, table: Table): (row: Row) => boolean {
  const filters: ((row: Row) => boolean)[] = [];
  while (words.rest().length > 0) filters.push(takeFilter(words, table));
  return (row) => filters.every((filter) => filter(row));
}

async function* dump(table: Table, matches: (row: Row) => boolean): AsyncGenerator<Output> {
  table.sweep();
  let raw = `${printable(headerLine(table))}\n`;
  let seen = 0;
  for (const row of table.rows()) {
    if (!table.hasExpired(row) && matches(row)) raw += `${entryLine(table, row)}\n`;
    if (++seen % ROWS_PER_TURN !== 0 && raw.length < TEXT_PER_TURN) continue;
    yield { raw };
    raw = '';
  }
  yield { raw };
}

function takeWrite(words: Words, table: Table): (row: Row) => void {
  const { column, index } = takeElement(words, table);
  const text = words.take('the value');
  const { now } = table.clock;
  if (column.type === DATA.server_key)
    return (row) => column.set(row, 0, text === '-' ? 0 : table.serverKeys.numberOf(text), now);
  const most = column.type.name.match(/^bytes_.*_cnt$/) ? Number.MAX_SAFE_INTEGER : 2 ** 32 - 1;
  const value = parseBounded(text, 0, most);
  return (row) => column.set(row, index, value, now);
}

export const tableCommands: Commands = {
  'show table': {
    usage: `[TABLE ${CHOICES}]`,
    summary: "lists the stick tables, or one table's entries",
    level: 'user',
    run(words, session) {
      if (words.rest().length === 0)
        return [...session.engine.shared.tables.values()].map(headerLine);
      needLevel(session, 'operator');
      const table = takeTable(words, session);
      const row = takeEntry(words, table);
      if (row === null) return dump(table, takeFilters(words, table));
      endOf(words);
      return row === NO_ROW ? [] : [headerLine(table), entryLine(table, row)];
    },
  },
  'set table': {
    usage: 'TABLE key KEY|ptr REF [data.TYPE VALUE]...',
    summary: "makes or changes a stick table's entry",
    level: 'operator',
    run(words, session) {
      const table = takeTable(words, session);
      const key = words.accept('key') ? parseKey(words.take('the key'), table.settings) : null;
      const known = key === null ? takeEntry(words, table) : null;
      const writes: ((row: Row) => void)[] = [];
      while (words.rest().length > 0) writes.push(takeWrite(words, table));
      const row = key === null ? known : table.obtain(key);
      if (row === null) throw new Error('"key" or "ptr" is missing');
      if (row === NO_ROW) throw new Error('Unable to allocate a new entry: the table is full');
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
      const table = takeTable(words, session);
      const named = takeEntry(words, table);
      if (named !== null) {
        endOf(words);
        if (named === NO_ROW) return [];
        if (table.holdsOf(named) > 0) throw new Error('Entry currently in use, cannot remove');
        table.remove(named);
        return [];
      }
      const matches = takeFilters(words, table);
      let seen = 0;
      for (const row of table.rows()) {
        if (table.holdsOf(row) === 0 && matches(row)) table.remove(row);
        if (++seen % ROWS_PER_TURN === 0) await nextTurn();
      }
      return [];
    },
  },
};
