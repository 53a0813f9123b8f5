// Takes the framing off an HTTP/1 body: a length, chunks (RFC 9112, section 7), or none.
import type { Headers } from '../headers.js';
import { UNKNOWN_LENGTH } from '../message.js';
import type { HeadLimits } from '../mux.js';
import { BYTE_CLASS, CR, LF, malformed, SPACE, TAB, VALUE } from './head-parser.js';
import type { HeadReader, Parse } from './head-reader.js';

enum State {
  Done,
  /** `remaining` bytes, which is Infinity for a body that ends with its connection. */
  Length,
  Size,
  AfterSize,
  Extension,
  SizeLf,
  Chunk,
  ChunkCr,
  ChunkLf,
  Trailers,
}

const MAX_CHUNK_LINE = 4096;
const SEMICOLON = 0x3b;
/** Fields that frame or route a message, and so have no say once its head has passed. */
const NOT_TRAILERS = new Set([
  'content-length',
  'transfer-encoding',
  'host',
  'connection',
  'trailer',
]);

const parseTrailers: Parse<Headers> = (parser, buffer, start, end, limits) =>
  parser.trailers(buffer, start, end, limits);

function hexValue(byte: number): number {
  if (byte >= 0x30 && byte <= 0x39) return byte - 0x30;
  const letter = byte | 0x20;
  return letter >= 0x61 && letter <= 0x66 ? letter - 0x57 : -1;
}

export class BodyReader {
  /** After `read`: payload lies from here to the position returned, if that is further. */
  dataStart = 0;
  trailers: Headers | null = null;
  private state = State.Done;
  private remaining = 0;
  private lineLength = 0;

  constructor(private readonly heads: HeadReader) {}

  get done(): boolean {
    return this.state === State.Done;
  }

  /** How many of the next bytes are payload, with no framing among them. */
  get payloadAhead(): number {
    return this.state === State.Length ? this.remaining : 0;
  }

  get endsWithConnection(): boolean {
    return this.remaining === Infinity;
  }

  begin(length: number, chunked: boolean): void {
    this.trailers = null;
    this.lineLength = 0;
    this.remaining = chunked ? 0 : length === UNKNOWN_LENGTH ? Infinity : length;
    this.state = chunked ? State.Size : length === 0 ? State.Done : State.Length;
  }

  /** Reads through the next run of payload, or to the end of the body or the input. Throws a Failure. */
  read(buffer: Buffer, at: number, end: number, limits: HeadLimits): number {
    while (at < end && this.state !== State.Done) {
      if (this.state === State.Length || this.state === State.Chunk) {
        const stop = end - at <= this.remaining ? end : at + (this.remaining | 0);
        this.remaining -= stop - at;
        if (this.remaining === 0)
          this.state = this.state === State.Chunk ? State.ChunkCr : State.Done;
        this.dataStart = at;
        return stop;
      }
      if (this.state === State.Trailers) at = this.readTrailers(buffer, at, end, limits);
      else this.state = this.step(buffer[at++]);
    }
    this.dataStart = at;
    return at;
  }

  private readTrailers(buffer: Buffer, at: number, end: number, limits: HeadLimits): number {
    const trailers = this.heads.read(parseTrailers, buffer, at, end, limits);
    if (trailers === null) return end;
    trailers.removeIf((name) => NOT_TRAILERS.has(name));
    this.trailers = trailers.count > 0 ? trailers : null;
    this.state = State.Done;
    return this.heads.next;
  }

  /** The state after one byte of the framing around a chunk. */
  private step(byte: number): State {
    if (++this.lineLength > MAX_CHUNK_LINE) throw malformed('chunk line too long');
    switch (this.state) {
      case State.Size: {
        const digit = hexValue(byte);
        if (digit < 0) {
          if (this.lineLength > 1) return this.afterSize(byte);
          break;
        }
        this.remaining = this.remaining * 16 + digit;
        if (this.remaining <= Number.MAX_SAFE_INTEGER) return State.Size;
        break;
      }
      case State.AfterSize:
        return this.afterSize(byte);
      case State.Extension:
        if (byte === CR) return State.SizeLf;
        if ((BYTE_CLASS[byte] & VALUE) !== 0) return State.Extension;
        break;
      case State.SizeLf:
        if (byte === LF) return this.remaining === 0 ? State.Trailers : State.Chunk;
        break;
      case State.ChunkCr:
        this.lineLength = 0;
        if (byte === CR) return State.ChunkLf;
        break;
      case State.ChunkLf:
        this.lineLength = 0;
        if (byte === LF) return State.Size;
        break;
    }
    throw malformed('invalid chunk framing');
  }

  private afterSize(byte: number): State {
    if (byte === CR) return State.SizeLf;
    if (byte === SEMICOLON) return State.Extension;
    if (byte === SPACE || byte === TAB) return State.AfterSize;
    throw malformed('invalid chunk size');
  }
}
