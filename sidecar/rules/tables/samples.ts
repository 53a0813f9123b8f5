// The fetches and converters that read tables: by a tracked key, by the client's address, or by a sample.
import { NO_ROW, type Row } from '../../tables/rows.js';
import type { Table } from '../../tables/table.js';
import type { RuleContext, Site } from '../context.js';
import { connectionFetches } from '../fetches/connection.js';
import type { Convert, Converter, Fetch, Read } from '../keyword.js';
import { parseBounded, parseInteger, type Sample } from '../sample.js';
import { keyOf, sampleOf } from './keys.js';
import {
  MAX_COUNTER,
  MEASURES,
  parseIndex,
  stored,
  TRACKERS,
  UPDATE_CONNECTIONS,
  type Measure,
  type Measuring,
} from './measures.js';
import { TableReference } from './reference.js';
import type { Tracker } from './tracker.js';

/** The counters that have keywords of their own, as in sc0_conn_cur. */
const NAMED_COUNTERS = ['0', '1', '2'];

/** Gives `absent` for a key that has no entry, and for a sample that is no key. */
function lookUp(
  reference: TableReference,
  read: (table: Table, row: Row) => Sample | undefined,
  absent: Sample | undefined,
  makes = false,
): Convert {
  return (sample, context) => {
    const table = reference.get(context);
    const key = table && keyOf(sample, table.settings);
    if (table === undefined) return undefined;
    if (key === undefined) return absent;
    const row = makes ? table.obtain(key) : table.find(key);
    return row === NO_ROW ? absent : read(table, row);
  };
}

/** Returns also the arguments that follow the index. */
function prepare(measure: Measure, args: readonly string[]): [Measuring, readonly string[]] {
  return measure.indexed
    ? [measure.compile(parseIndex(args[0])), args.slice(1)]
    : [measure.compile(0), args];
}

function bySample(measure: Measure, args: readonly string[], site: Site): Convert {
  const [read, [name]] = prepare(measure, args);
  return lookUp(new TableReference(name, site), read, 0, measure.writes);
}

function usageOf({ indexed }: Measure): string {
  return indexed ? 'index[,table]' : '[table]';
}

function trackerOf(text: string): (context: RuleContext) => Tracker | null {
  const counter = parseBounded(text, 0, MAX_COUNTER);
  return ({ trackers }) => trackers?.find(counter) ?? null;
}

/** HAProxy does not convert a tracked key for a table whose keys are of another type. */
function takesKeyOf(tracker: Tracker, other: TableReference | null, context: RuleContext): boolean {
  if (other === null || context.listener.settings.asHaproxy === undefined) return true;
  return other.get(context)?.settings.keyType === tracker.table.settings.keyType;
}

/** The form with the counter as an argument, and those with it in the name. */
function withNamedCounters(fetch: Fetch): Fetch[] {
  const [name] = fetch.names;
  const named = NAMED_COUNTERS.map((counter): Fetch => ({
    names: [name.replace('sc', `sc${counter}`)],
    args: fetch.args.includes('table') ? '[table]' : '',
    type: fetch.type,
    summary: `The same as ${name}(${counter}).`,
    compile: (args, site) => fetch.compile([counter, ...args], site),
  }));
  return [fetch, ...(fetch.args.startsWith('counter') ? named : [])];
}

function byCounter(measure: Measure): Fetch {
  return {
    names: [`sc_${measure.fetchName}`],
    args: `${measure.indexed ? 'index,' : ''}counter[,table]`,
    type: 'int',
    summary: `${measure.what} of the tracked entry, or of its key in another table.`,
    compile(args, site) {
      const [read, [counter, name]] = prepare(measure, args);
      const find = trackerOf(counter);
      const other = name ? new TableReference(name, site) : null;
      const elsewhere = other && lookUp(other, read, 0);
      return (context) => {
        const tracker = find(context);
        if (tracker === null) return undefined;
        if (elsewhere === null) return read(tracker.table, tracker.row);
        if (!takesKeyOf(tracker, other, context)) return undefined;
        return elsewhere(sampleOf(tracker.key, tracker.table.settings), context);
      };
    },
  };
}

