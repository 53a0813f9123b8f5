// Runs a listener's connection and session rules on a socket that has just been accepted.
import type { Socket } from '../net/socket.js';
import { Outcome, type RuleContext, type RuleSets } from '../rules/context.js';
import type { Listener } from './listener.js';

/** Returns false, having reset the socket, if a rule has refused it. */
export function admit(listener: Listener, rules: RuleSets, socket: Socket): boolean {
  const refuse = (): void => {
    listener.counters.countFailure('denied');
    socket.reset();
  };
  const context: RuleContext = {
    clock: socket.driver.clock,
    listener,
    socket,
    source: socket.remote,
    destination: socket.local,
    cluster: null,
    attempt: null,
    request: null,
    response: null,
    variables: null,
    wantsMore: false,
    respond: refuse,
    respondWithPage: refuse,
    fail: refuse,
  };
  return rules.connection(context) !== Outcome.Stop && rules.session(context) !== Outcome.Stop;
}
