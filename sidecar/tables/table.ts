// A stick table: its entries' lives. One object stays through every update of its resource.
import { Timer, type Clock, type TimerOwner } from '../base/clock.js';
import { Changes } from './changes.js';
import { arrange, type Column } from './columns.js';
import { DATA } from './data-types.js';
import { KeyIndex, type Key } from './key-index.js';
import { grown, NO_ROW, RowList, type Row } from './rows.js';
import { ServerKeys } from './server-keys.js';
import type { TableSettings } from './settings.js';
import { Shares } from './shares.js';

const SWEEP_EVERY = 1000;
const ROWS_PER_SWEEP = 10_000;

/**
 * A row is good until the next call that can remove one, or for as long as it is held. To change one,
 * write to its columns and then call `touch`.
 */
export class Table implements TimerOwner {
  /** In the order of their ids. They hold this member's own values; `read` adds the others' shares. */
  columns: readonly Column[] = [];
  /** By the id of a data type. */
  byType: readonly (Column | undefined)[] = [];
  count = 0;
  evictions = 0;
  /** New keys for which there was no room. */
  refusals = 0;
  readonly changes = new Changes();
  /** Hears of every change, be it a peer's. Null unless workers keep copies of the table. */
  watcher: { onWritten(row: Row): void; onRemoving(row: Row): void } | null = null;
  /** Null unless it sums. */
  shares: Shares | null = null;
  readonly serverKeys = new ServerKeys(() => this.serverNumbers());
  /** Rows from here on have never been used. */
  end: Row = 1;
  private capacity = 1;
  private index: KeyIndex;
  /** The entries that nobody holds, the one written longest ago first. */
  private readonly idle = new RowList();
  private readonly free = new RowList();
  private live = new Uint8Array(1);
  private holds = new Int32Array(1);
  private times = new Float64Array(1);
  private readonly timer: Timer;

  constructor(
    public settings: TableSettings,
    readonly clock: Clock,
  ) {
    this.timer = new Timer(clock, this);
    this.index = indexFor(settings);
    this.configure(settings);
  }

  get name(): string {
    return this.settings.name;
  }

  get occupancy(): readonly [count: number, size: number] {
    return [this.count, this.settings.size];
  }

  configure(settings: TableSettings): void {
    const { end } = this;
    if (
      settings.keyType !== this.settings.keyType ||
      settings.keyLength !== this.settings.keyLength
    ) {
      for (const row of this.rows()) this.remove(row);
      this.index = indexFor(settings);
    }
    const capacity = Math.max(this.capacity, settings.size + 1);
    this.index.grow(capacity, end, this.rows());
    for (const part of [this.idle, this.free, this.changes]) part.grow(capacity, end);
    this.live = grown(this.live, capacity, end);
    this.holds = grown(this.holds, capacity, end);
    this.times = grown(this.times, capacity, end);
    this.columns = arrange(settings.stored, this.columns, capacity, end);
    this.byType = Object.values(DATA).map((type) =>
      this.columns.find((column) => column.type === type),
    );
    this.shares = settings.sums ? (this.shares ?? new Shares()) : null;
    this.shares?.configure(settings, capacity, end);
    this.capacity = capacity;
    this.settings = settings;
    this.timer.start(0);
  }

  close(): void {
    this.timer.cancel();
  }

  /** NO_ROW if there is no such entry. */
  find(key: Key): Row {
    const row = this.index.find(key);
    if (row === NO_ROW || !this.hasExpired(row)) return row;
    this.remove(row);
    return NO_ROW;
  }

  /** Makes the entry if need be. NO_ROW if there is no room. */
  obtain(key: Key): Row {
    return this.find(key) || this.create(key);
  }

  protected create(key: Key): Row {
    if (this.count >= this.settings.size) this.evict();
    const row = this.free.first || this.end;
    if (this.count >= this.settings.size || row === this.capacity) return (this.refusals++, NO_ROW);
    if (row === this.end) this.end++;
    else this.recycle(row);
    this.index.add(row, key);
    this.idle.append(row);
    this.live[row] = 1;
    this.times[row] = this.clock.now;
    if (this.count++ === 0) this.timer.start(SWEEP_EVERY);
    return row;
  }

