// Actions on how a stream gets its server: its place in a queue, and its retries.
import { Outcome, type RuleState } from '../context.js';
import type { Action } from '../keyword.js';
import { parseInteger, toInt } from '../sample.js';
import { andGoOn } from './rewrites.js';

function setter(
  name: string,
  key: keyof RuleState,
  least: number,
  most: number,
  summary: string,
): Action {
  return {
    names: [name],
    args: 'EXPRESSION',
    summary: `${summary} From ${least} to ${most}.`,
    phases: ['content', 'request'],
    compile(words, site) {
      const text = words.take('the expression');
      const read = site.expression(/^-?\d+$/.test(text) ? `int(${text})` : text);
      return andGoOn((context) => {
        const value = toInt(read(context) ?? '');
        if (value === undefined) return;
        // A priority out of range counts as the nearest, but a number of retries does not count.
        if (key === 'retries' && (value < least || value > most)) return;
        Object.assign(context.state, { [key]: Math.max(least, Math.min(most, Number(value))) });
      });
    },
  };
}

export const dispatchActions: Action[] = [
  setter(
    'set-priority-class',
    'priorityClass',
    -2047,
    2047,
    'In a queue, a lower class goes first.',
  ),
  setter(
    'set-priority-offset',
    'priorityOffset',
    -524_287,
    524_287,
    'Within its class, queues the stream as if it came that many milliseconds later.',
  ),
  setter('set-retries', 'retries', 0, 100, 'Sets how many retries this stream may have.'),
  {
    names: ['set-nice'],
    args: 'NUMBER',
    summary: 'Has no effect: streams run in the order of their events. See `set-priority-class`.',
    phases: ['content', 'response-content', 'request', 'response'],
    inert: true,
    compile(words) {
      parseInteger(words.take('the number'));
      return () => Outcome.Next;
    },
  },
  {
    names: ['disable-l7-retry'],
    args: '',
    summary: 'Once this request has been sent, it is not retried.',
    phases: ['request'],
    compile: () => andGoOn(({ state }) => (state.retriesSentRequest = false)),
  },
];
