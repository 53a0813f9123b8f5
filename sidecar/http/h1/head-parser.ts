// The syntax of HTTP/1 heads and trailers (RFC 9112, sections 2 to 5).
//
// One pass checks the bytes and notes where things lie. Only when the head is whole is it turned
// into one string, from which the parts are cut.
import { readLatin1 } from '../../net/latin1.js';
import { Failure } from '../failure.js';
import { Headers, isFieldValue, isToken, trimBlanks } from '../headers.js';
import { RequestHead, ResponseHead, type HttpVersion } from '../message.js';
import type { HeadLimits } from '../mux.js';
import { hashStep, knownName } from './field-names.js';

export const TAB = 0x09;
export const LF = 0x0a;
export const CR = 0x0d;
export const SPACE = 0x20;
const COLON = 0x3a;

const TOKEN = 1;
export const VALUE = 2;
const TARGET = 4;
const UNSAFE_TARGET = 8;
const BLANK = 16;

/** For each byte, where it is allowed. A fragment has no place in a request target. */
export const BYTE_CLASS = Uint8Array.from({ length: 256 }, (_, byte) => {
  const character = String.fromCharCode(byte);
  const inTarget = byte > SPACE && byte < 0x7f && character !== '#';
  return (
    (isToken(character) ? TOKEN : 0) |
    (isFieldValue(character) ? VALUE : 0) |
    (inTarget ? TARGET : 0) |
    (byte === SPACE ? BLANK : 0) |
    (byte > SPACE && byte !== 0x7f ? UNSAFE_TARGET : 0)
  );
});

export const MAX_HEADERS = 32_767;
const MARKS_PER_FIELD = 5;
/** Scratch space. Nothing in it outlives a call. */
const marks = new Int32Array(MAX_HEADERS * MARKS_PER_FIELD);

const INCOMPLETE = -1;
const HTTP_SLASH = Buffer.from('HTTP/');
/** The length of "HTTP/1.1". */
const VERSION_LENGTH = 8;

/** Joins the lines of a value with single spaces (RFC 9112, section 5.2). */
function unfold(value: string): string {
  const lines = value.split(/\r?\n/).map(trimBlanks);
  return lines.filter((line) => line !== '').join(' ');
}

/** Thrown for malformed input. Failures are worded for requests; a server's mux rewords them. */
export function malformed(detail: string): Failure {
  return new Failure('bad_request', detail);
}

function isDigit(byte: number): boolean {
  return byte >= 0x30 && byte <= 0x39;
}

function isBlank(byte: number): boolean {
  return byte === SPACE || byte === TAB;
}

function skip(buffer: Buffer, at: number, end: number, allowed: number): number {
  const classes = BYTE_CLASS;
  while (at < end && (classes[buffer[at]] & allowed) !== 0) at++;
  return at;
}

/** Returns the position after the line ending at `at`. A bare LF ends a line only in a head. */
function skipLineEnd(
  buffer: Buffer,
  at: number,
  end: number,
  strict: boolean,
  what: string,
): number {
  if (at >= end) return INCOMPLETE;
  if (buffer[at] === LF && !strict) return at + 1;
  if (buffer[at] === CR) {
    if (at + 1 >= end) return INCOMPLETE;
    if (buffer[at + 1] === LF) return at + 2;
  }
  throw malformed(`invalid character in ${what}`);
}

/** Reads "HTTP/1.x". Returns null if it is not all there yet. */
function readVersion(buffer: Buffer, at: number, end: number): HttpVersion | null {
  for (let i = 0; i < HTTP_SLASH.length && at + i < end; i++) {
    if (buffer[at + i] !== HTTP_SLASH[i]) throw malformed('invalid HTTP version');
  }
  if (at + VERSION_LENGTH > end) return null;
  if (!isDigit(buffer[at + 5]) || buffer[at + 6] !== 0x2e || !isDigit(buffer[at + 7])) {
    throw malformed('invalid HTTP version');
  }
  if (buffer[at + 5] !== 0x31) throw new Failure('unsupported_version', 'not HTTP/1');
  return buffer[at + 7] === 0x30 ? '1.0' : '1.1';
}

/** Each method returns null until its input is whole, and throws a Failure if that is malformed. */
export class HeadParser {
  /** After a success: the position after what was parsed. */
  next = 0;
  private fieldCount = 0;
  /** Some value spans lines. */
  private folded = false;

  request(buffer: Buffer, start: number, end: number, limits: HeadLimits): RequestHead | null {
    const methodEnd = skip(buffer, start, end, TOKEN);
    if (methodEnd === end) return null;
    if (methodEnd === start || buffer[methodEnd] !== SPACE) throw malformed('invalid method');
    const lenient = limits.lenient === true;
    const targetStart = lenient ? skip(buffer, methodEnd, end, BLANK) : methodEnd + 1;
    const targetEnd = skip(buffer, targetStart, end, limits.unsafeTargets ? UNSAFE_TARGET : TARGET);
    if (targetEnd === end) return null;
    if (targetEnd === targetStart || buffer[targetEnd] !== SPACE) {
      throw malformed('invalid request target');
    }
    const versionStart = lenient ? skip(buffer, targetEnd, end, BLANK) : targetEnd + 1;
    const version = readVersion(buffer, versionStart, end);
    if (version === null) return null;
    const at = skipLineEnd(buffer, versionStart + VERSION_LENGTH, end, false, 'the request line');
    if (at === INCOMPLETE || !this.markFields(buffer, at, end, limits, false)) return null;

    const text = readLatin1(buffer, start, this.next);
    const method = text.startsWith('GET ') ? 'GET' : text.slice(0, methodEnd - start);
    const target = text.slice(targetStart - start, targetEnd - start);
    return new RequestHead(method, target, version, this.cutFields(buffer, text, start, limits));
  }

