// Servers in the order of a number, for the balancers that always take the first.
import { Heap, type HeapItem } from '../../base/heap.js';
import type { Server } from '../server.js';

export interface Place extends HeapItem {
  readonly server: Server;
  weight: number;
}

export class Ranking {
  protected readonly places = new Map<Server, Place>();
  private readonly heap = new Heap<Place>();
  private sequence = 0;

  /** Returns its place if that is new or has a new weight, and so needs a key. */
  protected weigh(server: Server, weight: number): Place | null {
    const place = this.places.get(server) ?? { server, weight: 0, key: 0, order: 0, heapIndex: -1 };
    if (weight === place.weight) return null;
    place.weight = weight;
    if (weight > 0) return this.places.set(server, place) && place;
    this.places.delete(server);
    this.heap.remove(place);
    return null;
  }

  /** It goes behind the others that have this key. */
  protected rank(place: Place, key: number): void {
    place.key = key;
    place.order = this.sequence++;
    this.heap.place(place);
  }

  protected first(avoid: readonly Server[] | null): Place | undefined {
    const { heap } = this;
    if (avoid === null) return heap.peek();
    const aside = avoid.flatMap((server) => this.places.get(server) ?? []);
    for (const place of aside) heap.remove(place);
    const other = heap.peek();
    for (const place of aside) heap.place(place);
    return other ?? heap.peek();
  }
}
