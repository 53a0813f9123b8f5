// The reason that goes with a status which a rule gives.
import { reasonFor } from '../http/message.js';

/** Where HAProxy's differ from Node's. */
const HAPROXY_REASONS: Record<number, string | undefined> = {
  208: 'Success',
  210: 'Content Different',
  310: 'Too many Redirects',
  408: 'Request Time-out',
  413: 'Request Entity Too Large',
  414: 'Request-URI Too Long',
  416: 'Requested range unsatisfiable',
  417: 'Expectation failed',
  418: "I'm a teapot",
  422: 'Unprocessable Content',
  424: 'Method failure',
  449: 'Retry With',
  450: 'Blocked by Windows Parental Controls',
  456: 'Unrecoverable Error',
  499: 'client has closed connection',
  502: 'Bad Gateway or Proxy Error',
  504: 'Gateway Time-out',
  505: 'HTTP Version not supported',
  506: 'Variant also negotiate',
  507: 'Insufficient storage',
  508: 'Loop detected',
  510: 'Not extended',
  511: 'Network authentication required',
  520: 'Web server is returning an unknown error',
};

/** For a status that has no reason of its own, from 200 on. */
const BY_HUNDREDS = ['Success', 'Redirection', 'Client Error', 'Server Error'];

export function reasonOf(status: number, asHaproxy = false): string {
  const standard = reasonFor(status);
  if (!asHaproxy) return standard;
  const general = standard === 'Other' ? BY_HUNDREDS[Math.floor(status / 100) - 2] : undefined;
  return HAPROXY_REASONS[status] ?? general ?? standard;
}
