// Points on a circle. Their keys are evenly spread, so buckets by the leading bits find one in constant time.

const KEY_BITS = 30;
/** Keys stay small integers, which the engine need not allocate. */
export const RING_MASK = 2 ** KEY_BITS - 1;

export interface RingPoint<T> {
  readonly key: number;
  /** Its name orders points whose keys are equal. */
  readonly owner: T;
  next: RingPoint<T> | null;
}

export class Ring<T extends { readonly name: string }> {
  /** Each is a sorted list. There are between half a point and four points for each. */
  private buckets: (RingPoint<T> | null)[] = [null];
  private shift = KEY_BITS;
  private size = 0;

  add(point: RingPoint<T>): void {
    if (++this.size > 4 * this.buckets.length) this.resize(this.shift - 2);
    this.link(point);
  }

  remove(point: RingPoint<T>): void {
    const index = point.key >> this.shift;
    let before = this.buckets[index] as RingPoint<T>;
    if (before === point) {
      this.buckets[index] = point.next;
    } else {
      while (before.next !== point) before = before.next as RingPoint<T>;
      before.next = point.next;
    }
    if (2 * --this.size < this.buckets.length && this.shift < KEY_BITS) this.resize(this.shift + 1);
  }

  /** The first point whose key is not below this one; past the last, the very first. */
  from(key: number): RingPoint<T> | null {
    if (this.size === 0) return null;
    const { buckets } = this;
    const start = key & RING_MASK;
    let index = start >> this.shift;
    let point = buckets[index];
    while (point !== null && point.key < start) point = point.next;
    while (point === null) point = buckets[++index & (buckets.length - 1)];
    return point;
  }

  private link(point: RingPoint<T>): void {
    const { key, owner } = point;
    const index = key >> this.shift;
    let before: RingPoint<T> | null = null;
    let after = this.buckets[index];
    while (
      after !== null &&
      (after.key < key || (after.key === key && after.owner.name < owner.name))
    ) {
      before = after;
      after = after.next;
    }
    point.next = after;
    if (before === null) this.buckets[index] = point;
    else before.next = point;
  }

  private resize(shift: number): void {
    const old = this.buckets;
    this.shift = shift;
    this.buckets = new Array<RingPoint<T> | null>(2 ** (KEY_BITS - shift)).fill(null);
    for (let point of old) {
      while (point !== null) {
        const { next } = point;
        this.link(point);
        point = next;
      }
    }
  }
}
