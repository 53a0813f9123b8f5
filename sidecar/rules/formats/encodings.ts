// Writes a format's items as JSON or as CBOR (RFC 8949).
import type { RuleContext } from '../context.js';
import { toBool, toInt, toText, type Int, type Sample } from '../sample.js';
import type { Item } from './aliases.js';
import { hex, inHex, type Flags, type Piece } from './text.js';

type Value = null | boolean | Int | string | Buffer | Value[];

enum Major {
  Unsigned,
  Negative,
  Bytes,
  Text,
  Array,
}

const CBOR = { false: '\xf4', true: '\xf5', null: '\xf6', openMap: '\xbf', close: '\xff' };

function json(value: Value): string {
  if (Array.isArray(value)) return `[${value.map(json).join(', ')}]`;
  if (Buffer.isBuffer(value)) return json(value.toString('latin1'));
  if (typeof value !== 'string') return String(value);
  return JSON.stringify(value).replace(/[^ -~]/g, (one) => `\\u${hex(one.charCodeAt(0), 4)}`);
}

function cborHead(major: Major, argument: Int): string {
  if (argument < 24) return String.fromCharCode((major << 5) | Number(argument));
  const size = [2 ** 8, 2 ** 16, 2 ** 32, Infinity].findIndex((limit) => argument < limit);
  const bytes = Buffer.alloc(8);
  bytes.writeBigUInt64BE(BigInt(argument));
  return String.fromCharCode((major << 5) | (24 + size)) + bytes.toString('latin1', 8 - 2 ** size);
}

function cbor(value: Value): string {
  if (value === null || typeof value === 'boolean') return CBOR[`${value}`];
  if (Array.isArray(value)) return cborHead(Major.Array, value.length) + value.map(cbor).join('');
  if (Buffer.isBuffer(value)) return cborHead(Major.Bytes, value.length) + value.toString('latin1');
  if (typeof value === 'string') return cborHead(Major.Text, value.length) + value;
  return value < 0
    ? cborHead(Major.Negative, -1n - BigInt(value))
    : cborHead(Major.Unsigned, value);
}

/** CBOR is written in hex, unless the format has +bin. */
function printed(bytes: string, flags: Flags): string {
  return flags.has('bin') ? bytes : Buffer.from(bytes, 'latin1').toString('hex').toUpperCase();
}

function typed(sample: Sample, type: string | undefined, flags: Flags): Value {
  if (type === 'bool') return toBool(sample);
  if (type === 'sint') return toInt(sample) ?? null;
  if (type === 'str') return toText(sample);
  if (Buffer.isBuffer(sample) && flags.has('bin')) return sample;
  return typeof sample === 'object' ? toText(sample) : sample;
}

function reader(item: Item, flags: Flags, type?: string): (context: RuleContext) => Value {
  if ('slots' in item) {
    return (context) => {
      const slots = item.slots(context);
      if (slots === null) return null;
      return item.kind === 'list' ? slots.map((text) => text ?? null) : `{${slots.join('|')}}`;
    };
  }
  const { read } = inHex(item, flags);
  return (context) => {
    const sample = read(context);
    return sample === undefined ? null : typed(sample ?? '', type, flags);
  };
}

export function encodedPiece(item: Item, flags: Flags, type: string | undefined): Piece {
  const read = reader(item, flags, type);
  if (flags.has('json')) return (context) => json(read(context));
  return (context) => printed(cbor(read(context)), flags);
}

/** The pieces of one object, or map, that has these members. */
export function encodedLine(members: [string, Piece][], flags: Flags): (string | Piece)[] {
  if (flags.has('json')) {
    const pieces = members.flatMap(([name, value], index) => [
      `${index === 0 ? '' : ', '}${json(name)}: `,
      value,
    ]);
    return ['{', ...pieces, '}'];
  }
  const pieces = members.flatMap(([name, value]) => [printed(cbor(name), flags), value]);
  return [printed(CBOR.openMap, flags), ...pieces, printed(CBOR.close, flags)];
}
