// The message that says what a table's updates hold.
import type { KeyType } from '../../model/generated/types.js';
import { DATA_TYPES } from '../data-types.js';
import type { Stored } from '../settings.js';
import { TableMessage, WireError, type Reader, type Writer } from './wire.js';

const KEY_CODES: Record<KeyType, number> = { integer: 2, ipv4: 4, ipv6: 5, string: 6, binary: 7 };
/** Opens our own fields, which come last: the protocol has a receiver skip what it does not know there. */
const MARK = 'Pillion\x01';
const MAX_NAME = 1024;
const MAX_ARRAY = 100;
const SUMS = 1;

export interface Definition {
  /** The sender's number for it. */
  readonly id: number;
  /** Bytes, as Latin-1. */
  readonly name: string;
  /** Undefined for one that we do not know. */
  readonly keyType: KeyType | undefined;
  /** For a string, with room for a final zero. */
  readonly keySize: number;
  /** Milliseconds, or 0. */
  readonly expire: number;
  /** The types that we know. Any others have higher numbers, so their values come last and are skipped. */
  readonly stored: readonly Stored[];
  /** From a Pillion, whose updates then end with times. `sentAt` is milliseconds since 1970. */
  readonly pillion: { readonly sums: boolean; readonly sentAt: number } | null;
}

export function writeDefinition(out: Writer, definition: Definition & { keyType: KeyType }): void {
  const { name, stored, pillion } = definition;
  const start = out.beginMessage(TableMessage.Definition);
  out.number(definition.id);
  out.number(name.length);
  out.text(name);
  out.number(KEY_CODES[definition.keyType]);
  out.number(definition.keySize);
  out.number(stored.reduce((bits, { type }) => bits | (1 << type.id), 0));
  out.number(definition.expire);
  for (const { type, length, period } of stored) {
    if (type.isArray || period > 0) out.number(type.id);
    if (type.isArray) out.number(length);
    if (period > 0) out.number(period);
  }
  if (pillion !== null) {
    out.text(MARK);
    out.number(pillion.sums ? SUMS : 0);
    out.number(pillion.sentAt);
  }
  out.endPart(start);
}

function readStored(body: Reader, bits: number): Stored[] {
  // Version 2.0 ends before the periods.
  const bare = body.left === 0;
  return DATA_TYPES.filter(({ id }) => (bits >>> id) & 1).map((type) => {
    const isRate = type.nature === 'rate';
    if (!type.isArray && (!isRate || bare)) return { type, length: 1, period: 0 };
    if (body.number() !== type.id) throw new WireError(`a definition misplaces ${type.name}`);
    const length = type.isArray ? body.number() : 1;
    if (length > MAX_ARRAY) throw new WireError(`an array has more than ${MAX_ARRAY} elements`);
    return { type, length, period: isRate ? body.number() : 0 };
  });
}

export function readDefinition(body: Reader): Definition {
  const id = body.number();
  const name = body.text(body.number());
  if (name.length > MAX_NAME) throw new WireError(`a name has more than ${MAX_NAME} bytes`);
  const code = body.number();
  const keyType = (Object.keys(KEY_CODES) as KeyType[]).find((type) => KEY_CODES[type] === code);
  const keySize = body.number();
  const bits = body.bits();
  const expire = body.left > 0 ? body.number() : 0;
  const stored = readStored(body, bits);
  const marked = body.left > MARK.length && body.text(MARK.length) === MARK;
  const pillion = marked ? { sums: (body.bits() & SUMS) !== 0, sentAt: body.number() } : null;
  return { id, name, keyType, keySize, expire, stored, pillion };
}
