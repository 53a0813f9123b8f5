// Decodes header blocks (RFC 7541).
import { readLatin1 } from '../../net/latin1.js';
import { Field, kindOfName, STATIC_FIELDS } from './fields.js';
import { ConnectionError, ErrorCode } from './frames.js';
import { decodeHuffman } from './huffman.js';

const TABLE_SIZE = 4096;
/** No field counts as less than 32 bytes, so this many fill the table. */
const SLOTS = TABLE_SIZE / 32;

/** By static index: names whose values repeat, and are no secrets that the time of a comparison could betray. */
const REPEATING = [{ name: '' }, ...STATIC_FIELDS].map(({ name }) =>
  /^(:authority|accept.*|cache-control|content-(type|length|encoding)|date|server|user-agent|vary)$/.test(
    name,
  ),
);
/** A longer text has a length of several bytes. */
const SHORT_TEXT = 126;

function corrupt(detail: string): ConnectionError {
  return new ConnectionError(ErrorCode.COMPRESSION_ERROR, detail);
}

export class HpackDecoder {
  /** A ring, whose newest entry is just before `added`. */
  private readonly table: Field[] = [];
  private added = 0;
  private count = 0;
  private size = 0;
  private capacity = TABLE_SIZE;
  private at = 0;
  /** The last literal of each repeating name, for a peer that uses no table, as we do not. */
  private readonly recent: (Field | undefined)[] = [];

  /** Null if the fields come to more than `maxBytes`; the table is kept in step all the same. */
  decode(buffer: Buffer, start: number, end: number, maxBytes: number): Field[] | null {
    const fields: Field[] = [];
    let bytes = 0;
    this.at = start;
    while (this.at < end) {
      const first = buffer[this.at];
      if ((first & 0xe0) === 0x20) {
        if (bytes > 0) throw corrupt('a table size update after a field');
        this.resize(this.integer(buffer, end, 0x1f));
        continue;
      }
      const field =
        first >= 0x80
          ? this.lookUp(this.integer(buffer, end, 0x7f))
          : this.literal(buffer, end, first);
      // As in HTTP/1, where a colon, a space and a line ending go with each.
      bytes += field.name.length + field.value.length + 4;
      if (bytes <= maxBytes) fields.push(field);
    }
    return bytes <= maxBytes ? fields : null;
  }

  private literal(buffer: Buffer, end: number, first: number): Field {
    const indexing = first >= 0x40;
    const index = this.integer(buffer, end, indexing ? 0x3f : 0x0f);
    const repeats = first < 0x10 && index < REPEATING.length && REPEATING[index];
    const last = repeats && index < this.recent.length ? this.recent[index] : undefined;
    if (last !== undefined && this.skipText(buffer, end, last.value)) return last;
    const known = index === 0 ? null : this.lookUp(index);
    const name = known === null ? this.text(buffer, end) : known.name;
    const kind = known === null ? kindOfName(name) : known.nameKind;
    const field = new Field(name, this.text(buffer, end), kind, !indexing && first >= 0x10);
    if (indexing) this.add(field);
    else if (repeats && field.value.length <= SHORT_TEXT) this.recent[index] = field;
    return field;
  }

  /** Passes over the next string, if it is this text with no Huffman code. */
  private skipText(buffer: Buffer, end: number, text: string): boolean {
    const start = this.at + 1;
    if (start + text.length > end || buffer[this.at] !== text.length) return false;
    for (let i = 0; i < text.length; i++)
      if (buffer[start + i] !== text.charCodeAt(i)) return false;
    this.at = start + text.length;
    return true;
  }

  private lookUp(index: number): Field {
    const age = index - STATIC_FIELDS.length;
    if (index === 0 || age > this.count) throw corrupt('an index outside the tables');
    return age <= 0 ? STATIC_FIELDS[index - 1] : this.table[(this.added - age) & (SLOTS - 1)];
  }

  private add(field: Field): void {
    this.evictTo(this.capacity - field.size);
    if (field.size > this.capacity) return;
    this.table[this.added] = field;
    this.added = (this.added + 1) & (SLOTS - 1);
    this.count++;
    this.size += field.size;
  }

  private resize(capacity: number): void {
    if (capacity > TABLE_SIZE) throw corrupt('a table larger than was allowed');
    this.capacity = capacity;
    this.evictTo(capacity);
  }

  private evictTo(size: number): void {
    while (this.count > 0 && this.size > size)
      this.size -= this.table[(this.added - this.count--) & (SLOTS - 1)].size;
  }

  private integer(buffer: Buffer, end: number, mask: number): number {
    let value = buffer[this.at++] & mask;
    if (value < mask) return value;
    for (let shift = 0; shift <= 21 && this.at < end; shift += 7) {
      const byte = buffer[this.at++];
      value += (byte & 0x7f) << shift;
      if (byte < 0x80) return value;
    }
    throw corrupt('an integer that is cut short, or too large');
  }

  private text(buffer: Buffer, end: number): string {
    if (this.at >= end) throw corrupt('a field that is cut short');
    const coded = buffer[this.at] >= 0x80;
    const length = this.integer(buffer, end, 0x7f);
    const start = this.at;
    this.at += length;
    if (this.at > end) throw corrupt('a string that is cut short');
    const text = coded ? decodeHuffman(buffer, start, this.at) : readLatin1(buffer, start, this.at);
    if (text === null) throw corrupt('an invalid Huffman code');
    return text;
  }
}