  response(buffer: Buffer, start: number, end: number, limits: HeadLimits): ResponseHead | null {
    const version = readVersion(buffer, start, end);
    const code = start + VERSION_LENGTH + 1;
    if (version === null || code + 4 > end) return null;
    const digits = isDigit(buffer[code]) && isDigit(buffer[code + 1]) && isDigit(buffer[code + 2]);
    const status = buffer[code] * 100 + buffer[code + 1] * 10 + buffer[code + 2] - 0x30 * 111;
    if (buffer[code - 1] !== SPACE || !digits || status < 100)
      throw malformed('invalid status code');
    const hasReason = buffer[code + 3] === SPACE;
    const reasonStart = hasReason ? code + 4 : code + 3;
    const reasonEnd = hasReason ? skip(buffer, reasonStart, end, VALUE) : reasonStart;
    const at = skipLineEnd(buffer, reasonEnd, end, false, 'the status line');
    if (at === INCOMPLETE || !this.markFields(buffer, at, end, limits, false)) return null;

    const text = readLatin1(buffer, start, this.next);
    const reason = text.slice(reasonStart - start, reasonEnd - start);
    return new ResponseHead(status, reason, version, this.cutFields(buffer, text, start, limits));
  }

  trailers(buffer: Buffer, start: number, end: number, limits: HeadLimits): Headers | null {
    if (!this.markFields(buffer, start, end, limits, true)) return null;
    return this.cutFields(buffer, readLatin1(buffer, start, this.next), start, limits);
  }

  private markFields(
    buffer: Buffer,
    at: number,
    end: number,
    limits: HeadLimits,
    strict: boolean,
  ): boolean {
    const classes = BYTE_CLASS;
    this.folded = false;
    for (let count = 0; at < end; count++) {
      if (buffer[at] === CR || buffer[at] === LF) {
        this.fieldCount = count;
        this.next = skipLineEnd(buffer, at, end, strict, 'the empty line');
        return this.next !== INCOMPLETE;
      }
      if (count >= limits.maxHeaders) {
        throw new Failure('head_too_large', `more than ${limits.maxHeaders} header fields`);
      }

      const mark = count * MARKS_PER_FIELD;
      let hash = 0;
      marks[mark] = at;
      while (at < end && (classes[buffer[at]] & TOKEN) !== 0) hash = hashStep(hash, buffer[at++]);
      if (at === end) return false;
      if (buffer[at] !== COLON || at === marks[mark]) throw malformed('invalid header name');
      marks[mark + 1] = at++;
      marks[mark + 2] = hash;

      while (at < end && isBlank(buffer[at])) at++;
      const lineEnd = skip(buffer, at, end, VALUE);
      let valueEnd = lineEnd;
      while (valueEnd > at && buffer[valueEnd - 1] <= SPACE) valueEnd--;
      marks[mark + 3] = at;
      marks[mark + 4] = valueEnd;
      at = skipLineEnd(buffer, lineEnd, end, strict, 'a header value');
      if (at === INCOMPLETE) return false;
      while (at < end && isBlank(buffer[at]) && limits.unfolds === true) {
        this.folded = true;
        marks[mark + 4] = skip(buffer, at, end, VALUE);
        at = skipLineEnd(buffer, marks[mark + 4], end, strict, 'a header value');
        if (at === INCOMPLETE) return false;
      }
    }
    return false;
  }

  /** `text` is the buffer's content from `base` on. */
  private cutFields(buffer: Buffer, text: string, base: number, limits: HeadLimits): Headers {
    const fields: string[] = [];
    for (let mark = 0; mark < this.fieldCount * MARKS_PER_FIELD; mark += MARKS_PER_FIELD) {
      const known = knownName(marks[mark + 2], buffer, marks[mark], marks[mark + 1]);
      fields.push(
        known !== '' ? known : text.slice(marks[mark] - base, marks[mark + 1] - base).toLowerCase(),
        text.slice(marks[mark + 3] - base, marks[mark + 4] - base),
      );
    }
    if (this.folded) for (let i = 1; i < fields.length; i += 2) fields[i] = unfold(fields[i]);
    const headers = new Headers(fields);
    if (limits.headerCase?.keeps === true) headers.spellings = this.cutSpellings(text, base);
    return headers;
  }

  /** Of a name that is spelled in several ways, the first. */
  private cutSpellings(text: string, base: number): Map<string, string> {
    const spellings = new Map<string, string>();
    for (let mark = 0; mark < this.fieldCount * MARKS_PER_FIELD; mark += MARKS_PER_FIELD) {
      const spelled = text.slice(marks[mark] - base, marks[mark + 1] - base);
      const name = spelled.toLowerCase();
      if (!spellings.has(name)) spellings.set(name, spelled);
    }
    return spellings;
  }
}
