// Weighted round robin as earliest deadline first: a server is due every 1/weight of virtual time.
import type { Server } from '../server.js';
import type { Balancer } from './balancer.js';
import { Ranking } from './ranking.js';

/** Divisible by every small number, so that common weights meet exactly and ties keep their order. */
const ROUND = 720_720;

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
      this.rank(place, this.time + ROUND / place.weight);
    }
    return place.server;
  }
}
