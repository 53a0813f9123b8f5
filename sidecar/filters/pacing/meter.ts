// Counts bytes over a sliding period, in a stick table or apart from any.
import type { Clock } from '../../base/clock.js';
import { Column } from '../../tables/columns.js';
import { DATA, type DataType } from '../../tables/data-types.js';
import type { Key } from '../../tables/key-index.js';
import { NO_ROW } from '../../tables/rows.js';
import type { Table } from '../../tables/table.js';

export interface Meter {
  readonly period: number;
  read(): number;
  add(bytes: number): void;
}

export class OwnMeter implements Meter {
  private readonly column: Column;

  constructor(
    private readonly clock: Clock,
    readonly period: number,
  ) {
    this.column = new Column({ type: DATA.bytes_in_rate, length: 1, period });
    this.column.grow(1, 0);
  }

  read(): number {
    return this.column.read(0, 0, this.clock.now);
  }

  add(bytes: number): void {
    this.column.add(0, 0, bytes, this.clock.now);
  }
}

/** It finds its entry anew each time, as the table may be updated, or the entry removed, under a long stream. */
export class TableMeter implements Meter {
  constructor(
    private readonly table: Table,
    private readonly type: DataType,
    private readonly key: Key,
  ) {}

  get period(): number {
    return this.table.byType[this.type.id]?.period ?? 0;
  }

  read(): number {
    const column = this.table.byType[this.type.id];
    const row = this.table.find(this.key);
    return column === undefined || row === NO_ROW ? 0 : this.table.read(row, column);
  }

  add(bytes: number): void {
    const column = this.table.byType[this.type.id];
    const row = this.table.obtain(this.key);
    if (column === undefined || row === NO_ROW) return;
    column.add(row, 0, bytes, this.table.clock.now);
    this.table.touch(row);
  }
}
