// The balancers that take the best server by one measure: its load, its id, or how long it has served.
import type { Server } from '../server.js';
import type { Balancer } from './balancer.js';
import { Ranking } from './ranking.js';

export class Ordered extends Ranking implements Balancer {
  constructor(private readonly keyOf: (server: Server, weight: number) => number) {
    super();
  }

  setWeight(server: Server, weight: number): void {
    const place = this.weigh(server, weight);
    if (place !== null) this.rank(place, this.keyOf(server, weight));
  }

  pick(_hash: number, avoid: readonly Server[] | null): Server | null {
    return this.first(avoid)?.server ?? null;
  }
}

/** Servers of equal load take turns, since each change of load sends one to the back of its equals. */
export class LeastLoaded extends Ordered {
  private readonly costOf: (server: Server, weight: number) => number;

  /** With `idleAlike`, servers that have no load take turns whatever their weights. */
  constructor(idleAlike = false) {
    const costOf = ({ load }: Server, weight: number): number =>
      idleAlike && load === 0 ? 0 : (load + 1) / weight;
    super(costOf);
    this.costOf = costOf;
  }

  onLoad(server: Server): void {
    const place = this.places.get(server);
    if (place !== undefined) this.rank(place, this.costOf(server, place.weight));
  }
}
