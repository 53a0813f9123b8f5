// Keeps one worker's copies of the stick tables in step with those of the main process.
import type { Shared } from '../../stream/listener.js';
import type { Column, RateState } from '../../tables/columns.js';
import { DATA } from '../../tables/data-types.js';
import type { Key } from '../../tables/key-index.js';
import { NO_ROW, type Row } from '../../tables/rows.js';
import type { Table } from '../../tables/table.js';
import {
  applyWrites,
  BATCH,
  keyShapeOf,
  shapeOf,
  type Entry,
  type EntryWrites,
  type TableNews,
  type TableWrites,
  type Value,
} from '../table-format.js';

/** One rate that reads as the sum does now, though each peer's period began at another time. */
function summedRate(table: Table, row: Row, column: Column, index: number): RateState {
  const { now } = table.clock;
  const own = column.rateState(row, index, now);
  const theirs = table.shares?.columns[column.type.id];
  if (table.shares === null || theirs === undefined) return own;
  const states = [
    own,
    ...[...table.shares.of(row, now)].map((share) => theirs.rateState(share, index, now)),
  ];
  const current = states.reduce((sum, state) => sum + state[1], 0);
  const age =
    current === 0 ? 0 : states.reduce((sum, state) => sum + state[0] * state[1], 0) / current;
  const fading = Math.max(0, table.read(row, column, index, now) - current);
  return [age, current, fading / (1 - age / column.period)];
}

function entryOf(table: Table, row: Row): Entry {
  const values: Value[] = [];
  for (const column of table.columns) {
    for (let index = 0; index < column.length; index++) {
      if (column.period > 0) values.push(summedRate(table, row, column, index));
      else if (column.type !== DATA.server_key) values.push(table.read(row, column, index));
      else values.push(table.serverKeys.nameOf(table.read(row, column)) ?? '');
    }
  }
  const age = table.holdsOf(row) > 0 ? 0 : table.clock.now - table.writtenAt(row);
  return [table.keyOf(row), age, values];
}

/** What a worker has yet to hear of one table, and what it holds there. None outgrows the table. */
class Feed {
  readonly changed = new Set<Row>();
  removed: Key[] = [];
  lesson: Iterator<Row, undefined> | null = null;
  /** The rows that its connections hold, each with its part of conn_cur. */
  private readonly held = new Map<Row, number>();

  constructor(readonly table: Table) {}

  write([key, inUse, writes]: EntryWrites): void {
    const { table, held } = this;
    const row = table.obtain(key);
    if (row === NO_ROW) return;
    applyWrites(table, row, writes);
    const opened = writes.find(({ type }) => type === DATA.conn_cur.id)?.add ?? 0;
    if (inUse && !held.has(row)) table.hold(row);
    if (inUse) held.set(row, (held.get(row) ?? 0) + opened);
    else if (held.delete(row)) table.release(row);
    table.touch(row);
  }

  read(): Omit<TableNews, 'name' | 'shape'> {
    const { table, changed } = this;
    const removed = this.removed.splice(0, BATCH);
    const entries: Entry[] = [];
    // A key that was removed may be back, so no entry goes before the last removal.
    const room = this.removed.length === 0 ? BATCH : 0;
    for (const row of changed) {
      if (entries.length >= room) break;
      changed.delete(row);
      entries.push(entryOf(table, row));
    }
    for (let taught = 0; taught < room && this.lesson !== null; taught++) {
      const row = this.lesson.next().value;
      if (row === undefined) this.lesson = null;
      else if (!table.hasExpired(row)) entries.push(entryOf(table, row));
    }
    const teaching = this.lesson !== null;
    return { removed, entries, teaching, more: teaching || changed.size + this.removed.length > 0 };
  }

  /** The worker's connections have ended with it. */
  releaseAll(): void {
    const { table } = this;
    for (const [row, open] of this.held) {
      const gauge = table.byType[DATA.conn_cur.id];
      gauge?.add(row, 0, -Math.min(open, gauge.read(row, 0, 0)), 0);
      table.release(row);
    }
    this.held.clear();
  }
}

export class TableFeeds {
  readonly byName = new Map<string, Feed>();
  private woken = false;

  constructor(
    private readonly shared: Shared,
    /** Asks the worker to call. */
    private readonly notify: () => void,
  ) {}

  wake(): void {
    if (this.woken) return;
    this.woken = true;
    this.notify();
  }

  exchange(all: readonly TableWrites[]): TableNews[] {
    // The answer has what these writes change.
    this.woken = true;
    const news: TableNews[] = [];
    for (const { name, shape, fresh, entries, refusals } of all) {
      const table = this.shared.tables.get(name);
      if (table === undefined || !shape.startsWith(keyShapeOf(table))) continue;
      const feed = this.byName.get(name) ?? new Feed(table);
      if (fresh || !this.byName.has(name)) feed.lesson = table.rows();
      this.byName.set(name, feed);
      table.clock.tick();
      table.refusals += refusals;
      for (const entry of entries) feed.write(entry);
      const one = feed.read();
      if (fresh || one.more || one.entries.length + one.removed.length > 0)
        news.push({ name, shape: shapeOf(table), ...one });
    }
    this.woken = false;
    return news;
  }

  close(): void {
    for (const feed of this.byName.values()) feed.releaseAll();
    this.byName.clear();
  }
}

/** Tells each worker's feeds of every change to a table, whoever has made it. */
export function watchTables(shared: Shared, all: () => Iterable<TableFeeds>): void {
  shared.tableWatchers.push((name, table) => {
    if (table === undefined) {
      for (const feeds of all()) feeds.byName.delete(name);
      return;
    }
    table.watcher = {
      onWritten(row) {
        for (const feeds of all()) {
          feeds.byName.get(name)?.changed.add(row);
          feeds.wake();
        }
      },
      onRemoving(row) {
        for (const feeds of all()) {
          const feed = feeds.byName.get(name);
          if (feed === undefined) continue;
          feed.changed.delete(row);
          // A worker sees to expiry by itself.
          if (table.hasExpired(row) || feed.removed.length >= table.settings.size) continue;
          feed.removed.push(table.keyOf(row));
          feeds.wake();
        }
      },
    };
  });
}
