// The responses that the proxy gives by itself.
import { STATUS_CODES } from 'node:http';
import type { Failure } from '../http/failure.js';
import { Headers } from '../http/headers.js';
import { ResponseHead } from '../http/message.js';
import type { Page, RuleContext } from '../rules/context.js';

export function plainHead(status: number, fields: string[] = []): ResponseHead {
  return new ResponseHead(status, STATUS_CODES[status] ?? '', '1.1', new Headers(fields));
}

/** The standard page names the kind of failure, and nothing of the addresses or names behind the proxy. */
export function sendFailure(context: RuleContext, failure: Failure, page: Page | undefined): void {
  try {
    if (page !== undefined) return page(context, failure);
  } catch {
    // The page has grown past its limit, and the client is still owed an answer.
  }
  const head = plainHead(failure.status, [
    'content-type',
    'text/plain',
    'cache-control',
    'no-cache',
  ]);
  context.respond(head, Buffer.from(`${failure.status} ${head.reason} (${failure.kind})\n`));
}
