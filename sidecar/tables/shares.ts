// What the other members have counted, in a table that sums: for each row, a chain of one share a member.
import { arrange, type Column } from './columns.js';
import type { DataType } from './data-types.js';
import { grown, NO_ROW, type Row } from './rows.js';
import type { TableSettings } from './settings.js';

const SHARES_PER_ROW = 4;
/** So that a small table with a few hot keys has room for a large group. */
const LEAST_SHARES = 65_536;
/** How long a departed member's counts last in a table whose entries never expire. */
const DEPARTURE = 3_600_000;

export interface Member {
  readonly id: number;
  /** Goes up with each connection. A gauge counts only on the one that it came by. */
  session: number;
  /** The clock's time when its connection ended; Infinity while it has one. */
  leftAt: number;
}

export class Shares {
  /** By the id of a data type, indexed by share in place of row. Tags have none. */
  columns: (Column | undefined)[] = [];
  /** Shares that found no room. */
  dropped = 0;
  private list: Column[] = [];
  private readonly byName = new Map<string, Member>();
  private readonly byId = new Map<number, Member>();
  private lastId = 0;
  private lifetime = DEPARTURE;
  /** By row. */
  private heads = new Int32Array(1);
  /** By share: the next in its chain, its member's id, and that member's session. */
  private links = new Int32Array(3);
  private used = 1;
  private free = NO_ROW;

  configure({ size, stored, expire }: TableSettings, rows: number, usedRows: number): void {
    const capacity = Math.max(size * SHARES_PER_ROW, LEAST_SHARES, this.links.length / 3);
    this.lifetime = expire === Infinity ? DEPARTURE : expire;
    this.heads = grown(this.heads, rows, usedRows);
    this.links = grown(this.links, 3 * capacity, 3 * this.used);
    this.list = arrange(
      stored.filter(({ type }) => type.nature !== 'tag'),
      this.list,
      capacity,
      this.used,
    );
    this.columns = [];
    for (const column of this.list) this.columns[column.type.id] = column;
  }

  /** A member that comes back in time has its old shares, and overwrites them. */
  join(name: string, now: number): Member {
    for (const [known, member] of this.byName) {
      if (now - member.leftAt < this.lifetime) continue;
      this.byName.delete(known);
      this.byId.delete(member.id);
    }
    const member = this.byName.get(name) ?? { id: ++this.lastId, session: 0, leftAt: Infinity };
    member.session++;
    member.leftAt = Infinity;
    this.byName.set(name, member);
    this.byId.set(member.id, member);
    return member;
  }

  leave(member: Member, now: number): void {
    member.session++;
    member.leftAt = now;
  }

  has(row: Row, member: Member): boolean {
    const { links } = this;
    for (let share = this.heads[row]; share !== NO_ROW; share = links[3 * share])
      if (links[3 * share + 1] === member.id) return true;
    return false;
  }

  /** Where in `columns` this member's values for the row go; NO_ROW if there is no room. */
  obtain(row: Row, member: Member, now: number): Row {
    const { links } = this;
    let spare = NO_ROW;
    let share = this.heads[row];
    for (; share !== NO_ROW && links[3 * share + 1] !== member.id; share = links[3 * share])
      if (this.memberOf(share, now) === undefined) spare = share;
    if (share === NO_ROW) {
      share = spare === NO_ROW ? this.allocate(row) : spare;
      if (share === NO_ROW) return share;
      links[3 * share + 1] = member.id;
      for (const column of this.list) column.clear(share);
    }
    links[3 * share + 2] = member.session;
    return share;
  }

  total(row: Row, type: DataType, index: number, now: number): number {
    const { links } = this;
    const column = this.columns[type.id];
    let sum = 0;
    for (
      let share = this.heads[row];
      share !== NO_ROW && column !== undefined;
      share = links[3 * share]
    ) {
      const member = this.memberOf(share, now);
      if (
        member !== undefined &&
        (type.nature !== 'gauge' || links[3 * share + 2] === member.session)
      )
        sum += column.read(share, index, now);
    }
    return sum;
  }

  /** Where in `columns` the shares are that count for the row. */
  *of(row: Row, now: number): Generator<Row> {
    for (let share = this.heads[row]; share !== NO_ROW; share = this.links[3 * share])
      if (this.memberOf(share, now) !== undefined) yield share;
  }

  forget(row: Row): void {
    const { heads, links } = this;
    for (let share = heads[row]; share !== NO_ROW; share = heads[row]) {
      heads[row] = links[3 * share];
      links[3 * share] = this.free;
      this.free = share;
    }
  }

  /** Undefined once its member has been gone for too long. */
  private memberOf(share: Row, now: number): Member | undefined {
    const member = this.byId.get(this.links[3 * share + 1]);
    return member !== undefined && now - member.leftAt < this.lifetime ? member : undefined;
  }

  private allocate(row: Row): Row {
    const { links } = this;
    let share = this.free;
    if (share !== NO_ROW) this.free = links[3 * share];
    else if (3 * this.used < links.length) share = this.used++;
    else return (this.dropped++, NO_ROW);
    links[3 * share] = this.heads[row];
    return (this.heads[row] = share);
  }
}
