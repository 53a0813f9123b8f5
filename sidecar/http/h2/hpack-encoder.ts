// Encodes header blocks, by the static table alone: that costs the least CPU, and one client's
// fields can then tell nothing of another's on a shared connection.
import { writeLatin1 } from '../../net/latin1.js';
import { STATIC_FIELDS } from './fields.js';

const NAME_INDEX = new Map(
  STATIC_FIELDS.map(({ name }, index) => [name, index + 1] as const).reverse(),
);
/** The pseudo-fields and their values, up to the last status. */
const LAST_PSEUDO = 14;
/** Beyond this length a call into Node is cheaper than a loop. */
const LOOP_LIMIT = 24;
/** At most this much is added to the length of a name and its value. */
const FIELD_OVERHEAD = 11;

export function writeInteger(
  buffer: Buffer,
  at: number,
  flags: number,
  mask: number,
  value: number,
): number {
  buffer[at++] = flags | Math.min(value, mask);
  if (value < mask) return at;
  for (value -= mask; value >= 0x80; value >>>= 7) buffer[at++] = value | 0x80;
  buffer[at] = value;
  return at + 1;
}

export function writeString(buffer: Buffer, at: number, text: string): number {
  const { length } = text;
  at = writeInteger(buffer, at, 0, 0x7f, length);
  if (length > LOOP_LIMIT) writeLatin1(buffer, at, text);
  else for (let i = 0; i < length; i++) buffer[at + i] = text.charCodeAt(i);
  return at + length;
}

/** The most that `encodeFields` can write. */
export function encodedBound(fields: readonly string[]): number {
  let size = 1 + (fields.length >> 1) * FIELD_OVERHEAD;
  for (let i = 0; i < fields.length; i++) size += fields[i].length;
  return size;
}

/** `fields` is name, value, name, value... Returns the position after them. */
export function encodeFields(
  buffer: Buffer,
  at: number,
  fields: readonly string[],
  sensitive: readonly string[] | null,
): number {
  for (let i = 0; i < fields.length; i += 2) {
    const name = fields[i];
    const value = fields[i + 1];
    const index = NAME_INDEX.get(name) ?? 0;
    const whole = index > 0 && index <= LAST_PSEUDO ? indexOfPair(index, value) : 0;
    if (whole > 0) {
      buffer[at++] = 0x80 | whole;
      continue;
    }
    at = writeInteger(buffer, at, sensitive?.includes(name) ? 0x10 : 0, 0x0f, index);
    if (index === 0) at = writeString(buffer, at, name);
    at = writeString(buffer, at, value);
  }
  return at;
}

function indexOfPair(first: number, value: string): number {
  const { name } = STATIC_FIELDS[first - 1];
  for (let index = first; STATIC_FIELDS[index - 1].name === name; index++) {
    if (STATIC_FIELDS[index - 1].value === value) return index;
  }
  return 0;
}