  /** With the other members' shares. A rate has a fraction. */
  read(row: Row, column: Column, index = 0, now = this.clock.now): number {
    const own = column.read(row, index, now);
    return this.shares === null ? own : own + this.shares.total(row, column.type, index, now);
  }

  /** This member has written the entry: it lives on, and goes to the peers. */
  touch(row: Row): void {
    if (this.live[row] === 0) return;
    this.stamp(row, this.clock.now);
    this.changes.note(row);
  }

  /** Sets when it was last written, and tells no peer. */
  stamp(row: Row, time: number): void {
    this.times[row] = time;
    this.watcher?.onWritten(row);
    if (this.holds[row] > 0) return;
    this.idle.remove(row);
    this.idle.append(row);
  }

  writtenAt(row: Row): number {
    return this.times[row];
  }

  /** Keeps it from expiry and eviction. */
  hold(row: Row): void {
    if (this.holds[row]++ === 0) this.idle.remove(row);
  }

  release(row: Row): void {
    if (--this.holds[row] === 0) (this.live[row] === 0 ? this.free : this.idle).append(row);
    this.touch(row);
  }

  holdsOf(row: Row): number {
    return this.holds[row];
  }

  keyOf(row: Row): Key {
    return this.index.keyOf(row);
  }

  /** Those who hold it may go on writing, to no effect. */
  remove(row: Row): void {
    this.watcher?.onRemoving(row);
    this.index.remove(row);
    this.changes.forget(row);
    this.shares?.forget(row);
    this.live[row] = 0;
    this.count--;
    if (this.holds[row] > 0) return;
    this.idle.remove(row);
    this.free.append(row);
  }

  /** It may be paused, and goes on rightly whatever has changed meanwhile. Some may have expired. */
  *rows(): Generator<Row> {
    for (let row = 1; row < this.end; row++) if (this.live[row] === 1) yield row;
  }

  /** In whole milliseconds. It is 0 in a table whose entries do not expire. */
  timeLeft(row: Row): number {
    const left = this.settings.expire - (this.clock.now - this.writtenAt(row));
    return left === Infinity ? 0 : Math.max(0, Math.round(left));
  }

  hasExpired(row: Row): boolean {
    return this.clock.now - this.times[row] >= this.settings.expire && this.holds[row] === 0;
  }

  onTimer(): void {
    this.sweep();
  }

  /** Drops what has expired, and what an update to a smaller size has left over. */
  sweep(): void {
    const { idle, settings } = this;
    for (
      let swept = 0;
      idle.first !== NO_ROW && (this.count > settings.size || this.hasExpired(idle.first));
      swept++
    ) {
      if (swept === ROWS_PER_SWEEP) return this.timer.start(1);
      this.remove(idle.first);
    }
    if (this.count > (settings.expire === Infinity ? settings.size : 0))
      this.timer.start(SWEEP_EVERY);
  }

  private evict(): void {
    const oldest = this.idle.first;
    if (oldest === NO_ROW) return;
    const expired = this.hasExpired(oldest);
    if (!expired && this.settings.evicts) this.evictions++;
    if (expired || this.settings.evicts) this.remove(oldest);
  }

  private recycle(row: Row): void {
    const { columns } = this;
    this.free.remove(row);
    for (let i = 0; i < columns.length; i++) columns[i].clear(row);
  }

  private *serverNumbers(): Generator<number> {
    const column = this.byType[DATA.server_key.id];
    for (const row of this.rows()) yield column?.read(row, 0, 0) ?? 0;
  }
}

function indexFor({ keyType, keyLength }: TableSettings): KeyIndex {
  return new KeyIndex(keyType === 'ipv4' || keyType === 'integer' ? 0 : keyLength);
}
