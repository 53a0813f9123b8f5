// What a listener does to a request before any filter, rule or route sees it.
import { Failure } from '../http/failure.js';
import type { RequestHead } from '../http/message.js';
import type { Session } from '../http/session.js';
import { makePathStrict } from '../http/strict-path.js';
import { forwardClientCert } from './client-cert.js';
import type { ListenerSettings } from './listener.js';

/** Returns why the request is refused, or null. */
export function screenRequest(
  request: RequestHead,
  session: Session,
  settings: ListenerSettings,
): Failure | null {
  if (settings.clientCertHeader !== 'keep')
    forwardClientCert(request, session.socket.tls, settings.clientCertHeader);
  if (settings.asHaproxy?.closeServers === true) request.closesServer = true;
  if (session.refusal !== null) return new Failure('denied', session.refusal);
  if (settings.refusesConnect && request.method === 'CONNECT')
    return new Failure('denied', 'the listener refuses CONNECT');
  return settings.strictPaths ? makePathStrict(request) : null;
}
