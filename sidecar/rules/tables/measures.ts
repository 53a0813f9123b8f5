// What rules can read of an entry. Each family of fetches and converters is made from this one list.
import type { Column } from '../../tables/columns.js';
import { DATA, type DataName } from '../../tables/data-types.js';
import type { Row } from '../../tables/rows.js';
import type { Table } from '../../tables/table.js';
import { parseBounded } from '../sample.js';

export const MAX_COUNTER = 99;
const WRAP = 2 ** 32;

/** Undefined if the table does not store it. */
export type Measuring = (table: Table, row: Row) => number | undefined;

export interface Measure {
  /** After "table_". */
  readonly name: string;
  /** After "sc_" and "src_". */
  readonly fetchName: string;
  /** What it gives, as a phrase that "of the entry" can follow. */
  readonly what: string;
  /** Its first argument is an element of an array. */
  readonly indexed: boolean;
  /** It changes the entry, and so makes one that is missing. */
  readonly writes: boolean;
  compile(index: number): Measuring;
}

/** One general-purpose value. `suffix` is "0" or "1", or "" for any element of the array. */
export class Cell {
  readonly index: number;
  private readonly own: number;
  private readonly array: number;

  constructor(stem: 'gpc' | 'gpt', suffix: string, index: number, ending: '' | '_rate' = '') {
    this.index = suffix === '' ? index : Number(suffix);
    this.own = DATA[`${stem}${suffix}${ending}` as DataName].id;
    this.array = DATA[`${stem}${ending}` as DataName].id;
  }

  read(table: Table, row: Row): number | undefined {
    const column = this.columnOf(table);
    return column && Math.floor(table.read(row, column, this.placeIn(column)));
  }

  write(table: Table, row: Row, how: 'add' | 'set', value: number): void {
    const column = this.columnOf(table);
    if (column === undefined) return;
    const { now } = table.clock;
    const place = this.placeIn(column);
    // A counter has 32 bits, so that adding the largest number takes one away.
    const wraps =
      how === 'add' && column.period === 0 && column.read(row, place, now) + value >= WRAP;
    column[how](row, place, wraps ? value - WRAP : value, now);
    table.touch(row);
  }

  /** An array stands in for gpc0, gpc1 and gpt0. */
  private columnOf({ byType }: Table): Column | undefined {
    const column = byType[this.own] ?? byType[this.array];
    return column !== undefined && this.placeIn(column) < column.length ? column : undefined;
  }

  private placeIn({ type }: Column): number {
    return type.isArray ? this.index : 0;
  }
}

/** Adds to a general-purpose counter and to its rate, and gives the new value. */
export function adder(
  suffix: string,
  index: number,
): (table: Table, row: Row, amount?: number) => number {
  const count = new Cell('gpc', suffix, index);
  const rate = new Cell('gpc', suffix, index, '_rate');
  return (table, row, amount = 1) => {
    count.write(table, row, 'add', amount);
    rate.write(table, row, 'add', amount);
    return count.read(table, row) ?? rate.read(table, row) ?? 0;
  };
}

export function parseIndex(text: string): number {
  return parseBounded(text, 0, 99);
}

function measure(
  name: string,
  what: string,
  compile: Measure['compile'],
  more: Partial<Measure> = {},
): Measure {
  return { name, fetchName: name, what, indexed: false, writes: false, compile, ...more };
}

export function stored(name: string, what: string, data = name as DataName, unit = 1): Measure {
  const { id } = DATA[data];
  return measure(name, what, () => (table, row) => {
    const column = table.byType[id];
    return column && Math.floor(table.read(row, column) / unit);
  });
}

function generalMeasures(suffix: string): Measure[] {
  const indexed = suffix === '';
  const which = indexed ? 'index' : suffix;
  const reader =
    (stem: 'gpc' | 'gpt', ending?: '_rate') =>
    (index: number): Measuring => {
      const cell = new Cell(stem, suffix, index, ending);
      return (table, row) => cell.read(table, row);
    };
  const clearer = (index: number): Measuring => {
    const cell = new Cell('gpc', suffix, index);
    return (table, row) => {
      const before = cell.read(table, row);
      cell.write(table, row, 'set', 0);
      return before;
    };
  };
  const getter = (stem: 'gpc' | 'gpt', noun: string): Measure =>
    measure(stem + suffix, `${noun} ${which}`, reader(stem), {
      indexed,
      fetchName: `get_${stem}${suffix}`,
    });
  const writing = { indexed, writes: true };
  return [
    getter('gpc', 'Counter'),
    ...(suffix === '1' ? [] : [getter('gpt', 'Tag')]),
    measure(`gpc${suffix}_rate`, `The rate of counter ${which}`, reader('gpc', '_rate'), {
      indexed,
    }),
    measure(
      `inc_gpc${suffix}`,
      `Adds 1 to, and then gives, counter ${which}`,
      (index) => adder(suffix, index),
      writing,
    ),
    measure(`clr_gpc${suffix}`, `Gives, and then clears, counter ${which}`, clearer, writing),
  ];
}

const EVENTS = {
  conn: 'connections',
  sess: 'accepted connections',
  http_req: 'requests',
  http_err: "clients' errors",
  http_fail: "servers' failures",
  glitch: 'breaches of protocol',
};

export const MEASURES: readonly Measure[] = [
  ...Object.entries(EVENTS).flatMap(([stem, events]) => [
    stored(`${stem}_cnt`, `The count of ${events}`),
    stored(`${stem}_rate`, `The rate of ${events}`),
  ]),
  stored('conn_cur', 'The open connections or streams'),
  stored('bytes_in_rate', 'The rate of bytes from clients'),
  stored('bytes_out_rate', 'The rate of bytes to clients'),
  stored('kbytes_in', 'The KiB from clients', 'bytes_in_cnt', 1024),
  stored('kbytes_out', 'The KiB to clients', 'bytes_out_cnt', 1024),
  ...['', '0', '1'].flatMap(generalMeasures),
];

export const TRACKERS = measure(
  'trackers',
  'The number of trackers',
  () => (table, row) => table.holdsOf(row),
);

export const UPDATE_CONNECTIONS = measure(
  'updt_conn_cnt',
  'Adds 1 to, and then gives, the count of connections',
  () => (table, row) => {
    const column = table.byType[DATA.conn_cnt.id];
    column?.add(row, 0, 1, 0);
    table.touch(row);
    return column && table.read(row, column);
  },
  { writes: true },
);
