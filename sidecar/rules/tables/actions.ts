// The actions that track an entry, and those that write to a tracked one.
import { NO_ROW, type Row } from '../../tables/rows.js';
import type { Table } from '../../tables/table.js';
import { andGoOn, takeExpression } from '../actions/rewrites.js';
import { Outcome, type Phase } from '../context.js';
import type { Action, ActionSite, Read, Words } from '../keyword.js';
import { parseBounded, toInt } from '../sample.js';
import { keyOf } from './keys.js';
import { adder, Cell, MAX_COUNTER, parseIndex } from './measures.js';
import { TableReference, takeTableName } from './reference.js';
import { Tracker } from './tracker.js';

const TRACKING_PHASES: readonly Phase[] = ['connection', 'content', 'request', 'response'];

const track: Action = {
  names: ['track-sc0', 'track-sc1', 'track-sc2', 'track-scN'],
  args: 'EXPRESSION [table NAME]',
  summary: `Counts this connection or stream in the key's entry, unless the counter tracks one already. N is up to ${MAX_COUNTER}.`,
  phases: TRACKING_PHASES,
  compile(words, site) {
    const counter = parseBounded(site.action.slice('track-sc'.length), 0, MAX_COUNTER);
    const read = takeExpression(words, site);
    const reference = new TableReference(takeTableName(words), site);
    const ofConnection = site.phase === 'connection';
    return (context) => {
      const { trackers } = context;
      if (trackers?.find(counter)) return Outcome.Next;
      const table = reference.get(context);
      context.wantsMore = false;
      const sample = read(context);
      if (sample === undefined && context.wantsMore && context.mayWait) return Outcome.Wait;
      if (table === undefined || sample === undefined) return Outcome.Next;
      const key = keyOf(sample, table.settings);
      const row = key === undefined ? NO_ROW : table.obtain(key);
      if (key === undefined || row === NO_ROW) return Outcome.Next;
      const tracker = new Tracker(counter, table, row, key, ofConnection, trackers);
      context.trackers = tracker;
      if (ofConnection) context.session.trackers = tracker;
      tracker.begin(context);
      return Outcome.Next;
    };
  },
};

type Write = (table: Table, row: Row, value: number) => unknown;

function takeValue(words: Words, site: ActionSite): Read {
  const text = words.take('the value');
  if (!/^[+-]?\d+$/.test(text)) return site.expression(text);
  const value = parseBounded(text, 0, 2 ** 32 - 1);
  return () => value;
}

/** `suffix` names one counter or tag; with none, the action takes an index into the array. */
function writer(
  stem: string,
  suffix: string,
  summary: string,
  compile: (suffix: string, index: number) => Write,
): Action {
  const takesValue = !stem.startsWith('inc');
  const usage = suffix === '' ? '(index,counter)' : '(counter)';
  return {
    names: [`sc-${stem}${suffix}`],
    args: takesValue ? `${usage} NUMBER|EXPRESSION` : usage,
    summary: `${summary} ${suffix || 'index'} of the tracked entry.`,
    phases: [...TRACKING_PHASES, 'response-content', 'after-response'],
    compile(words, site) {
      const { args } = site;
      if (suffix === '' ? args.length !== 2 : args.length > 1)
        throw new Error(`write ${site.action}${usage}`);
      const counter = parseBounded(args.at(-1) ?? '0', 0, MAX_COUNTER);
      const write = compile(suffix, suffix === '' ? parseIndex(args[0]) : 0);
      const read = takesValue ? takeValue(words, site) : () => 1;
      return andGoOn((context) => {
        const tracker = context.trackers?.find(counter) ?? null;
        if (tracker === null) return;
        const value = toInt(read(context) ?? '');
        if (value === undefined) return;
        // These have 32 bits on the wire.
        const low = typeof value === 'bigint' ? Number(BigInt.asUintN(32, value)) : value >>> 0;
        write(tracker.table, tracker.row, low);
      });
    },
  };
}

function tagger(suffix: string, index: number): Write {
  const cell = new Cell('gpt', suffix, index);
  return (table, row, value) => cell.write(table, row, 'set', value);
}

export const tableActions: Action[] = [
  track,
  ...['', '0', '1'].map((suffix) => writer('inc-gpc', suffix, 'Adds 1 to counter', adder)),
  writer('add-gpc', '', 'Adds to counter', adder),
  ...['', '0'].map((suffix) => writer('set-gpt', suffix, 'Sets tag', tagger)),
];
