// The request by which a server that is a proxy is asked to carry a TCP session.
import { Failure } from '../http/failure.js';
import { Headers } from '../http/headers.js';
import { RequestHead, UNKNOWN_LENGTH, type ResponseHead } from '../http/message.js';
import type { Tunnel } from '../model/generated/types.js';

export function tunnelRequest({ target = '', postPath }: Tunnel): RequestHead {
  const headers = new Headers();
  headers.set('host', target);
  if (postPath === undefined) return new RequestHead('CONNECT', target, '1.1', headers);
  const request = new RequestHead('POST', postPath, '1.1', headers);
  request.bodyLength = UNKNOWN_LENGTH;
  return request;
}

/** Null if the response opens the tunnel. */
export function tunnelFailure({ status }: ResponseHead): Failure | null {
  if (status >= 200 && status < 300) return null;
  return new Failure('connect_failed', `the proxy answered ${status}`, 'unsent');
}
