// Weighted round robin in the orders that HAProxy has for `roundrobin`, `static-rr` and a map of hashes.
import { Heap, type HeapItem } from '../../base/heap.js';
import type { Server } from '../server.js';
import { NO_HASH, type Balancer } from './balancer.js';

/** Wider than any count of turns, so that of two servers that are due together the heavier goes first. */
const WEIGHT_SPAN = 2 ** 40;
/** Of slots times servers. A larger map would take too long to lay out. */
const MAX_LAYOUT_STEPS = 2 ** 20;

interface Turn extends HeapItem {
  readonly server: Server;
  readonly weight: number;
  /** Its next position, with the fraction that the key lacks. -1 before its first turn. */
  due: number;
}

/** A server is due every total/weight positions. A position at which none is due goes to the heaviest newcomer. */
export class Interleaved implements Balancer {
  private readonly turns = new Map<Server, Turn>();
  private readonly started = new Heap<Turn>();
  private readonly waiting = new Heap<Turn>();
  private total = 0;
  private position = 0;
  private sequence = 0;

  setWeight(server: Server, weight: number): void {
    const old = this.turns.get(server);
    if ((old?.weight ?? 0) === weight) return;
    this.total += weight - (old?.weight ?? 0);
    if (old !== undefined) (old.due < 0 ? this.waiting : this.started).remove(old);
    if (weight === 0) return void this.turns.delete(server);
    const turn = { server, weight, due: -1, key: -weight, order: this.sequence++, heapIndex: -1 };
    this.turns.set(server, turn);
    this.waiting.place(turn);
  }

  pick(_hash: number, avoid: readonly Server[] | null): Server | null {
    const first = this.advance();
    if (first === null || avoid === null || !avoid.includes(first)) return first;
    const second = this.advance() as Server;
    if (!avoid.includes(second)) return second;
    return [...this.turns.keys()].find((server) => !avoid.includes(server)) ?? first;
  }

  private advance(): Server | null {
    let turn = this.started.peek();
    if (turn !== undefined && this.turns.size === 1) return turn.server;
    const newcomer = this.waiting.peek();
    if (newcomer !== undefined && (turn === undefined || turn.key > this.position)) {
      this.waiting.remove(newcomer);
      newcomer.due = this.position;
      turn = newcomer;
    }
    if (turn === undefined) return null;
    if (turn.key > this.position) this.position = turn.key;
    this.position++;
    turn.due += this.total / turn.weight;
    turn.key = Math.floor(turn.due + 1e-6);
    turn.order = (this.sequence++ % WEIGHT_SPAN) - turn.weight * WEIGHT_SPAN;
    this.started.place(turn);
    return turn.server;
  }
}

function greatestDivisor(a: number, b: number): number {
  return b === 0 ? a : greatestDivisor(b, a % b);
}

/** At each slot every server earns its weight, and the first with the most whole rounds of credit spends one. */
function layOut(servers: readonly Server[], weights: readonly number[]): Server[] | null {
  const divisor = weights.reduce(greatestDivisor, 0);
  const shares = weights.map((weight) => weight / divisor);
  const total = shares.reduce((sum, share) => sum + share, 0);
  if (total === servers.length) return [...servers];
  if (total * servers.length > MAX_LAYOUT_STEPS) return null;
  const credits = shares.map(() => 0);
  return Array.from({ length: total }, () => {
    let best = 0;
    for (let at = 0; at < shares.length; at++) {
      credits[at] += shares[at];
      if (Math.floor(credits[at] / total) > Math.floor(credits[best] / total)) best = at;
    }
    credits[best] -= total;
    return servers[best];
  });
}

/** A map in which each server has slots by its weight. A key takes its slot, and a stream with none takes the next. */
export class SlotMap implements Balancer {
  private readonly weights = new Map<Server, number>();
  /** Undefined after a change; null if it would be too large. */
  private slots: Server[] | null | undefined = undefined;
  private next = 0;
  private isRestless = false;

  /** `spare` has the same servers, and serves when the map cannot. */
  constructor(
    private readonly spare: Balancer,
    private readonly mix: (hash: number) => number,
  ) {}

  setWeight(server: Server, weight: number): void {
    this.spare.setWeight(server, weight);
    const whole = Math.ceil(weight);
    if ((this.weights.get(server) ?? 0) === whole) return;
    if (whole === 0) this.weights.delete(server);
    else this.weights.set(server, whole);
    this.slots = undefined;
    // Servers that fill up come and go too often for the map to be laid out each time.
    if (server.full) this.isRestless = true;
  }

  pick(hash: number, avoid: readonly Server[] | null): Server | null {
    const slots = hash === NO_HASH && this.isRestless ? null : this.currentSlots();
    if (slots === null || slots.length === 0) return this.spare.pick(hash, avoid);
    if (hash !== NO_HASH) return slots[this.mix(hash) % slots.length];
    const server = slots[this.next++ % slots.length];
    return avoid?.includes(server) ? this.spare.pick(hash, avoid) : server;
  }

  private currentSlots(): Server[] | null {
    if (this.slots !== undefined) return this.slots;
    const entries = [...this.weights].sort(([a], [b]) => a.id - b.id);
    const servers = entries.map(([server]) => server);
    const weights = entries.map(([, weight]) => weight);
    return (this.slots = layOut(servers, weights));
  }
}
