// The responses that the proxy gives by itself.
import { STATUS_CODES } from 'node:http';
import type { Failure } from '../http/failure.js';
import { Headers } from '../http/headers.js';
import { ResponseHead } from '../http/message.js';

export interface Reply {
  readonly head: ResponseHead;
  readonly body: Buffer;
}

/** It names the kind of failure, and nothing of the addresses or names behind the proxy. */
export function failureReply(failure: Failure): Reply {
  const reason = STATUS_CODES[failure.status] ?? '';
  const headers = new Headers(['content-type', 'text/plain', 'cache-control', 'no-cache']);
  return {
    head: new ResponseHead(failure.status, reason, '1.1', headers),
    body: Buffer.from(`${failure.status} ${reason} (${failure.kind})\n`),
  };
}
