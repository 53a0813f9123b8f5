// A worker's stick tables: copies that count at once, and pass their writes on to the main process.
import { Timer, type Clock, type TimerOwner } from '../../base/clock.js';
import type { Shared } from '../../stream/listener.js';
import type { Cursor } from '../../tables/changes.js';
import type { Column, Journal } from '../../tables/columns.js';
import { DATA } from '../../tables/data-types.js';
import type { Key } from '../../tables/key-index.js';
import { NO_ROW, type Row } from '../../tables/rows.js';
import type { Table } from '../../tables/table.js';
import type { ToMain } from '../protocol.js';
import {
  applyWrites,
  BATCH,
  keyShapeOf,
  shapeOf,
  type Entry,
  type EntryWrites,
  type TableNews,
  type TableWrites,
  type Write,
} from '../table-format.js';

/** Milliseconds between exchanges, while anything changes. */
const PERIOD = 10;

class Copy implements Journal {
  fresh = true;
  private shape = '';
  private readonly unsent = new Map<Row, { readonly key: Key; readonly writes: Write[] }>();
  /** Of rows that went to another key before they were sent. At most as many as the table holds. */
  private displaced: EntryWrites[] = [];
  private readonly touched: Cursor;
  private refusals = 0;
  private merging = false;

  constructor(
    readonly table: Table,
    private readonly onChange: () => void,
  ) {
    this.touched = table.changes.follow(onChange);
  }

  get backlog(): number {
    return this.unsent.size + this.displaced.length;
  }

  /** The table is new, or its settings are. */
  configure(): void {
    const { table } = this;
    for (const column of table.columns) column.journal = this;
    if (!this.shape.startsWith(keyShapeOf(table))) {
      this.unsent.clear();
      this.displaced = [];
    }
    this.fresh ||= this.shape !== shapeOf(table);
    this.shape = shapeOf(table);
  }

  onWrite(row: Row, { type }: Column, index: number, value: number, adds: boolean): void {
    if (this.merging) return;
    const writes = this.writesOf(row);
    let write = writes.find((one) => one.type === type.id && one.index === index);
    if (write === undefined) writes.push((write = { type: type.id, index, set: null, add: 0 }));
    if (adds) return void (write.add += value);
    write.set = type === DATA.server_key ? (this.table.serverKeys.nameOf(value) ?? '') : value;
    write.add = 0;
  }

  onClear(row: Row): void {
    const entry = this.unsent.get(row);
    if (entry === undefined) return;
    this.unsent.delete(row);
    if (this.displaced.length < this.table.settings.size)
      this.displaced.push([entry.key, false, entry.writes]);
  }

  take(): TableWrites {
    const { table, touched, unsent, shape, fresh } = this;
    // A touch with no write keeps an entry alive, or ends its use.
    while (touched.next !== NO_ROW) this.writesOf(table.changes.take(touched));
    const entries = this.displaced.splice(0, BATCH);
    for (const [row, { key, writes }] of unsent) {
      if (entries.length >= BATCH) break;
      unsent.delete(row);
      entries.push([key, table.holdsOf(row) > 0, writes]);
    }
    const refusals = table.refusals - this.refusals;
    this.refusals = table.refusals;
    return { name: table.name, shape, fresh, entries, refusals };
  }

  merge({ shape, removed, entries }: TableNews): void {
    const { table } = this;
    this.fresh = shape !== this.shape;
    if (this.fresh) return;
    for (const key of removed) {
      const row = table.find(key);
      if (row !== NO_ROW && table.holdsOf(row) === 0) table.remove(row);
    }
    const { refusals } = table;
    this.merging = true;
    for (const entry of entries) this.mergeEntry(entry);
    this.merging = false;
    // No client was refused for these.
    table.refusals = refusals;
  }

  private mergeEntry([key, age, values]: Entry): void {
    const { table } = this;
    const { now } = table.clock;
    const row = table.obtain(key);
    if (row === NO_ROW) return;
    let at = 0;
    for (const column of table.columns) {
      for (let index = 0; index < column.length; index++) {
        const value = values[at++];
        if (typeof value === 'object') column.setRate(row, index, value, now);
        else
          column.set(
            row,
            index,
            typeof value === 'string' ? table.serverKeys.numberOf(value) : value,
            now,
          );
      }
    }
    // The sums have all that was sent, as only one exchange is under way, but not what came since.
    const since = this.unsent.get(row);
    if (since === undefined) table.stamp(row, now - age);
    else applyWrites(table, row, since.writes);
  }

  private writesOf(row: Row): Write[] {
    let entry = this.unsent.get(row);
    if (entry === undefined) {
      this.unsent.set(row, (entry = { key: this.table.keyOf(row), writes: [] }));
      this.onChange();
    }
    return entry.writes;
  }
}

export class TableCopies implements TimerOwner {
  private readonly copies = new Map<string, Copy>();
  private readonly timer: Timer;
  private due = false;
  private tail: Promise<unknown> = Promise.resolve();

  constructor(
    shared: Shared,
    private readonly clock: Clock,
    private readonly main: ToMain,
  ) {
    this.timer = new Timer(clock, this);
    shared.tableWatchers.push((name, table) => {
      if (table === undefined) return void this.copies.delete(name);
      const copy = this.copies.get(name) ?? new Copy(table, () => this.schedule());
      this.copies.set(name, copy);
      copy.configure();
      this.schedule();
    });
  }

  schedule(delay = PERIOD): void {
    if (this.due) return;
    this.due = true;
    this.timer.start(delay);
  }

  onTimer(): void {
    void this.inTurn(() => {
      this.due = false;
      return this.exchange();
    });
  }

  /** Resolves when the main process has what was written so far, and a new table has its entries. */
  sync(): Promise<void> {
    return this.inTurn(async () => {
      const backlog = Math.max(0, ...[...this.copies.values()].map((copy) => copy.backlog));
      let rounds = Math.ceil(backlog / BATCH);
      let teaching: boolean;
      do teaching = await this.exchange();
      while (--rounds > 0 || teaching);
    });
  }

  private inTurn<T>(work: () => Promise<T>): Promise<T> {
    const result = this.tail.then(work);
    this.tail = result;
    return result;
  }

  /** Returns whether a new table still lacks entries. */
  private async exchange(): Promise<boolean> {
    const copies = new Map(this.copies);
    if (copies.size === 0) return false;
    const writes = [...copies.values()].map((copy) => copy.take());
    const news = await this.main.call('tables', writes);
    this.clock.tick();
    for (const one of news) copies.get(one.name)?.merge(one);
    if (news.some(({ more }) => more) || writes.some(({ entries }) => entries.length >= BATCH))
      this.schedule(0);
    return news.some(({ name, teaching }) => teaching && copies.get(name)?.fresh === false);
  }
}
