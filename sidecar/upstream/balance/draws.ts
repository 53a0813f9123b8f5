// The balancers that draw a few servers by chance, and take the cheapest.
import { WeightedTree, type TreeItem } from '../../base/weighted-tree.js';
import type { Server } from '../server.js';
import type { Balancer } from './balancer.js';

interface Ticket extends TreeItem {
  readonly server: Server;
}

export class Draws implements Balancer {
  private readonly tickets = new Map<Server, Ticket>();
  private readonly tree = new WeightedTree<Ticket>();
  private sequence = 0;

  constructor(
    private readonly draws: number,
    private readonly costOf: (server: Server, weight: number) => number,
  ) {}

  setWeight(server: Server, weight: number): void {
    const old = this.tickets.get(server);
    if ((old?.weight ?? 0) === weight) return;
    if (old !== undefined) this.tree.remove(old);
    if (weight === 0) return void this.tickets.delete(server);
    const ticket = { server, weight, key: this.sequence++, tie: '' };
    this.tickets.set(server, ticket);
    this.tree.add(ticket);
  }

  pick(_hash: number, avoid: readonly Server[] | null): Server | null {
    if (avoid === null) return this.draw();
    const aside = [...new Set(avoid)].flatMap((server) => this.tickets.get(server) ?? []);
    for (const ticket of aside) this.tree.remove(ticket);
    const other = this.draw();
    for (const ticket of aside) this.tree.add(ticket);
    return other ?? this.draw();
  }

  private draw(): Server | null {
    const { tree } = this;
    let best: Server | null = null;
    let least = Infinity;
    for (let count = 0; count < this.draws; count++) {
      const ticket = tree.atWeight(Math.random() * tree.total);
      const cost = ticket === undefined ? Infinity : this.costOf(ticket.server, ticket.weight);
      if (ticket === undefined || cost >= least) continue;
      best = ticket.server;
      least = cost;
    }
    return best;
  }
}
