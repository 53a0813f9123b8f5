// Which fetches have a sample in which phase.
import type { Phase } from './context.js';
import { directionOf, type Fetch } from './keyword.js';

/** Why the fetch can have no sample in this phase; undefined if it can. */
export function lackIn(phase: Phase, fetch: Fetch): string | undefined {
  if (phase === 'process' && !fetch.standalone) return 'needs a stream';
  if (fetch.needsResponse && directionOf(phase) === 'request') return 'needs a response';
  if (fetch.needsHttp && phase === 'connection')
    return 'needs an HTTP message, and there is none here';
  return undefined;
}

/** These follow the phase, or read what HAProxy keeps of a request that it has sent on. */
const KEPT = /^(hdr|cookie|method|req[._]ver|capture\.req\..*|fc_http_major|http_first_req)$/;
const OF_REQUEST_BYTES = /^(req[._](len|payload|proto_http|rdp_|ssl_)|rdp_|distcc_)/;

/** HAProxy has only the response by this phase, and the fetch reads the request. */
export function readsSentRequest(phase: Phase, fetch: Fetch, name: string): boolean {
  if (directionOf(phase) === 'request' || fetch.needsResponse) return false;
  return fetch.needsHttp ? !KEPT.test(name) : OF_REQUEST_BYTES.test(name);
}

export function readsUnreadBytes(phase: Phase, name: string): boolean {
  return phase === 'connection' && OF_REQUEST_BYTES.test(name);
}
