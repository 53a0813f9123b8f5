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

type Timer = (context: RuleContext) => number;

const handshake: Timer = (context) => span(readyAt(context), idleSince(context));
const active: Timer = ({ startedAt, clock }) => span(startedAt, clock.now);

export const TIMERS: Record<string, Timer> = {
  Th: handshake,
  Ti: (context) =>
    context.request === null && context.bytesReceived === 0
      ? -1
      : span(idleSince(context), context.startedAt),
  TR: ({ request, startedAt, openedAt }) => (request === null ? -1 : span(startedAt, openedAt)),
  Tq: (context) => (context.request === null ? -1 : span(readyAt(context), context.openedAt)),
  Tw: ({ attempt, queued, clock }) => {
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

/** Who ended the stream, and in which phase: Request, Tarpit, Queue, Connect, Headers or Data. */
export function terminationState({
  failure,
  attempt,
  mode,
  ownResponse,
  queued,
}: RuleContext): string {
  if (failure === null && !ownResponse) return '--';
  if (failure?.kind === 'tarpitted') return 'PT';
  const flag = failure?.flag ?? 'L';
  if (queued !== null && queued.until < 0) return `${flag}Q`;
  if (attempt === null) return flag + (flag === 'S' ? 'C' : 'R');
  if (attempt.connectedAt < 0) return `${flag}C`;
  // While a server is awaited, a client can time out only within its body.
  if (mode === 'tcp' || flag === 'c') return `${flag}D`;
  return flag + (attempt.respondedAt < 0 || ownResponse ? 'H' : 'D');
}
