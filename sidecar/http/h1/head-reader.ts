// Collects a head, or a trailer section, that arrives in several reads.
import { loadPart } from '../../base/load.js';
import { ByteQueue, type BufferPool } from '../../net/byte-queue.js';
import { Failure } from '../failure.js';
import type { HeadLimits } from '../mux.js';
import type { RequestHead, ResponseHead } from '../message.js';
import { CR, HeadParser, LF } from './head-parser.js';
import type { TolerantParser } from './tolerant-parser.js';

export type Parse<T> = (
  parser: HeadParser,
  buffer: Buffer,
  start: number,
  end: number,
  limits: HeadLimits,
) => T | null;

/** Throws the strict parser's error again, unless the limits call for a second reading. */
function tolerate(error: unknown, ...input: Parameters<Parse<unknown>>): TolerantParser {
  const limits = input[4];
  if (!(error instanceof Failure) || limits.asHaproxy === undefined) throw error;
  return new (loadPart(() => import('./tolerant-parser.js')).TolerantParser)(...input);
}

export const parseRequest: Parse<RequestHead> = (parser, buffer, start, end, limits) => {
  try {
    return parser.request(buffer, start, end, limits);
  } catch (error) {
    return tolerate(error, parser, buffer, start, end, limits).request();
  }
};

export const parseResponse: Parse<ResponseHead> = (parser, buffer, start, end, limits) => {
  try {
    return parser.response(buffer, start, end, limits);
  } catch (error) {
    return tolerate(error, parser, buffer, start, end, limits).response();
  }
};

/** Up to this size, an unfinished head is parsed at every read, so that garbage fails at once. */
const ALWAYS_PARSE = 1024;

function hasEmptyLine(buffer: Buffer, start: number, end: number): boolean {
  for (let at = start; at < end - 1; at++) {
    if (buffer[at] === LF && (buffer[at + 1] === LF || buffer[at + 1] === CR)) return true;
  }
  return false;
}

export class HeadReader extends HeadParser {
  private partial: ByteQueue | null = null;

  constructor(private readonly pool: BufferPool) {
    super();
  }

  /** On success `next` is the position in `buffer` after the head. Otherwise all input was taken. */
  read<T>(
    parse: Parse<T>,
    buffer: Buffer,
    start: number,
    end: number,
    limits: HeadLimits,
  ): T | null {
    const kept = this.partial?.length ?? 0;
    const stop = Math.min(end, start + limits.maxHeadBytes - kept);
    let result: T | null = null;
    if (this.partial === null) {
      result = parse(this, buffer, start, stop, limits);
      if (result !== null) return result;
      this.partial = new ByteQueue(this.pool);
      this.partial.append(buffer, start, stop);
    } else if (stop > start) {
      const partial = this.partial;
      partial.append(buffer, start, stop);
      // Parsing a large head anew at every read would take quadratic time.
      if (
        partial.end <= ALWAYS_PARSE ||
        hasEmptyLine(partial.buffer, Math.max(kept - 2, 0), partial.end)
      ) {
        result = parse(this, partial.buffer, 0, partial.end, limits);
      }
    }
    if (result !== null) {
      this.next += start - kept;
      this.partial.release();
      this.partial = null;
    } else if (this.partial.length >= limits.maxHeadBytes) {
      const detail = `more than ${limits.maxHeadBytes} bytes of header`;
      const inFirstLine = !this.partial.buffer.subarray(0, this.partial.end).includes(LF);
      const status = inFirstLine && limits.asHaproxy !== undefined ? 414 : 431;
      throw new Failure('head_too_large', detail, 'answered', status);
    }
    return result;
  }
}
