// The HTTP/1 heads that HAProxy takes and the standard does not. It has only those that the strict parser has refused.
import { Failure } from '../failure.js';
import { Headers, isToken, trimBlanks } from '../headers.js';
import { RequestHead, ResponseHead, type HttpVersion } from '../message.js';
import type { HeadLimits } from '../mux.js';
import { malformed, type HeadParser } from './head-parser.js';

const REQUEST_LINE = /^([^ \t]+)[ \t]+([!-~\x80-\xff]+)(?:[ \t]+([!-~]+))?$/;
const STATUS_LINE = /^([!-~]+)[ \t]+(\d{3,5})(?:[ \t]+([^\0\r]*))?$/;
const UNFINISHED_LINE = /^[\t -~\x80-\xff]*\r?$/;
const SAFE_TARGET = /^[!"$-~]+$/;
const HTTP_VERSION = /^HTTP\/(\d\.\d)$/;
const ANY_VERSION = /^[A-Z]+\/\d+\.\d+$/;
const MAX_STATUS = 0xffff;

/** Each method returns null until its input is whole, and throws a Failure if that is malformed. */
export class TolerantParser {
  private readonly text: string;
  private readonly unsafe: boolean;
  private at = 0;
  private violates = false;

  /** It leaves the position after a head in the strict parser's `next`. */
  constructor(
    private readonly strict: HeadParser,
    buffer: Buffer,
    private readonly start: number,
    end: number,
    private readonly limits: HeadLimits,
  ) {
    this.text = buffer.toString('latin1', start, end);
    this.unsafe = limits.asHaproxy?.acceptViolations === true;
  }

  request(): RequestHead | null {
    const line = this.firstLine();
    if (line === null) return null;
    const [, method = '', target = '', protocol = ''] = REQUEST_LINE.exec(line) ?? [];
    if (!isToken(method)) throw malformed('invalid request line');
    if (!this.unsafe && !SAFE_TARGET.test(target)) throw malformed('invalid request target');
    if (method === 'PRI')
      throw new Failure('unsupported_version', 'the preface of HTTP/2', 'answered', 405);
    // HTTP/0.9 has neither a version nor fields.
    if (protocol === '' && method === 'GET' && this.unsafe)
      return new RequestHead(method, target, '1.0', new Headers());
    const version = this.versionOf(protocol);
    const headers = this.fields();
    return headers && this.marked(new RequestHead(method, target, version, headers), protocol);
  }

  response(): ResponseHead | null {
    const line = this.firstLine();
    if (line === null) return null;
    const [, protocol = '', code = '', reason = ''] = STATUS_LINE.exec(line) ?? [];
    const status = Number(code);
    if (status < 100 || status > (this.unsafe ? MAX_STATUS : 999))
      throw malformed('invalid status line');
    const version = this.versionOf(protocol);
    const headers = this.fields();
    return headers && this.marked(new ResponseHead(status, reason, version, headers), protocol);
  }

  private marked<T extends RequestHead | ResponseHead>(head: T, protocol: string): T {
    if (!HTTP_VERSION.test(protocol)) head.foreignProtocol = protocol;
    if (this.violates) head.violates = true;
    return head;
  }

  private line(): string | null {
    const { text, at } = this;
    const end = text.indexOf('\n', at);
    if (end < 0) return null;
    this.at = end + 1;
    this.strict.next = this.start + this.at;
    return text.slice(at, end).replace(/\r$/, '');
  }

  private firstLine(): string | null {
    let line = this.line();
    while (line === '') line = this.line();
    if (line === null && !UNFINISHED_LINE.test(this.text.slice(this.at)))
      throw malformed('invalid character in the first line');
    return line;
  }

  private versionOf(protocol: string): HttpVersion {
    const number = HTTP_VERSION.exec(protocol)?.[1];
    if (number !== undefined) return Number(number) > 1 ? '1.1' : '1.0';
    if (this.unsafe && ANY_VERSION.test(protocol)) return '1.0';
    throw malformed('invalid HTTP version');
  }

  private fields(): Headers | null {
    const { maxHeaders } = this.limits;
    const fields: string[] = [];
    for (let line = this.line(); line !== ''; line = this.line()) {
      if (line === null) return null;
      this.takeLine(line, fields);
      if (fields.length > 2 * maxHeaders) throw malformed(`more than ${maxHeaders} header fields`);
    }
    const headers = new Headers(fields);
    headers.removeIf((name) => name === '');
    return headers;
  }

  /** A field that is to be dropped gets an empty name, so that the lines which continue it go too. */
  private takeLine(line: string, fields: string[]): void {
    if (line.includes('\r') || (line.includes('\0') && !this.unsafe))
      throw malformed('invalid character in a header value');
    if (fields.length > 0 && /^[ \t]/.test(line)) {
      const value = `${fields.pop()} ${trimBlanks(line)}`;
      fields.push(trimBlanks(value));
      return;
    }
    const colon = line.indexOf(':');
    const name = line.slice(0, colon);
    if (colon <= 0 || !(isToken(name) || this.unsafe)) throw malformed('invalid header name');
    this.violates ||= !isToken(name) || line.includes('\0');
    fields.push(isToken(name) ? name.toLowerCase() : '', trimBlanks(line.slice(colon + 1)));
  }
}
