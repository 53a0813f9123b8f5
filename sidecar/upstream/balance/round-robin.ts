// Weighted round robin as earliest deadline first: a server is due every 1/weight of virtual time.
import type { Server } from '../server.js';
import type { Balancer } from './balancer.js';
import { Ranking, type Place } from './ranking.js';

/** Divisible by every small number, so that common weights meet exactly and ties keep their order. */
const ROUND = 720_720;
/** Keeps the virtual time within the precision of a number. */
const MAX_SLOWING = 1e6;

export class RoundRobin extends Ranking implements Balancer {
  private time = 0;

  setWeight(server: Server, weight: number): void {
    const place = this.weigh(server, weight);
    if (place !== null) this.rank(place, this.time + ROUND / weight);
  }

  pick(_hash: number, avoid: readonly Server[] | null): Server | null {
    const place = this.first(avoid);
    if (place === undefined) return null;
    if (this.places.size > 1) {
      if (place.key > this.time) this.time = place.key;
      this.rank(place, this.time + this.periodOf(place));
    }
    return place.server;
  }

  protected periodOf({ weight }: Place): number {
    return ROUND / weight;
  }
}

/** The busier a server is at its turn, the longer it waits for the next. */
export class LoadBiased extends RoundRobin {
  constructor(private readonly bias: number) {
    super();
  }

  protected override periodOf(place: Place): number {
    return super.periodOf(place) * Math.min((place.server.load + 1) ** this.bias, MAX_SLOWING);
  }
}
