// Carries the answer of a server that has ignored an offer to upgrade, across an extended CONNECT.
//
// There any 2xx opens a tunnel. So such an answer goes as a 502, which is what it is to a client that
// needs the tunnel, with its own status in a field, from which a sidecar in front restores it.
import { isBodiless, reasonFor, type ResponseHead } from '../message.js';

const STATUS_FIELD = 'pillion-declined-upgrade';

/** The first fields of the answer. */
export function declinedFields(status: number): string[] {
  return [':status', '502', STATUS_FIELD, String(status)];
}

export function restoreDeclined(head: ResponseHead): void {
  const status = head.headers.get(STATUS_FIELD) ?? '';
  if (head.status !== 502 || !/^2\d\d$/.test(status)) return;
  head.headers.remove(STATUS_FIELD);
  head.status = Number(status);
  head.reason = reasonFor(head.status);
  if (isBodiless('GET', head.status)) head.bodyLength = 0;
}
