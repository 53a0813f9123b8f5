// Encodes and decodes field sections (RFC 9204). Neither side has a dynamic table, so no stream waits for another.
import { readLatin1, writeLatin1 } from '../../net/latin1.js';
import { Field, kindOfName } from '../h2/fields.js';
import { encodedBound, writeInteger, writeString } from '../h2/hpack-encoder.js';
import { decodeHuffman } from '../h2/huffman.js';
import { ConnectionError, ErrorCode } from './frames.js';
import { STATIC_FIELDS } from './static-table.js';

const INDEXED = 0x80;
const NAME_INDEXED = 0x40;
const LITERAL = 0x20;
/** The required insert count and the base, both 0. */
const PREFIX_SIZE = 2;

const INDEXES = new Map<string, number[]>();
for (const [index, { name }] of STATIC_FIELDS.entries())
  INDEXES.set(name, [...(INDEXES.get(name) ?? []), index]);

/** `fields` is name, value, name, value... */
export function encodeSection(
  fields: readonly string[],
  sensitive: readonly string[] | null,
): Buffer {
  const buffer = Buffer.allocUnsafe(PREFIX_SIZE + encodedBound(fields));
  let at = buffer.writeUInt16BE(0);
  for (let i = 0; i < fields.length; i += 2) {
    const name = fields[i];
    const value = fields[i + 1];
    const secret = sensitive?.includes(name) === true;
    const indexes = INDEXES.get(name);
    const whole = secret ? undefined : indexes?.find((one) => STATIC_FIELDS[one].value === value);
    if (whole !== undefined) {
      at = writeInteger(buffer, at, INDEXED | 0x40, 0x3f, whole);
      continue;
    }
    if (indexes === undefined) {
      at = writeInteger(buffer, at, LITERAL | (secret ? 0x10 : 0), 0x07, name.length);
      writeLatin1(buffer, at, name);
      at += name.length;
    } else {
      at = writeInteger(buffer, at, NAME_INDEXED | (secret ? 0x30 : 0x10), 0x0f, indexes[0]);
    }
    at = writeString(buffer, at, value);
  }
  return buffer.subarray(0, at);
}

function corrupt(detail: string): ConnectionError {
  return new ConnectionError(ErrorCode.QPACK_DECOMPRESSION_FAILED, detail);
}

class SectionReader {
  at = 0;

  constructor(private readonly buffer: Buffer) {}

  integer(mask: number): number {
    const { buffer } = this;
    if (this.at >= buffer.length) throw corrupt('a field section that is cut short');
    let value = buffer[this.at++] & mask;
    if (value < mask) return value;
    for (let shift = 0; shift <= 21 && this.at < buffer.length; shift += 7) {
      const byte = buffer[this.at++];
      value += (byte & 0x7f) << shift;
      if (byte < 0x80) return value;
    }
    throw corrupt('an integer that is cut short, or too large');
  }

  field(): Field {
    const first = this.buffer[this.at];
    if (first >= INDEXED) return this.entry(0x3f);
    if (first >= NAME_INDEXED) {
      const { name, nameKind } = this.entry(0x0f);
      return new Field(name, this.text(0x7f), nameKind, (first & 0x20) !== 0);
    }
    if (first < LITERAL) throw corrupt('a reference to the dynamic table');
    const name = this.text(0x07);
    return new Field(name, this.text(0x7f), kindOfName(name), (first & 0x10) !== 0);
  }

  /** The bit above the mask tells the static table from the dynamic one. */
  private entry(mask: number): Field {
    if ((this.buffer[this.at] & (mask + 1)) === 0)
      throw corrupt('a reference to the dynamic table');
    const index = this.integer(mask);
    if (index >= STATIC_FIELDS.length) throw corrupt('an index outside the static table');
    return STATIC_FIELDS[index];
  }

  /** The bit above the mask marks the Huffman code. */
  private text(mask: number): string {
    const { buffer } = this;
    const coded = (buffer[this.at] & (mask + 1)) !== 0;
    const length = this.integer(mask);
    const start = this.at;
    this.at += length;
    if (this.at > buffer.length) throw corrupt('a string that is cut short');
    const text = coded ? decodeHuffman(buffer, start, this.at) : readLatin1(buffer, start, this.at);
    if (text === null) throw corrupt('an invalid Huffman code');
    return text;
  }
}

/** Null if the fields come to more than `maxBytes`, counted as in HTTP/1. Throws a ConnectionError. */
export function decodeSection(section: Buffer, maxBytes: number): Field[] | null {
  const reader = new SectionReader(section);
  if (reader.integer(0xff) !== 0) throw corrupt('a reference to the dynamic table');
  if (section[reader.at] >= 0x80) throw corrupt('a negative base');
  reader.integer(0x7f);
  const fields: Field[] = [];
  let bytes = 0;
  while (reader.at < section.length) {
    const field = reader.field();
    bytes += field.name.length + field.value.length + 4;
    if (bytes > maxBytes) return null;
    fields.push(field);
  }
  return fields;
}
