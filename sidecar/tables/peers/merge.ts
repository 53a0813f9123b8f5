// Stores a peer's update: the later write wins, or else its counts become that peer's share.
import type { Column } from '../columns.js';
import { DATA } from '../data-types.js';
import type { Key } from '../key-index.js';
import { NO_ROW, type Row } from '../rows.js';
import type { Member } from '../shares.js';
import type { Table } from '../table.js';
import type { Definition } from './definition.js';
import { tagTime, type Update } from './update.js';

/** Milliseconds. Times this close are one time, rounded on its way. */
const ROUNDING = 0.005;

export interface Sender {
  /** Add to one of its times to get our clock's. */
  readonly offset: number;
  /** When our last session with it ended. */
  readonly lostAt: number;
  /** Of two entries with one time, a resync keeps its one. */
  readonly winsTies: boolean;
}

export class Merger {
  constructor(
    private readonly table: Table,
    private readonly definition: Definition,
    private readonly sender: Sender,
    /** Null unless the table sums. */
    private readonly member: Member | null,
    /** Another table that gets the tags too. */
    private readonly copy: Table | null,
  ) {}

  merge(update: Update): void {
    const { table, member } = this;
    const { expire, keyLength } = table.settings;
    const key = typeof update.key === 'string' ? update.key.slice(0, keyLength) : update.key;
    const known = table.find(key);
    const ours = known === NO_ROW ? -Infinity : table.writtenAt(known);
    const theirs = this.timeOf(update, ours);
    // An entry that its sender holds in use does not expire, and its gauge still counts.
    const expired = table.clock.now - theirs >= expire;
    if (known === NO_ROW && expired && member === null) return;
    const row = known === NO_ROW ? table.obtain(key) : known;
    if (row === NO_ROW) return;

    const wins = this.beats(update, theirs, ours);
    const staleTags = this.mergeTags(table, update, row, theirs, wins);
    if (member !== null) this.mergeShare(update, row, member);
    else if (wins) this.copyCounts(update, row, table.byType);
    if (wins && !(expired && known === NO_ROW)) table.stamp(row, theirs);
    table.watcher?.onWritten(row);
    if (wins && this.copy !== null) this.copyTags(this.copy, update, key, theirs);

    // A sender that lost may never hear so otherwise. In a resync it does, from ours.
    const corrects = update.remaining === null && (staleTags || (member === null && !wins));
    // The others may hold a share that we published before a restart, and no longer have.
    const retracts = update.remaining !== null && member !== null && known === NO_ROW;
    if (corrects || retracts) table.changes.note(row);
  }

  /** On our clock. */
  private timeOf({ writtenAt, remaining }: Update, ours: number): number {
    const { now } = this.table.clock;
    const { expire } = this.definition;
    if (writtenAt !== null) return writtenAt + this.sender.offset;
    if (remaining === null) return Math.max(now, ours);
    if (expire > 0) return now - Math.max(0, expire - remaining);
    // Its age is unknown, so it gives way only to what was written here while we were apart.
    return ours > this.sender.lostAt ? -Infinity : now;
  }

  private beats({ remaining }: Update, theirs: number, ours: number): boolean {
    if (Math.abs(theirs - ours) < ROUNDING) return remaining === null || this.sender.winsTies;
    return theirs > ours;
  }

  /**
   * A Pillion gives each tag its own time, or else any member that counts a busy key would undo
   * another's tag. Returns whether we have a later one than the sender.
   */
  private mergeTags(
    table: Table,
    update: Update,
    row: Row,
    writtenAt: number,
    wins: boolean,
  ): boolean {
    let stale = false;
    let at = 0;
    let tag = 0;
    for (const { type, length } of this.definition.stored) {
      const column = table.byType[type.id];
      const shared = type.nature === 'tag' ? Math.min(length, column?.length ?? 0) : 0;
      for (let index = 0; column !== undefined && index < shared; index++) {
        const isServer = type === DATA.server_key;
        const value = isServer
          ? table.serverKeys.numberOf(update.server)
          : update.values[at + index];
        const differs = value !== column.read(row, index, 0);
        if (update.writtenAt === null) {
          if (wins && differs && !(isServer && value === 0))
            column.set(row, index, value, writtenAt);
          continue;
        }
        const theirs = writtenAt - update.tagAges[tag + index];
        if (this.beats(update, theirs, tagTime(table, row, column, index)))
          column.set(row, index, value, theirs);
        else stale ||= differs;
      }
      at += type.nature === 'rate' ? 3 * length : length;
      if (type.nature === 'tag') tag += length;
    }
    return stale;
  }

  private copyTags(table: Table, update: Update, key: Key, writtenAt: number): void {
    const row = table.obtain(key);
    if (row === NO_ROW) return;
    this.mergeTags(table, update, row, writtenAt, true);
    table.stamp(row, Math.max(writtenAt, table.writtenAt(row)));
  }

  private mergeShare(update: Update, row: Row, member: Member): void {
    const { shares, clock } = this.table;
    if (shares === null || !(this.hasCounts(update) || shares.has(row, member))) return;
    const share = shares.obtain(row, member, clock.now);
    if (share !== NO_ROW) this.copyCounts(update, share, shares.columns);
  }

  /** Most members have counted nothing for most keys, and need no share. */
  private hasCounts({ values }: Update): boolean {
    let at = 0;
    for (const { type, length } of this.definition.stored) {
      for (let index = 0; index < length; index++) {
        if (type.nature === 'rate' && values[at + 1] + values[at + 2] > 0) return true;
        if (type.nature !== 'rate' && type.nature !== 'tag' && values[at] > 0) return true;
        at += type.nature === 'rate' ? 3 : 1;
      }
    }
    return false;
  }

  private copyCounts({ values }: Update, row: Row, columns: readonly (Column | undefined)[]): void {
    const { now } = this.table.clock;
    // Our own gauge must fall to zero as our own connections end.
    const ownsGauge = this.member === null && !this.table.settings.receiveOnly;
    let at = 0;
    for (const { type, length, period } of this.definition.stored) {
      const column = columns[type.id];
      const isRate = type.nature === 'rate';
      const skipped = type.nature === 'tag' || (type.nature === 'gauge' && ownsGauge);
      if (column !== undefined && !skipped && (period === 0 || period === column.period)) {
        for (let index = 0; index < Math.min(length, column.length); index++) {
          const from = at + 3 * index;
          if (isRate)
            column.setRate(row, index, [values[from], values[from + 1], values[from + 2]], now);
          else column.set(row, index, values[at + index], now);
        }
      }
      at += isRate ? 3 * length : length;
    }
  }
}
