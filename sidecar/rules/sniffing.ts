// Lets HTTP fetches read a request that is still a TCP session's payload.
import { Failure } from '../http/failure.js';
import { HeadParser } from '../http/h1/head-parser.js';
import type { RequestHead } from '../http/message.js';
import type { RuleContext } from './context.js';

/** The bytes are bounded already, by what a stream holds. */
const LIMITS = { maxHeadBytes: Infinity, maxHeaders: 1000, lenient: true };

/** The HTTP/1 request that the bytes start with. */
export function sniffRequest(bytes: Buffer): RequestHead | 'incomplete' | 'invalid' {
  try {
    return new HeadParser().request(bytes, 0, bytes.length, LIMITS) ?? 'incomplete';
  } catch (error) {
    if (error instanceof Failure) return 'invalid';
    throw error;
  }
}

/** The context as it would be with that request, if the payload starts with one. */
export function withSniffedRequest(context: RuleContext): RuleContext {
  if (context.request !== null) return context;
  const request = sniffRequest(context.payload('request').bytes);
  if (request === 'incomplete') context.wantsMore = true;
  if (typeof request === 'string') return context;
  return Object.create(context, { request: { value: request } });
}
