// A binary min-heap whose items know their place, so that any of them moves or leaves in log time.

export interface HeapItem {
  /** The smallest key is on top. */
  key: number;
  /** Breaks ties between equal keys: the smaller comes first. */
  order: number;
  /** The item's place in its heap, or -1. Only the heap writes it. */
  heapIndex: number;
}

function precedes(a: HeapItem, b: HeapItem): boolean {
  return a.key < b.key || (a.key === b.key && a.order < b.order);
}

export class Heap<T extends HeapItem> {
  private readonly items: T[] = [];

  get size(): number {
    return this.items.length;
  }

  peek(): T | undefined {
    return this.items.length > 0 ? this.items[0] : undefined;
  }

  /** Adds the item, or moves it after its key has changed. */
  place(item: T): void {
    if (item.heapIndex < 0) item.heapIndex = this.items.push(item) - 1;
    this.settle(item, item.heapIndex);
  }

  remove(item: T): void {
    const index = item.heapIndex;
    if (index < 0) return;
    item.heapIndex = -1;
    const last = this.items.pop() as T;
    if (last !== item) this.settle(last, index);
  }

  private settle(item: T, from: number): void {
    const items = this.items;
    let index = from;
    while (index > 0 && precedes(item, items[(index - 1) >> 1])) {
      const parent = (index - 1) >> 1;
      this.put(items[parent], index);
      index = parent;
    }
    for (let child = 2 * index + 1; child < items.length; child = 2 * index + 1) {
      if (child + 1 < items.length && precedes(items[child + 1], items[child])) child++;
      if (!precedes(items[child], item)) break;
      this.put(items[child], index);
      index = child;
    }
    this.put(item, index);
  }

  private put(item: T, index: number): void {
    this.items[index] = item;
    item.heapIndex = index;
  }
}
