// The rows that this member has changed, oldest change first. Each peer follows it at its own pace, and
// costs the same memory however far behind it is.
import { grown, NO_ROW, RowList, type Row } from './rows.js';

export interface Cursor {
  /** NO_ROW once it has taken all. */
  next: Row;
  /** It had taken all, and there is more. The row may still be in the middle of its change. */
  readonly onChange: () => void;
}

export class Changes {
  private readonly order = new RowList();
  private sequences = new Float64Array(1);
  private latest = 0;
  /** No cursor has passed a later change, so such a row can change again without moving. */
  private furthest = 0;
  private cursors: Cursor[] = [];

  /** From the next change on. */
  follow(onChange: () => void): Cursor {
    const cursor = { next: NO_ROW, onChange };
    this.furthest = this.latest;
    this.cursors = [...this.cursors, cursor];
    return cursor;
  }

  leave(cursor: Cursor): void {
    this.cursors = this.cursors.filter((one) => one !== cursor);
  }

  take(cursor: Cursor): Row {
    const row = cursor.next;
    if (row === NO_ROW) return row;
    cursor.next = this.order.after(row);
    this.furthest = Math.max(this.furthest, this.sequences[row]);
    return row;
  }

  note(row: Row): void {
    const { cursors } = this;
    if (cursors.length === 0 || this.sequences[row] > this.furthest) return;
    this.forget(row);
    this.order.append(row);
    this.sequences[row] = ++this.latest;
    for (let i = 0; i < cursors.length; i++) {
      if (cursors[i].next !== NO_ROW) continue;
      cursors[i].next = row;
      cursors[i].onChange();
    }
  }

  forget(row: Row): void {
    if (this.latest === 0 || this.sequences[row] === 0) return;
    const { cursors, order } = this;
    for (let i = 0; i < cursors.length; i++)
      if (cursors[i].next === row) cursors[i].next = order.after(row);
    order.remove(row);
    this.sequences[row] = 0;
  }

  grow(capacity: number, used: number): void {
    this.order.grow(capacity, used);
    this.sequences = grown(this.sequences, capacity, used);
  }
}
