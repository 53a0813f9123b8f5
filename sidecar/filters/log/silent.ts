// Stands for the stream of a connection that has none, so that it can be logged.
import { Failure } from '../../http/failure.js';
import type { Session } from '../../http/session.js';
import type { Payload } from '../../rules/context.js';
import { Exchange } from '../../stream/exchange.js';
import { NO_PAYLOAD } from '../../stream/flow.js';
import type { Listener } from '../../stream/listener.js';

/** There is nobody left to answer, so whatever a format's converters try does nothing. */
export class SilentExchange extends Exchange {
  readonly bytesReceived = 0;
  readonly bytesSent = 0;

  constructor(listener: Listener, session: Session, mode: 'http' | 'tcp' = 'http') {
    super(listener, session, null, mode, session.acceptedAt);
    const late = this.clock.now - session.acceptedAt >= listener.settings.requestTimeout;
    this.failure = new Failure(late ? 'client_timeout' : 'client_aborted', 'it sent nothing');
  }

  payload(): Payload {
    return NO_PAYLOAD;
  }

  sendInterim(): void {}

  sendHints(): void {}

  switchToHttp(): void {}

  respond(): void {}

  respondWithPage(): void {}

  fail(): void {}
}
