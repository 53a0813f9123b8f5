// Converters on the first message of a FIX (Financial Information eXchange) session.
import type { Converter } from '../keyword.js';
import { parseBounded } from '../sample.js';
import { onBytes } from './inputs.js';

const SOH = 0x01;
const EQUALS = 0x3d;
const TAG_DIGITS = 9;
const VERSIONS = ['FIX.4.0', 'FIX.4.1', 'FIX.4.2', 'FIX.4.3', 'FIX.4.4', 'FIXT.1.1'];
const TAGS = {
  BeginString: 8,
  BodyLength: 9,
  CheckSum: 10,
  MsgType: 35,
  SenderCompID: 49,
  TargetCompID: 56,
};

interface Field {
  readonly tag: number;
  readonly value: Buffer;
  /** Where the next field starts. */
  readonly end: number;
}

type Fault = 'incomplete' | 'invalid';

function readField(bytes: Buffer, start: number): Field | Fault {
  let tag = 0;
  let at = start;
  for (; bytes[at] !== EQUALS; at++) {
    if (at === bytes.length) return 'incomplete';
    const digit = bytes[at] - 0x30;
    if (digit < 0 || digit > 9 || at - start === TAG_DIGITS) return 'invalid';
    tag = tag * 10 + digit;
  }
  const end = bytes.indexOf(SOH, at);
  if (tag === 0 || end === at + 1) return 'invalid';
  return end < 0 ? 'incomplete' : { tag, value: bytes.subarray(at + 1, end), end: end + 1 };
}

function expectField(bytes: Buffer, start: number, tag: number): Field | Fault {
  const field = readField(bytes, start);
  return typeof field === 'string' || field.tag === tag ? field : 'invalid';
}

function validate(bytes: Buffer): 'valid' | Fault {
  const version = expectField(bytes, 0, TAGS.BeginString);
  if (typeof version === 'string') return version;
  if (!VERSIONS.includes(version.value.toString('latin1'))) return 'invalid';
  const length = expectField(bytes, version.end, TAGS.BodyLength);
  if (typeof length === 'string') return length;
  const digits = length.value.toString('latin1');
  if (!/^\d+$/.test(digits)) return 'invalid';

  const bodyEnd = length.end + Number(digits);
  let field = expectField(bytes, length.end, TAGS.MsgType);
  while (typeof field !== 'string' && field.end < bodyEnd && field.tag !== TAGS.CheckSum)
    field = readField(bytes, field.end);
  if (typeof field === 'string') return field;
  if (field.end !== bodyEnd || field.tag === TAGS.CheckSum) return 'invalid';

  const checksum = expectField(bytes, bodyEnd, TAGS.CheckSum);
  if (typeof checksum === 'string') return checksum;
  const sum = bytes.subarray(0, bodyEnd).reduce((total, byte) => total + byte, 0) % 256;
  return checksum.value.toString('latin1') === String(sum).padStart(3, '0') ? 'valid' : 'invalid';
}

function parseTag(text: string): number {
  if (/^\d+$/.test(text)) return parseBounded(text, 1, 10 ** TAG_DIGITS - 1);
  const named = Object.entries(TAGS).find(([name]) => name.toLowerCase() === text.toLowerCase());
  if (named !== undefined) return named[1];
  throw new Error(`unknown FIX tag "${text}"; write a number, or ${Object.keys(TAGS).join(', ')}`);
}

export const fixConverters: Converter[] = [
  onBytes(
    'fix_is_valid',
    '',
    'bool',
    'The bytes start with a FIX message of sound version, length and checksum. Waits for all of it.',
    () => (bytes, context) => {
      const verdict = validate(bytes);
      if (verdict !== 'incomplete') return verdict === 'valid';
      context.wantsMore = true;
      return undefined;
    },
  ),
  onBytes(
    'fix_tag_value',
    'tag',
    'bin',
    'The value of a tag in the first FIX message, which is not validated. Waits for it.',
    ([name]) => {
      const tag = parseTag(name);
      return (bytes, context) => {
        let field = readField(bytes, 0);
        for (; typeof field !== 'string'; field = readField(bytes, field.end)) {
          if (field.tag === tag) return field.value;
          if (field.tag === TAGS.CheckSum) return undefined;
        }
        if (field === 'incomplete') context.wantsMore = true;
        return undefined;
      };
    },
  ),
];
