// Lets HTTP fetches read a request that is still a TCP session's payload.
import { Failure } from '../http/failure.js';
import { HeadParser } from '../http/h1/head-parser.js';
import type { RuleContext } from './context.js';

const LIMITS = { maxHeadBytes: Infinity, maxHeaders: 256, lenient: true };

/** The context as it would be with that request, if the payload starts with one. */
export function withSniffedRequest(context: RuleContext): RuleContext {
  if (context.request !== null) return context;
  const { bytes } = context.payload('request');
  try {
    const request = new HeadParser().request(bytes, 0, bytes.length, LIMITS);
    if (request !== null) return Object.create(context, { request: { value: request } });
    context.wantsMore = true;
  } catch (error) {
    if (!(error instanceof Failure)) throw error;
  }
  return context;
}
