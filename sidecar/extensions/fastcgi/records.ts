// FastCGI's records, and its pairs of names and values.
import { malformed } from '../../http/h1/head-parser.js';

export enum RecordType {
  BeginRequest = 1,
  EndRequest = 3,
  Params = 4,
  Stdin = 5,
  Stdout = 6,
  Stderr = 7,
}

export const MAX_CONTENT = 65_535;
const VERSION = 1;
const HEADER_BYTES = 8;
/** A connection has one request at a time. */
const REQUEST_ID = 1;
const RESPONDER = 1;
const END_BYTES = 8;
const PROTOCOL_STATUS_AT = 4;

/** Latin-1, as are the results below. */
export function recordHeader(type: RecordType, length: number): string {
  return String.fromCharCode(VERSION, type, 0, REQUEST_ID, length >> 8, length & 0xff, 0, 0);
}

function sizeOf({ length }: string): string {
  if (length < 0x80) return String.fromCharCode(length);
  return String.fromCharCode(0x80, (length >> 16) & 0xff, (length >> 8) & 0xff, length & 0xff);
}

/** All that comes before a request's body. */
export function beginRequest(params: ReadonlyMap<string, string>, keepConnection: boolean): string {
  const body = String.fromCharCode(0, RESPONDER, Number(keepConnection), 0, 0, 0, 0, 0);
  let text = recordHeader(RecordType.BeginRequest, body.length) + body;
  let content = '';
  const flush = (): void => {
    for (let at = 0; at < content.length; at += MAX_CONTENT) {
      const part = content.slice(at, at + MAX_CONTENT);
      text += recordHeader(RecordType.Params, part.length) + part;
    }
    content = '';
  };
  for (const [name, value] of params) {
    const pair = sizeOf(name) + sizeOf(value) + name + value;
    // PHP cannot read a pair that lies in two records.
    if (content.length + pair.length > MAX_CONTENT) flush();
    content += pair;
  }
  flush();
  return text + recordHeader(RecordType.Params, 0);
}

/** The bytes are borrowed. */
export interface RecordEvents {
  onStdout(buffer: Buffer, start: number, end: number): void;
  onStderr(buffer: Buffer, start: number, end: number): void;
  /** Comes after the record's padding. A status of 0 says that the request was served. */
  onEndRequest(protocolStatus: number): void;
}

/** It keeps no content. */
export class RecordReader {
  private readonly header = Buffer.alloc(HEADER_BYTES);
  private filled = 0;
  private content = 0;
  private padding = 0;
  private protocolStatus = 0;

  constructor(private readonly events: RecordEvents) {}

  /** Takes some of the bytes, and returns the position after them. Throws a Failure for bad ones. */
  read(buffer: Buffer, start: number, end: number): number {
    let next: number;
    if (this.filled < HEADER_BYTES) {
      next = Math.min(end, start + HEADER_BYTES - this.filled);
      this.filled += buffer.copy(this.header, this.filled, start, next);
      if (this.header[0] !== VERSION) throw malformed('not a FastCGI record');
      if (this.filled < HEADER_BYTES) return next;
      this.begin();
    } else if (this.content > 0) {
      next = Math.min(end, start + this.content);
      this.deliver(buffer, start, next);
      this.content -= next - start;
    } else {
      next = Math.min(end, start + this.padding);
      this.padding -= next - start;
    }
    if (this.content + this.padding > 0) return next;
    this.filled = 0;
    if (this.type === RecordType.EndRequest) this.events.onEndRequest(this.protocolStatus);
    return next;
  }

  private get type(): RecordType {
    return this.header[1];
  }

  private begin(): void {
    const { header, type } = this;
    this.content = header.readUInt16BE(4);
    this.padding = header[6];
    if (header.readUInt16BE(2) !== REQUEST_ID) throw malformed('a record of another request');
    if (type === RecordType.Stdout || type === RecordType.Stderr) return;
    if (type !== RecordType.EndRequest || this.content !== END_BYTES)
      throw malformed('an unexpected FastCGI record');
  }

  private deliver(buffer: Buffer, start: number, end: number): void {
    if (this.type === RecordType.Stdout) return this.events.onStdout(buffer, start, end);
    if (this.type === RecordType.Stderr) return this.events.onStderr(buffer, start, end);
    const at = start + PROTOCOL_STATUS_AT - (END_BYTES - this.content);
    if (at >= start && at < end) this.protocolStatus = buffer[at];
  }
}
