// The balancers that send streams with one key to one server.
import { WeightedTree, type TreeItem } from '../../base/weighted-tree.js';
import { Ip } from '../../net/ip.js';
import { toBytes, type Sample } from '../../rules/sample.js';
import type { Server } from '../server.js';
import { NO_HASH, type BalanceSettings, type Balancer } from './balancer.js';
import { Ring, RING_MASK, type RingPoint } from './ring.js';
import { RoundRobin } from './round-robin.js';

const POINTS_PER_WEIGHT = 16;
const MAX_POINTS = 4096;
/** Looking at several places and taking the nearest point evens the shares, as many more points would. */
const PROBES = 4;

interface Slot extends TreeItem {
  readonly server: Server;
}

/** An integer is its own hash, an address is its words together, and text has SDBM's. */
export function hashOf(key: Sample): number {
  if (typeof key === 'number' || typeof key === 'bigint')
    return Number(BigInt.asUintN(32, BigInt(key)));
  const bytes = toBytes(key);
  let hash = 0;
  if (key instanceof Ip) for (let at = 0; at < bytes.length; at += 4) hash ^= bytes.readInt32BE(at);
  else for (let at = 0; at < bytes.length; at++) hash = (Math.imul(hash, 65_599) + bytes[at]) | 0;
  return hash >>> 0;
}

/** Spreads similar hashes, each in as many unrelated ways as there are seeds, over the ring. */
export function scatter(hash: number, seed: number): number {
  let mixed = (hash + Math.imul(seed + 1, 0x9e3779b9)) | 0;
  mixed = Math.imul(mixed ^ (mixed >>> 16), 0x85ebca6b);
  mixed = Math.imul(mixed ^ (mixed >>> 13), 0xc2b2ae35);
  return (mixed ^ (mixed >>> 16)) & RING_MASK;
}

/** It depends on nothing that one sidecar knows and another does not. */
export function placeOf(server: Server, { serverKey }: BalanceSettings): number {
  if (serverKey === 'id') return server.id;
  const { host, port } = server.target;
  return hashOf(
    serverKey === 'name' ? server.name : serverKey === 'address' ? host : `${host} ${port}`,
  );
}

abstract class Hashing<Point> implements Balancer {
  protected abstract readonly points: { add(point: Point): void; remove(point: Point): void };
  protected readonly members = new Map<
    Server,
    { place: number; weight: number; points: Point[] }
  >();
  protected totalWeight = 0;
  private readonly inTurn = new RoundRobin();

  constructor(protected readonly settings: BalanceSettings) {}

  protected abstract pointsOf(server: Server, place: number, weight: number): Point[];
  /** Undefined if no server will do. */
  protected abstract find(hash: number, avoid: readonly Server[] | null): Server | undefined;

  setWeight(server: Server, weight: number): void {
    const old = this.members.get(server);
    const place = placeOf(server, this.settings);
    if ((old?.weight ?? 0) === weight && (old?.place ?? place) === place) return;
    const points = weight === 0 ? [] : this.pointsOf(server, place, weight);
    for (const point of old?.points ?? []) this.points.remove(point);
    for (const point of points) this.points.add(point);
    if (weight === 0) this.members.delete(server);
    else this.members.set(server, { place, weight, points });
    this.totalWeight += weight - (old?.weight ?? 0);
    this.inTurn.setWeight(server, weight);
  }

  pick(hash: number, avoid: readonly Server[] | null): Server | null {
    return (hash === NO_HASH ? undefined : this.find(hash, avoid)) ?? this.inTurn.pick(hash, avoid);
  }
}

export class MapHash extends Hashing<Slot> {
  protected readonly points = new WeightedTree<Slot>();

  protected pointsOf(server: Server, key: number, weight: number): Slot[] {
    return [{ server, key, tie: server.name, weight: Math.ceil(weight) }];
  }

  protected find(hash: number, avoid: readonly Server[] | null): Server | undefined {
    const server = this.points.atWeight(hash % this.points.total)?.server;
    return server && avoid?.includes(server) ? undefined : server;
  }
}

export class RingHash extends Hashing<RingPoint<Server>> {
  protected readonly points = new Ring<Server>();

  protected pointsOf(server: Server, place: number, weight: number): RingPoint<Server>[] {
    const length = Math.min(Math.ceil(weight * POINTS_PER_WEIGHT), MAX_POINTS);
    const keys = new Set(Array.from({ length }, (_, index) => scatter(scatter(place, -2), index)));
    return [...keys].map((key) => ({ key, owner: server, next: null }));
  }

  protected find(hash: number, avoid: readonly Server[] | null): Server | undefined {
    const { points } = this;
    let point: RingPoint<Server> | null = null;
    let nearest = Infinity;
    for (let probe = 0; probe < PROBES; probe++) {
      const key = scatter(hash, probe);
      const found = points.from(key);
      const distance = found === null ? Infinity : (found.key - key) & RING_MASK;
      if (distance >= nearest) continue;
      point = found;
      nearest = distance;
    }
    for (let steps = 0; point !== null && steps < MAX_POINTS; steps++) {
      if (avoid?.includes(point.owner) !== true && !this.isOverloaded(point.owner))
        return point.owner;
      point = points.from(point.key + 1);
    }
    return undefined;
  }

  private isOverloaded(server: Server): boolean {
    const { boundedLoad } = this.settings;
    if (boundedLoad === Infinity) return false;
    const share = (this.members.get(server)?.weight ?? 0) / this.totalWeight;
    return server.load >= Math.ceil((server.cluster.inFlight + 1) * share * boundedLoad);
  }
}
