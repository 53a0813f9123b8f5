// HAProxy's consistent hash: a key has the server of the nearest point, on whichever side that lies.
import { avalanche } from '../../base/avalanche.js';
import type { Server } from '../server.js';
import { NO_HASH, type BalanceSettings, type Balancer } from './balancer.js';
import { placeOf } from './hashing.js';
import { Interleaved } from './interleaving.js';

const POINTS_PER_WEIGHT = 16;
/** The points of one server, whose weight is at most 256. */
const MAX_POINTS = 4096;

interface Point {
  readonly key: number;
  readonly server: Server;
}

export class NearestPoint implements Balancer {
  private readonly members = new Map<Server, { place: number; weight: number }>();
  private readonly inTurn = new Interleaved();
  /** In the order of their keys; null after a change. */
  private points: Point[] | null = null;
  private totalWeight = 0;

  constructor(
    private readonly settings: BalanceSettings,
    private readonly mix: (hash: number) => number,
  ) {}

  setWeight(server: Server, weight: number): void {
    const old = this.members.get(server);
    const place = placeOf(server, this.settings);
    if ((old?.weight ?? 0) === weight && (old?.place ?? place) === place) return;
    if (weight === 0) this.members.delete(server);
    else this.members.set(server, { place, weight });
    this.totalWeight += weight - (old?.weight ?? 0);
    this.inTurn.setWeight(server, weight);
    const others = this.points?.filter((point) => point.server !== server);
    // Two sorted runs are merged in linear time.
    this.points = others?.concat(this.pointsOf(server)).sort((a, b) => a.key - b.key) ?? null;
  }

  pick(hash: number, avoid: readonly Server[] | null): Server | null {
    if (hash === NO_HASH || this.members.size === 0) return this.inTurn.pick(hash, avoid);
    const points = (this.points ??= this.allPoints());
    const start = this.nearest(points, this.mix(hash));
    let last = points[start].server;
    if (avoid === null && !this.isOverloaded(last)) return last;
    const passed = new Set<Server>();
    for (let step = 0; step < points.length && passed.size < this.members.size; step++) {
      const { server } = points[(start + step) % points.length];
      if (passed.has(server)) continue;
      if (avoid?.includes(server) !== true && !this.isOverloaded(server)) return server;
      passed.add(server);
      last = server;
    }
    return last;
  }

  private allPoints(): Point[] {
    const points = [...this.members.keys()].flatMap((server) => this.pointsOf(server));
    return points.sort((a, b) => a.key - b.key);
  }

  private pointsOf(server: Server): Point[] {
    const { place = 0, weight = 0 } = this.members.get(server) ?? {};
    const base = this.settings.serverKey === 'id' ? place * MAX_POINTS : avalanche(place);
    const length = Math.min(Math.ceil(weight * POINTS_PER_WEIGHT), MAX_POINTS);
    return Array.from({ length }, (_, index) => ({ key: avalanche((base + index) | 0), server }));
  }

  private nearest(points: readonly Point[], key: number): number {
    let low = 0;
    let high = points.length;
    while (low < high) {
      const middle = (low + high) >> 1;
      if (points[middle].key < key) low = middle + 1;
      else high = middle;
    }
    const after = low % points.length;
    const before = (low + points.length - 1) % points.length;
    return (key - points[before].key) >>> 0 <= (points[after].key - key) >>> 0 ? before : after;
  }

  private isOverloaded(server: Server): boolean {
    const { boundedLoad, passOver } = this.settings;
    if (server.full && passOver === 'full') return true;
    if (server.full && passOver === 'queue_full' && server.hasFullQueue) return true;
    if (boundedLoad === Infinity) return false;
    const share = (this.members.get(server)?.weight ?? 0) / this.totalWeight;
    return server.load >= Math.ceil((server.cluster.inFlight + 1) * share * boundedLoad);
  }
}
