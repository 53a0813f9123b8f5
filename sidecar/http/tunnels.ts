// Which responses may open a tunnel. No rule sees what passes through one.
import { trimBlanks } from './headers.js';
import type { RequestHead, ResponseHead } from './message.js';

/** After a switch to one of these, the client would send requests that no route or rule has seen. */
export function carriesRequests(protocol: string): boolean {
  return /^(h2c?(-\d+)?|http|tls)(\/|$)/i.test(protocol);
}

/** Without their versions. */
function protocolNames(list: string): string[] {
  return list.split(',').map((protocol) => trimBlanks(protocol).split('/', 1)[0].toLowerCase());
}

/** Why this response, which would open a tunnel, must not; null if it may. */
export function tunnelRefusal(request: RequestHead, response: ResponseHead): string | null {
  const { status, headers } = response;
  if (status === 101) {
    const offered = protocolNames(request.upgrade);
    const chosen = protocolNames(headers.getAll('upgrade').join(','));
    const agreed = request.upgrade !== '' && chosen.every((name) => offered.includes(name));
    return agreed ? null : 'a switch to a protocol that was not offered';
  }
  // A server that frames its answer has taken CONNECT for an ordinary request, and awaits the next.
  const framed =
    status === 204 || headers.has('content-length') || headers.has('transfer-encoding');
  return framed ? 'an ordinary response to CONNECT' : null;
}
