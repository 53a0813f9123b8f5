// Estimates the memory that configuration will take, from its text, its wire form or its specs.
//
// The figures are bytes of resident memory, measured with thousands of servers, clusters, routes and rules.
import type { Steps } from '../base/slices.js';
import type { Kind, Resource } from './resource.js';

interface Rates {
  readonly resource: number;
  readonly message: number;
  readonly text: number;
  /** For each character of a rule. */
  readonly rule: number;
}

export interface WireRates {
  readonly resource: number;
  readonly field: number;
}

const USUAL: Rates = { resource: 700, message: 500, text: 150, rule: 60 };
const BY_KIND: Partial<Record<Kind, Rates>> = {
  server: { ...USUAL, resource: 200 },
  patternSet: { ...USUAL, message: 60, rule: 0 },
  secret: { ...USUAL, resource: 30_000, rule: 0 },
};
const PER_CHARACTER = 2;
/** For each colon, comma and line of a file, while it is parsed and checked. */
const PER_SEPARATOR = 800;
const ITEMS_PER_STEP = 500;
const MAX_DEPTH = 32;

export function costOfText(text: string): number {
  const separator = /[:,\n]/g;
  let cost = 2 * PER_CHARACTER * text.length;
  while (separator.test(text)) cost += PER_SEPARATOR;
  return cost;
}

function costOfValue(value: unknown, rates: Rates, inList: boolean): number {
  if (typeof value === 'string') {
    const isRule = inList && value.includes(' ');
    return rates.text + value.length * (PER_CHARACTER + (isRule ? rates.rule : 0));
  }
  if (typeof value !== 'object' || value === null || ArrayBuffer.isView(value)) return 0;
  const isList = Array.isArray(value);
  let cost = isList ? 0 : rates.message;
  for (const part of Object.values(value)) cost += costOfValue(part, rates, isList);
  return cost;
}

/** Once it is built. */
export function* costOfResource({ kind, spec }: Resource): Steps<number> {
  const rates = BY_KIND[kind] ?? USUAL;
  let cost = rates.resource + rates.message;
  let items = 0;
  for (const field of Object.values(spec)) {
    const isList = Array.isArray(field);
    for (const value of isList ? field : [field]) {
      cost += costOfValue(value, rates, isList);
      if (++items % ITEMS_PER_STEP === 0) yield;
    }
  }
  return cost;
}

/** The fields of a protobuf message at every depth, with no schema. Zero if it is no message, as most text is not. */
function countFields(bytes: Uint8Array, start = 0, end = bytes.length, depth = 0): number {
  let at = start;
  const varint = (): number => {
    let value = 0;
    for (let scale = 1; at < end; scale *= 128) {
      const byte = bytes[at++];
      value += (byte & 0x7f) * scale;
      if (byte < 0x80) return value;
    }
    at = Infinity;
    return 0;
  };
  let count = 0;
  while (at < end) {
    const wireType = varint() % 8;
    count++;
    if (wireType === 0) varint();
    else if (wireType === 1) at += 8;
    else if (wireType === 5) at += 4;
    else if (wireType === 2) {
      const length = varint();
      if (at + length <= end && depth < MAX_DEPTH)
        count += countFields(bytes, at, at + length, depth + 1);
      at += length;
    } else return 0;
  }
  return at === end ? count : 0;
}

/** The rates depend on what is made of the message. */
export function costOfWire(bytes: Uint8Array, { resource, field }: WireRates): number {
  return resource + PER_CHARACTER * bytes.length + field * countFields(bytes);
}
