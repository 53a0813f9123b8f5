// Weighted round robin as earliest deadline first: a server is due every 1/weight of virtual time.
import { Heap, type HeapItem } from '../base/heap.js';
import type { Server } from './server.js';

interface Turn extends HeapItem {
  readonly server: Server;
  interval: number;
}

/** Divisible by every small number, so that common weights meet exactly and ties keep their order. */
const ROUND = 720_720;

export class RoundRobin {
  private readonly turns = new Map<Server, Turn>();
  private readonly queue = new Heap<Turn>();
  private time = 0;
  private sequence = 0;

  get size(): number {
    return this.turns.size;
  }

  /** Zero takes the server out. */
  setWeight(server: Server, weight: number): void {
    const interval = ROUND / weight;
    const turn = this.turns.get(server) ?? { server, interval: 0, key: 0, order: 0, heapIndex: -1 };
    if (weight === 0) {
      this.turns.delete(server);
      this.queue.remove(turn);
    } else if (interval !== turn.interval) {
      turn.interval = interval;
      this.turns.set(server, turn);
      this.enqueue(turn);
    }
  }

  pick(avoid: readonly Server[] | null): Server | null {
    const turn = avoid === null ? this.queue.peek() : this.firstBut(avoid);
    if (turn === undefined) return null;
    if (this.queue.size > 1) {
      if (turn.key > this.time) this.time = turn.key;
      this.enqueue(turn);
    }
    return turn.server;
  }

  private firstBut(avoid: readonly Server[]): Turn | undefined {
    const aside = avoid.flatMap((server) => this.turns.get(server) ?? []);
    for (const turn of aside) this.queue.remove(turn);
    const other = this.queue.peek();
    for (const turn of aside) this.queue.place(turn);
    return other ?? this.queue.peek();
  }

  private enqueue(turn: Turn): void {
    turn.key = this.time + turn.interval;
    turn.order = this.sequence++;
    this.queue.place(turn);
  }
}
