// Reads the header section with which a CGI script's output begins.
import { malformed } from '../../http/h1/head-parser.js';
import { Headers, isFieldValue, isHopByHop, isToken, trimBlanks } from '../../http/headers.js';
import { reasonFor, ResponseHead, UNKNOWN_LENGTH } from '../../http/message.js';
import { RESPONSE_LIMITS } from '../../http/mux.js';

const LF = 0x0a;

function lengthOf(headers: Headers): number {
  const [first, ...others] = headers.getAll('content-length');
  if (first === undefined) return UNKNOWN_LENGTH;
  if (!/^\d{1,15}$/.test(first) || others.some((other) => other !== first))
    throw malformed('invalid Content-Length');
  if (others.length > 0) headers.set('content-length', first);
  return Number(first);
}

function headOf(headers: Headers): ResponseHead {
  const [line = headers.has('location') ? '302' : '200', ...others] = headers.getAll('status');
  const parts = /^([2-9]\d\d)(?:[ \t]+(.*))?$/.exec(line);
  if (parts === null || others.length > 0) throw malformed('invalid Status');
  headers.removeIf((name) => name === 'status' || isHopByHop(name));
  const status = Number(parts[1]);
  const head = new ResponseHead(status, parts.at(2) ?? reasonFor(status), '1.1', headers);
  head.bodyLength = lengthOf(headers);
  return head;
}

/** For one response. */
export class CgiHeadReader {
  /** After a success: the position after the head. */
  next = 0;
  private readonly headers = new Headers();
  private line = '';
  private size = 0;

  /** Null until it is whole. Throws a Failure if it is malformed. */
  read(buffer: Buffer, start: number, end: number): ResponseHead | null {
    for (let at = start; at < end; at = this.next) {
      const found = buffer.subarray(at, end).indexOf(LF);
      this.next = found < 0 ? end : at + found + 1;
      this.size += this.next - at;
      if (this.size > RESPONSE_LIMITS.maxHeadBytes) throw malformed('the head is too large');
      this.line += buffer.toString('latin1', at, this.next);
      if (found < 0) break;
      const line = this.line.slice(0, this.line.endsWith('\r\n') ? -2 : -1);
      this.line = '';
      if (line === '') return headOf(this.headers);
      this.addField(line);
    }
    return null;
  }

  private addField(line: string): void {
    const name = line.slice(0, Math.max(0, line.indexOf(':')));
    const value = trimBlanks(line.slice(name.length + 1));
    if (!isToken(name) || !isFieldValue(value)) throw malformed('invalid header field');
    if (this.headers.count >= RESPONSE_LIMITS.maxHeaders) throw malformed('too many header fields');
    this.headers.add(name.toLowerCase(), value);
  }
}
