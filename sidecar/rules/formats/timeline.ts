// How long each part of a stream took, and in which it ended.
import type { RuleContext } from '../context.js';
import type { AttemptView } from '../views.js';

/** Whole milliseconds, or -1 if the end was never reached. */
function span(from: number, to: number): number {
  return from < 0 || to < 0 ? -1 : Math.floor(to - from);
}

export function firstAttempt(attempt: AttemptView): AttemptView {
  return attempt.previous === null ? attempt : firstAttempt(attempt.previous);
}

/** A pipelined request starts before the one ahead of it has ended. */
function idleSince({ session, startedAt }: RuleContext): number {
  return Math.min(session.idleSince, startedAt);
}

/** When the connection was accepted or, for a later request, when it became idle. */
export function readyAt(context: RuleContext): number {
  return context.session.streams <= 1 ? context.session.acceptedAt : idleSince(context);
}

const UNFINISHED = ['tarpitted', 'client_timeout', 'no_route'];

type Timer = (context: RuleContext) => number;

const handshake: Timer = (context) => span(readyAt(context), idleSince(context));
const active: Timer = ({ startedAt, clock }) => span(startedAt, clock.now);

/** As in HAProxy, a request that was dropped before it had a cluster does not count as received. */
function hasRequest({ request, cluster, failure }: RuleContext): boolean {
  if (request === null) return false;
  if (cluster !== null || failure === null) return true;
  return failure.status !== 0 && !UNFINISHED.includes(failure.kind);
}

export const TIMERS: Record<string, Timer> = {
  Th: (context) => (context.session.handshakeFault?.cause === 'timeout' ? -1 : handshake(context)),
  Ti: (context) => (context.mode === 'tcp' ? -1 : span(idleSince(context), context.startedAt)),
  TR: (context) => (hasRequest(context) ? span(context.startedAt, context.openedAt) : -1),
  Tq: (context) => (hasRequest(context) ? span(readyAt(context), context.openedAt) : -1),
  Tw: ({ attempt, queued, clock, failure, openedAt }) => {
    if (failure?.kind === 'tarpitted') return span(openedAt, clock.now);
    if (queued !== null) return span(queued.since, queued.until < 0 ? clock.now : queued.until);
    return attempt === null ? -1 : 0;
  },
  Tc: ({ attempt }) =>
    attempt === null ? -1 : span(firstAttempt(attempt).startedAt, attempt.connectedAt),
  Tr: ({ attempt }) => (attempt === null ? -1 : span(attempt.connectedAt, attempt.respondedAt)),
  Td: ({ attempt, mode, clock }) =>
    attempt === null
      ? -1
      : span(mode === 'tcp' ? attempt.connectedAt : attempt.respondedAt, clock.now),
  Ta: active,
  Tu: (context) => handshake(context) + active(context),
  Tt: (context) => span(readyAt(context), context.clock.now),
};

function causeOf(context: RuleContext): string {
  const { failure, mode, attempt } = context;
  if (failure === null) return 'L';
  const { kind, progress, flag } = failure;
  // A head that stops short is an invalid one.
  if (kind === 'server_closed' && progress === 'answered' && mode === 'http')
    return attempt !== null && attempt.respondedAt < 0 ? 'P' : flag;
  if (kind !== 'server_timeout' || mode === 'http') return flag;
  // In an idle session two equal timeouts end together, and the client's is the one that is named.
  return context.timeout('client') === context.timeout('server') ? 'c' : flag;
}

/** HAProxy logs such a stream as if it had been connecting, however far it had come. */
function isKilledAsHaproxy({ failure, listener }: RuleContext): boolean {
  return failure?.kind === 'killed' && listener.settings.asHaproxy !== undefined;
}

/** Who ended the stream, and in which phase: Request, Tarpit, Queue, Connect, Headers or Data. */
export function terminationState(context: RuleContext): string {
  const { failure, attempt, mode, ownResponse, queued, session } = context;
  if (session.handshakeFault !== null) return 'PR';
  if (failure === null && !ownResponse) return '--';
  if (failure?.kind === 'tarpitted') return 'PT';
  const cause = causeOf(context);
  if (queued !== null && queued.until < 0) return `${cause}Q`;
  if (attempt === null) return cause + (cause === 'S' ? 'C' : 'R');
  if (attempt.connectedAt < 0 || isKilledAsHaproxy(context)) return `${cause}C`;
  if (mode === 'tcp') return `${cause}D`;
  return cause + (attempt.respondedAt < 0 || ownResponse ? 'H' : 'D');
}

/** HAProxy's logs have 400 for a client that left without an answer, unless it was waiting for a connection. */
export function loggedStatus(context: RuleContext): number {
  const { response, mode, session, failure, attempt, queued } = context;
  if (mode === 'http' && isKilledAsHaproxy(context)) return 500;
  if (response !== null) return response.status;
  if (context.listener.settings.asHaproxy === undefined) return -1;
  if (mode === 'tcp' || session.handshakeFault !== null) return 0;
  if (failure?.kind === 'tarpitted' || failure?.kind === 'client_timeout') return failure.status;
  if (failure?.kind !== 'client_aborted') return -1;
  const awaitsConnection = attempt === null ? queued !== null : attempt.connectedAt < 0;
  return awaitsConnection ? -1 : 400;
}
