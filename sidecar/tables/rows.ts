// Rows are numbers that index typed arrays, so a table gives the garbage collector nothing to visit.
// The arrays are allocated whole, and the system backs only the pages that get touched.

export type Row = number;

/** Row 0 is never used, so that fresh memory means "none". */
export const NO_ROW = 0;

type Numbers = Int32Array | Float64Array | Uint8Array | Uint16Array;

/** At least that long, with the first `used` elements kept. */
export function grown<T extends Numbers>(array: T, length: number, used: number): T {
  if (array.length >= length) return array;
  const larger = new (array.constructor as new (length: number) => T)(length);
  larger.set(array.subarray(0, used));
  return larger;
}

/** Rows in an order, each at most once. */
export class RowList {
  /** For each row, the one before it and the one after. Row 0 closes the circle. */
  private links = new Int32Array(2);

  get first(): Row {
    return this.links[1];
  }

  after(row: Row): Row {
    return this.links[2 * row + 1];
  }

  append(row: Row): void {
    const { links } = this;
    const last = links[0];
    links[2 * row] = last;
    links[2 * row + 1] = NO_ROW;
    links[2 * last + 1] = links[0] = row;
  }

  /** It must be in the list. */
  remove(row: Row): void {
    const { links } = this;
    const before = links[2 * row];
    const after = links[2 * row + 1];
    links[2 * before + 1] = after;
    links[2 * after] = before;
  }

  grow(capacity: number, used: number): void {
    this.links = grown(this.links, 2 * capacity, 2 * used);
  }
}
