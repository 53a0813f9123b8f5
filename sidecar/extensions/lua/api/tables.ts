// The StickTable class, which only reads.
import { toText } from '../../../rules/sample.js';
import { keyOf, sampleOf } from '../../../rules/tables/keys.js';
import { NO_ROW, type Row } from '../../../tables/rows.js';
import type { Table } from '../../../tables/table.js';
import type { LuaClass, Value } from '../vm/values.js';

const OPERATORS = new Map<Value, (value: number, operand: number) => boolean>([
  ['eq', (value, operand) => value === operand],
  ['ne', (value, operand) => value !== operand],
  ['le', (value, operand) => value <= operand],
  ['lt', (value, operand) => value < operand],
  ['ge', (value, operand) => value >= operand],
  ['gt', (value, operand) => value > operand],
]);

function entryOf(table: Table, row: Row): Record<string, number> {
  return Object.fromEntries(
    table.columns.map((column) => [column.type.name, Math.floor(table.read(row, column, 0))]),
  );
}

/** A filter is as { "gpc0", "gt", 30 }. */
function testOf(table: Table, filter: Value): (entry: Record<string, number>) => boolean {
  const [name, operator, operand] = [1, 2, 3].map((at) => filter instanceof Map && filter.get(at));
  const holds = OPERATORS.get(operator);
  if (holds === undefined) throw new Error('a filter has a data type, an operator and a number');
  if (!table.columns.some(({ type }) => type.name === name))
    throw new Error(`the table does not store "${name}"`);
  return (entry) => holds(entry[String(name)], Number(operand));
}

export const STICK_TABLE: LuaClass<Table> = {
  name: 'StickTable',
  methods: {
    info: ({ settings, count, columns }) => ({
      type: settings.keyType === 'ipv4' ? 'ip' : settings.keyType,
      length: settings.keyLength,
      size: settings.size,
      expire: settings.expire === Infinity ? 0 : settings.expire,
      used: count,
      nopurge: !settings.evicts,
      data: Object.fromEntries(columns.map(({ type, period }) => [type.name, period || -1])),
    }),
    lookup(table, args) {
      const key = keyOf(args.text(1), table.settings);
      const row = key === undefined ? NO_ROW : table.find(key);
      if (row === NO_ROW) return undefined;
      return { ...entryOf(table, row), use: table.holdsOf(row), expire: table.timeLeft(row) };
    },
    dump(table, args) {
      const filters = args.has(1) ? [...args.table(1).values()] : [];
      const tests = filters.map((filter) => testOf(table, filter));
      const entries = new Map<Value, Value>();
      for (const row of table.rows()) {
        const entry = entryOf(table, row);
        if (table.hasExpired(row) || !tests.every((test) => test(entry))) continue;
        const key = sampleOf(table.keyOf(row), table.settings);
        entries.set(Buffer.isBuffer(key) ? key : toText(key), entry);
      }
      return entries;
    },
  },
};
