// What one peer has yet to hear of one table: a place among its changes, and one in a resync.
import type { Cursor } from '../changes.js';
import type { Column } from '../columns.js';
import { NO_ROW, type Row } from '../rows.js';
import type { Member, Shares } from '../shares.js';
import type { Table } from '../table.js';
import { writeDefinition, type Definition } from './definition.js';
import type { Dictionary } from './dictionary.js';
import { LONGEST_EXPIRY, writeUpdate } from './update.js';
import { TableMessage, type Writer } from './wire.js';

export class Feed {
  /** The peer, among the table's shares. */
  readonly member: Member | null;
  /** The numbers of the last update that was sent, and that the peer has acknowledged. */
  pushed = 0;
  acked = 0;
  /** The peer has our definition as it now is. */
  announced = false;
  private readonly shares: Shares | null;
  private readonly cursor: Cursor;
  private lesson: Iterator<Row, undefined> | null = null;
  private columns: readonly Column[];
  private keySize: number;

  constructor(
    readonly id: number,
    private readonly name: string,
    readonly table: Table,
    peer: string,
    onChange: () => void,
  ) {
    const { keyType, keyLength } = table.settings;
    this.shares = table.shares;
    this.member = this.shares?.join(peer, table.clock.now) ?? null;
    this.cursor = table.changes.follow(onChange);
    this.columns = this.columnsFor(null);
    this.keySize = keyType === 'string' ? keyLength + 1 : keyLength;
  }

  get teaching(): boolean {
    return this.lesson !== null;
  }

  get pending(): boolean {
    return !this.announced || this.cursor.next !== NO_ROW || this.teaching;
  }

  /** Fits what we send to the peer's own table. Returns whether that changed anything. */
  adapt(theirs: Definition): boolean {
    const columns = this.columnsFor(theirs);
    // HAProxy ignores a table with another key size, and its default is a byte short of ours.
    const follows = theirs.pillion === null && this.table.settings.keyType === 'string';
    const keySize = follows ? theirs.keySize : this.keySize;
    if (columns.length === this.columns.length && keySize === this.keySize) return false;
    this.columns = columns;
    this.keySize = keySize;
    this.announced = false;
    return true;
  }

  teach(): void {
    this.lesson = this.silent ? null : this.table.rows();
  }

  define(out: Writer): void {
    const { id, name, keySize, columns, table } = this;
    const { keyType, expire, sums } = table.settings;
    writeDefinition(out, {
      id,
      name,
      keyType,
      keySize,
      expire: expire === Infinity ? 0 : Math.min(expire, LONGEST_EXPIRY),
      stored: columns,
      pillion: { sums, sentAt: table.clock.epoch + table.clock.now },
    });
    this.announced = true;
  }

  /** Writes until `out` has `limit` bytes, and returns the number of updates. */
  write(out: Writer, limit: number, dictionary: Dictionary): number {
    const { table, cursor, columns, silent } = this;
    let count = 0;
    // Changes and a resync take turns, so that neither can starve the other.
    for (let turn = 0; out.length < limit && (cursor.next !== NO_ROW || this.teaching); turn++) {
      const timed = this.teaching && (cursor.next === NO_ROW || turn % 2 === 1);
      const row = timed ? this.nextLesson() : table.changes.take(cursor);
      if (row === NO_ROW || silent || table.hasExpired(row)) continue;
      const numbered = timed ? TableMessage.TimedUpdate : TableMessage.Update;
      const following = timed ? TableMessage.NextTimedUpdate : TableMessage.NextUpdate;
      this.pushed = (this.pushed + 1) >>> 0;
      writeUpdate(
        out,
        count++ === 0 ? numbered : following,
        this.pushed,
        table,
        row,
        columns,
        dictionary,
      );
    }
    return count;
  }

  close(): void {
    this.table.changes.leave(this.cursor);
    if (this.member !== null) this.shares?.leave(this.member, this.table.clock.now);
  }

  private get silent(): boolean {
    const { settings, columns } = this.table;
    return settings.receiveOnly || (this.columns.length === 0 && columns.length > 0);
  }

  /** A peer that does not sum would take our share for its own count, and send it back. */
  private columnsFor(theirs: Definition | null): readonly Column[] {
    const { settings, columns } = this.table;
    if (!settings.sums || theirs?.pillion?.sums) return columns;
    return columns.filter(({ type }) => type.nature === 'tag');
  }

  private nextLesson(): Row {
    const row = this.lesson?.next().value;
    if (row === undefined) this.lesson = null;
    return row ?? NO_ROW;
  }
}
