// Runs a listener's connection and session rules on a connection that has no stream yet.
import { messageOf } from '../base/diagnostics.js';
import type { PassedHello, Session } from '../http/session.js';
import { Outcome, type Payload, type Step } from '../rules/context.js';
import type { Observer } from '../rules/observer.js';
import { Exchange } from './exchange.js';
import { NO_PAYLOAD } from './flow.js';
import type { Listener } from './listener.js';

/** Any answer is a refusal here, as there is nobody yet to answer. */
export class Admission extends Exchange {
  readonly bytesReceived = 0;
  readonly bytesSent = 0;

  get recalledHello(): PassedHello | null {
    return this.session.passedHello;
  }

  override get dry(): boolean {
    return this.observer !== null;
  }

  payload(): Payload {
    return NO_PAYLOAD;
  }

  sendInterim(): void {}

  sendHints(): void {}

  switchToHttp(): void {}

  respond(): void {
    this.fail();
  }

  respondWithPage(): void {
    this.fail();
  }

  fail(): void {
    this.listener.counters.countFailure('denied');
    this.session.socket.reset();
  }
}

/** Returns false, having reset the socket, if a rule has refused it. */
export function admit(
  listener: Listener,
  rules: Step,
  session: Session,
  dryRun: Observer | null = null,
): boolean {
  const admission = new Admission(listener, session, null, 'tcp', session.acceptedAt);
  admission.observer = dryRun;
  try {
    if (rules(admission) === Outcome.Stop) return false;
  } catch (error) {
    listener.diagnostics.error('rules', messageOf(error));
    admission.fail();
    return false;
  }
  session.source = admission.source;
  if (admission.givenDestination !== null) session.destination = admission.givenDestination;
  return true;
}
