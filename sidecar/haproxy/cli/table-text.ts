// Stick tables' keys and entries as the CLI writes and reads them, in HAProxy's format.
import { keyOf, sampleOf } from '../../rules/tables/keys.js';
import { parseBounded, parseHex, toText } from '../../rules/sample.js';
import type { Column } from '../../tables/columns.js';
import { DATA } from '../../tables/data-types.js';
import type { Key } from '../../tables/key-index.js';
import type { Row } from '../../tables/rows.js';
import type { TableSettings } from '../../tables/settings.js';
import type { Table } from '../../tables/table.js';

const ESCAPES: Record<string, string> = {
  '\t': '\\t',
  '\n': '\\n',
  '\r': '\\r',
  '\x1b': '\\e',
  ' ': '\\ ',
  '=': '\\=',
  '\\': '\\\\',
};

/** Keys come from clients, and must not be able to forge a field or a line. */
function escaped(text: string): string {
  return text.replace(
    /[^!-~]|[=\\]/g,
    (one) => ESCAPES[one] ?? `\\x${one.charCodeAt(0).toString(16).toUpperCase().padStart(2, '0')}`,
  );
}

function keyText(key: Key, settings: TableSettings): string {
  const sample = sampleOf(key, settings);
  return Buffer.isBuffer(sample) ? sample.toString('hex').toUpperCase() : escaped(toText(sample));
}

export function parseKey(text: string, settings: TableSettings): Key {
  if (settings.keyType === 'integer') return parseBounded(text, -(2 ** 31), 2 ** 32 - 1) | 0;
  const key = keyOf(settings.keyType === 'binary' ? parseHex(text) : text, settings);
  if (key === undefined) throw new Error('Invalid key');
  return key;
}

export function shownValue(table: Table, row: Row, column: Column, index: number): number {
  return Math.floor(table.read(row, column, index));
}

export function headerLine({ settings: { name, keyType, size }, count }: Table): string {
  const type = keyType === 'ipv4' ? 'ip' : keyType;
  return `# table: ${name}, type: ${type}, size:${size}, used:${count}`;
}

function fieldText(table: Table, row: Row, column: Column, index: number): string {
  const { type, period } = column;
  const value = shownValue(table, row, column, index);
  if (type === DATA.server_key)
    return `server_key=${escaped(table.serverKeys.nameOf(value) ?? '-')}`;
  const name = type.isArray ? `${type.name.slice(0, 3)}${index}${type.name.slice(3)}` : type.name;
  return period === 0 ? `${name}=${value}` : `${name}(${period})=${value}`;
}

export function entryLine(table: Table, row: Row): string {
  const { settings } = table;
  const expiry = table.timeLeft(row);
  const key = keyText(table.keyOf(row), settings);
  let line = `0x${row.toString(16)}: key=${key} use=${table.holdsOf(row)} exp=${expiry} shard=0`;
  for (const column of table.columns)
    for (let index = 0; index < column.length; index++)
      line += ` ${fieldText(table, row, column, index)}`;
  return line;
}
