// One data type's values for all rows.
import type { DataType } from './data-types.js';
import { grown, type Row } from './rows.js';
import type { Stored } from './settings.js';

/** A rate as peers and files have it: how far into its period it is, and the counts of that and the last. */
export type RateState = readonly [age: number, current: number, previous: number];

const START = 0;
const CURRENT = 1;
const PREVIOUS = 2;
/** A tag's time follows its value. */
const SET_AT = 1;

/** Hears of a column's writes, so that they can be made again in another process. */
export interface Journal {
  onWrite(row: Row, column: Column, index: number, value: number, adds: boolean): void;
  /** The row is about to stand for another key. */
  onClear(row: Row): void;
}

/** `index` is the element of an array, below `length`, and otherwise 0. Times are the clock's. */
export class Column implements Stored {
  readonly type: DataType;
  readonly length: number;
  readonly period: number;
  journal: Journal | null = null;
  /** Numbers for each element. */
  private readonly width: number;
  private values = new Float64Array(0);

  constructor({ type, length, period }: Stored) {
    this.type = type;
    this.length = length;
    this.period = period;
    this.width = period > 0 ? 3 : 1;
    if (type.nature === 'tag') this.width = 2;
  }

  /** A rate is the events of this period and a fading part of the last one's, so it has a fraction. */
  read(row: Row, index: number, now: number): number {
    const { values, period } = this;
    const at = this.placeOf(row, index);
    if (period === 0) return values[at];
    const periods = Math.max(0, now - values[at + START]) / period;
    if (periods < 1) return values[at + CURRENT] + values[at + PREVIOUS] * (1 - periods);
    return periods < 2 ? values[at + CURRENT] * (2 - periods) : 0;
  }

  add(row: Row, index: number, amount: number, now: number): void {
    this.journal?.onWrite(row, this, index, amount, true);
    const at = this.placeOf(row, index);
    if (this.period === 0) return void (this.values[at] += amount);
    this.turn(at, now);
    this.values[at + CURRENT] += amount;
  }

  set(row: Row, index: number, value: number, now: number): void {
    this.journal?.onWrite(row, this, index, value, false);
    if (this.period === 0) this.values[this.placeOf(row, index)] = value;
    else this.setRate(row, index, [0, value, 0], now);
    if (this.type.nature === 'tag') this.values[this.placeOf(row, index) + SET_AT] = now;
  }

  /** When a tag was last set, or 0. */
  setAt(row: Row, index: number): number {
    return this.values[this.placeOf(row, index) + SET_AT];
  }

  rateState(row: Row, index: number, now: number): RateState {
    const { values } = this;
    const at = this.placeOf(row, index);
    this.turn(at, now);
    return [Math.max(0, now - values[at + START]), values[at + CURRENT], values[at + PREVIOUS]];
  }

  setRate(row: Row, index: number, [age, current, previous]: RateState, now: number): void {
    const { values } = this;
    const at = this.placeOf(row, index);
    values[at + START] = now - age;
    values[at + CURRENT] = current;
    values[at + PREVIOUS] = previous;
  }

  clear(row: Row): void {
    this.journal?.onClear(row);
    const { values } = this;
    for (let at = this.placeOf(row, 0); at < this.placeOf(row + 1, 0); at++) values[at] = 0;
  }

  grow(capacity: number, used: number): void {
    this.values = grown(this.values, this.placeOf(capacity, 0), this.placeOf(used, 0));
  }

  /** Takes over the elements that both have. A rate over another period starts afresh. */
  inherit(old: Column, used: number): void {
    const shared = old.period === this.period ? Math.min(old.length, this.length) * this.width : 0;
    for (let row = 1; row < used; row++)
      for (let i = 0; i < shared; i++)
        this.values[this.placeOf(row, 0) + i] = old.values[old.placeOf(row, 0) + i];
  }

  private placeOf(row: Row, index: number): number {
    return (row * this.length + index) * this.width;
  }

  /** Begins a new period if one is due. */
  private turn(at: number, now: number): void {
    const { values, period } = this;
    const age = now - values[at + START];
    if (age >= 2 * period || values[at + CURRENT] + values[at + PREVIOUS] === 0) {
      values[at + START] = now;
      values[at + CURRENT] = values[at + PREVIOUS] = 0;
    } else if (age >= period) {
      values[at + START] += period;
      values[at + PREVIOUS] = values[at + CURRENT];
      values[at + CURRENT] = 0;
    }
  }
}

/** The columns for `stored`, of which those that are unchanged since `old` keep their values. */
export function arrange(
  stored: readonly Stored[],
  old: readonly Column[],
  capacity: number,
  used: number,
): Column[] {
  return stored.map((one) => {
    const before = old.find(({ type }) => type === one.type);
    const same = before?.length === one.length && before.period === one.period;
    const column = same ? before : new Column(one);
    column.grow(capacity, used);
    if (before !== undefined && !same) column.inherit(before, used);
    return column;
  });
}
