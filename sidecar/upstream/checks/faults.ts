// Puts a check's lost or refused connection in HAProxy's terms, which log parsers match on.
import type { Verdict } from './settings.js';

/** As the C library has them. */
const ERROR_TEXTS: Record<string, string | undefined> = {
  ECONNREFUSED: 'Connection refused',
  ECONNRESET: 'Connection reset by peer',
  EHOSTUNREACH: 'No route to host',
  ENETUNREACH: 'Network is unreachable',
  ETIMEDOUT: 'Connection timed out',
  EPIPE: 'Broken pipe',
  ENOENT: 'No such file or directory',
  EACCES: 'Permission denied',
};

export function inHaproxyTerms(fault: Verdict, connecting: boolean): Verdict {
  if (fault.status === 'L6RSP') return { status: 'L6RSP', description: 'SSL handshake failure' };
  const status = connecting ? 'L4CON' : 'SOCKERR';
  const [code] = /\bE[A-Z]{4,}$/.exec(fault.description ?? '') ?? [];
  if (code === undefined) return connecting ? fault : { status };
  const text = ERROR_TEXTS[code];
  return { status, description: `${code} returned by OS${text ? ` (${text})` : ''}` };
}
