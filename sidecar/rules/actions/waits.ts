// Actions that hold a stream, or change how long it may take.
import { Failure } from '../../http/failure.js';
import { ownHead } from '../../http/message.js';
import { parseDuration } from '../../model/duration.js';
import {
  Outcome,
  type Direction,
  type RuleContext,
  type Step,
  type TimeoutName,
} from '../context.js';
import { directionOf, type Action, type ActionSite, type Words } from '../keyword.js';
import { parseSize, toInt } from '../sample.js';

const TIMEOUTS: readonly TimeoutName[] = [
  'client',
  'connect',
  'queue',
  'server',
  'tarpit',
  'tunnel',
];
const LONGEST = 2 ** 31 - 1;

/** Whether less than this time has passed since the rule first asked. */
export function keepWaiting({ state, clock }: RuleContext, milliseconds: number): boolean {
  if (state.deadline < 0) state.deadline = clock.now + milliseconds;
  if (clock.now < state.deadline) return true;
  state.deadline = -1;
  return false;
}

/** Lets the mux hand over the bytes that it has read along with the head. */
export function bodyAtHand(direction: Direction): Step {
  return (context) => {
    const isToCome = context.mode === 'http' && !context.payload(direction).complete;
    if (isToCome && !context.dry && keepWaiting(context, 1)) return Outcome.Wait;
    context.state.deadline = -1;
    return Outcome.Next;
  };
}

/** A time, or an expression that gives milliseconds. */
function takeDuration(
  words: Words,
  site: ActionSite,
): (context: RuleContext) => number | undefined {
  const text = words.take('the time');
  if (/^\d/.test(text)) {
    const time = Math.ceil(parseDuration(/^\d+$/.test(text) ? `${text}ms` : text));
    if (time > LONGEST) throw new Error(`${text} is longer than 24.8 days`);
    return () => time;
  }
  const read = site.expression(text);
  return (context) => {
    const time = toInt(read(context) ?? '');
    return time === undefined || time < 0 ? undefined : Math.min(Number(time), LONGEST);
  };
}

/** The size after `at-least`, where 0 stands for the whole body. */
function takeEnough(words: Words): number {
  return (words.accept('at-least') && parseSize(words.take('the size'))) || Infinity;
}

/** The client would wait for a 100 that no server has yet been asked for. */
function askForBody(context: RuleContext): void {
  const headers = context.request?.headers;
  if (headers?.get('expect')?.toLowerCase() !== '100-continue') return;
  headers.remove('expect');
  context.sendInterim(ownHead(100));
}

export const waitActions: Action[] = [
  {
    names: ['wait-for-handshake'],
    args: '',
    summary:
      'Goes on at once: early data is declined, so no request comes before the end of its handshake.',
    phases: ['request'],
    compile: () => () => Outcome.Next,
  },
  {
    names: ['wait-for-body'],
    args: 'time TIME [at-least SIZE]',
    summary:
      'Waits for the whole body, that much of it, or 64 KiB; else 408 or 504. A time of 0 sets no limit.',
    phases: ['request', 'response'],
    compile(words, site) {
      const before = takeEnough(words);
      if (!words.accept('time')) throw new Error('"time" is missing');
      const time = takeDuration(words, site);
      const enough = Math.min(before, takeEnough(words));
      const direction = directionOf(site.phase);
      const failure = new Failure(
        direction === 'request' ? 'client_timeout' : 'server_timeout',
        'the body did not arrive in time',
      );
      return (context) => {
        const { bytes, complete } = context.payload(direction);
        if (complete || bytes.length >= enough || context.response?.tunnel) {
          context.state.deadline = -1;
          return Outcome.Next;
        }
        if (direction === 'request') askForBody(context);
        if (keepWaiting(context, time(context) || Infinity)) return Outcome.Wait;
        context.fail(failure);
        return Outcome.Stop;
      };
    },
  },
  {
    names: ['pause'],
    args: 'TIME|EXPRESSION',
    summary: 'Holds the message for that long.',
    phases: ['request', 'response'],
    compile(words, site) {
      const time = takeDuration(words, site);
      return (context) => (keepWaiting(context, time(context) ?? 0) ? Outcome.Wait : Outcome.Next);
    },
  },
  {
    names: ['set-timeout'],
    args: `${TIMEOUTS.join('|')} TIME|EXPRESSION`,
    summary: 'Changes a timeout for this stream.',
    phases: ['request', 'response'],
    compile(words, site) {
      const name = TIMEOUTS.find((one) => words.accept(one));
      if (name === undefined) throw new Error(`the timeout must be one of ${TIMEOUTS.join(', ')}`);
      const read = takeDuration(words, site);
      return (context) => {
        const time = read(context);
        if (time !== undefined) context.setTimeout(name, time || Infinity);
        return Outcome.Next;
      };
    },
  },
];