function bySource(measure: Measure): Fetch {
  return {
    names: [`src_${measure.fetchName}`],
    args: usageOf(measure),
    type: 'int',
    summary: `${measure.what} of the entry for the client's address.`,
    compile(args, site) {
      const source = connectionFetches.find(({ names }) => names.includes('src')) as Fetch;
      const readSource = source.compile([], site) as Read;
      const convert = bySample(measure, args, site);
      return (context) => {
        const address = readSource(context);
        return address === undefined ? undefined : convert(address, context);
      };
    },
  };
}

function ofTable(name: string, summary: string, read: (table: Table) => number): Fetch {
  return {
    names: [name],
    args: '[table]',
    type: 'int',
    summary,
    compile([given], site) {
      const reference = new TableReference(given, site);
      return (context) => {
        const table = reference.get(context);
        return table && read(table);
      };
    },
  };
}

const tracked: Fetch = {
  names: ['sc_tracked'],
  args: 'counter[,table]',
  type: 'bool',
  summary: 'Whether the counter tracks an entry. The table need not have its key.',
  compile([counter, name], site) {
    const find = trackerOf(counter);
    const other = name ? new TableReference(name, site) : null;
    return (context) => {
      const tracker = find(context);
      return tracker !== null && takesKeyOf(tracker, other, context);
    };
  },
};

const trackedKey: Fetch = {
  names: ['sc_key'],
  args: 'counter',
  type: 'any',
  summary: 'The key that the counter tracks.',
  compile([counter]) {
    const find = trackerOf(counter);
    return (context) => {
      const tracker = find(context);
      return tracker === null ? undefined : sampleOf(tracker.key, tracker.table.settings);
    };
  },
};

export const tableFetches: Fetch[] = [
  ...[...[...MEASURES, TRACKERS].map(byCounter), tracked, trackedKey].flatMap(withNamedCounters),
  ...[...MEASURES, UPDATE_CONNECTIONS].map(bySource),
  ofTable('table_cnt', 'How many entries the table has.', ({ occupancy: [count] }) => count),
  ofTable(
    'table_avl',
    'How many more entries the table has room for.',
    ({ occupancy: [count, size] }) => Math.max(0, size - count),
  ),
];

function ofAge(
  name: string,
  summary: string,
  read: (age: number, expire: number) => number,
): Converter {
  return {
    names: [name],
    args: '[table[,default]]',
    type: 'int',
    summary: `${summary} With no entry, the default.`,
    compile: ([given, fallback], site) =>
      lookUp(
        new TableReference(given, site),
        (table, row) =>
          Math.round(read(table.clock.now - table.writtenAt(row), table.settings.expire)),
        fallback === undefined ? undefined : parseInteger(fallback),
      ),
  };
}

export const tableConverters: Converter[] = [
  ...[...MEASURES, TRACKERS, stored('server_id', "The server's number")].map(
    (measure): Converter => ({
      names: [`table_${measure.name}`],
      args: usageOf(measure),
      type: 'int',
      summary: `${measure.what} of the entry for this key.`,
      compile: (args, site) => bySample(measure, args, site),
    }),
  ),
  {
    names: ['in_table'],
    args: '[table]',
    type: 'bool',
    summary: 'Whether this key has an entry.',
    compile: ([name], site) => lookUp(new TableReference(name, site), () => true, false),
  },
  ofAge('table_idle', "Milliseconds since this key's entry was written.", (age) => age),
  ofAge(
    'table_expire',
    "Milliseconds until this key's entry expires, or 0 if it never does.",
    (age, expire) => (expire === Infinity ? 0 : Math.max(0, expire - age)),
  ),
];
