// A cluster's servers in groups of falling preference, each with a balancer, and the spill-over between them.
import type { Server } from '../server.js';
import { NO_HASH, type BalanceSettings, type Balancer } from './balancer.js';
import { Draws } from './draws.js';
import { MapHash, RingHash, scatter } from './hashing.js';
import { LeastLoaded, Ordered } from './ordered.js';
import { RoundRobin } from './round-robin.js';

const BACKUP_RANK = 1000;

function createBalancer(settings: BalanceSettings): Balancer {
  switch (settings.method) {
    case 'leastconn':
      return new LeastLoaded();
    case 'first':
      return new Ordered((server) => server.id);
    case 'sticky':
      return new Ordered((server) => server.usableSince);
    case 'random':
      return new Draws(settings.draws, (server, weight) => server.load / weight);
    case 'peak_ewma':
      return new Draws(
        2,
        (server, weight) =>
          (server.latency.read(server.cluster.driver.clock.now) * (server.load + 1)) / weight,
      );
    case 'hash':
      return settings.mapBased ? new MapHash(settings) : new RingHash(settings);
    default:
      return new RoundRobin();
  }
}

export interface Tier {
  readonly rank: number;
  readonly balancer: Balancer;
  /** Its servers, and those of them that can take streams. */
  members: number;
  usable: number;
}

export class Tiers {
  /** Best first. */
  private readonly tiers: Tier[] = [];

  constructor(
    readonly settings: BalanceSettings,
    private readonly zone: string,
  ) {}

  /** Backups count only while there is nothing else. */
  get usable(): number {
    const main = this.tiers.reduce(
      (sum, tier) => sum + (tier.rank === BACKUP_RANK ? 0 : tier.usable),
      0,
    );
    return main || (this.tiers.at(-1)?.usable ?? 0);
  }

  /** Puts the server where its settings and its state say. */
  place(server: Server): void {
    const { backup, priority, zone } = server.settings;
    const far = this.settings.preferZone && zone !== this.zone;
    const rank = backup ? BACKUP_RANK : 2 * priority + Number(far);
    if (server.seat?.tier.rank !== rank) {
      this.remove(server);
      server.seat = { tier: this.tierOf(rank), usable: false };
      server.seat.tier.members++;
    }
    const { seat, usable } = server;
    seat.tier.usable += Number(usable) - Number(seat.usable);
    seat.usable = usable;
    // A key's own server keeps its place when it is full, and the stream waits for it.
    const offered = usable && (!server.full || this.settings.method === 'hash');
    seat.tier.balancer.setWeight(server, offered ? server.weight : 0);
  }

  remove(server: Server): void {
    const { seat } = server;
    if (seat === null) return;
    server.seat = null;
    seat.tier.balancer.setWeight(server, 0);
    seat.tier.usable -= Number(seat.usable);
    if (--seat.tier.members === 0) this.tiers.splice(this.tiers.indexOf(seat.tier), 1);
  }

  /** Null when every server is out or full. */
  pick(hash: number, avoid: readonly Server[] | null): Server | null {
    const { tiers } = this;
    if (tiers.length === 1) return tiers[0].balancer.pick(hash, avoid);
    const chosen = this.choose(hash === NO_HASH ? Math.random() : scatter(hash, -3) / 2 ** 30);
    if (chosen === undefined) return tiers.at(-1)?.balancer.pick(hash, avoid) ?? null;
    let server = chosen.balancer.pick(hash, avoid);
    for (let i = 0; i < tiers.length && (server === null || avoid?.includes(server)); i++) {
      const other =
        tiers[i] === chosen || tiers[i].rank === BACKUP_RANK
          ? null
          : tiers[i].balancer.pick(hash, avoid);
      if (server === null || (other !== null && !avoid?.includes(other))) server = other;
    }
    return server;
  }

  /** `point` is from 0 to 1. Undefined if only backups can serve. */
  private choose(point: number): Tier | undefined {
    const { tiers } = this;
    let total = 0;
    for (let i = 0; i < tiers.length; i++) total += this.healthOf(tiers[i]);
    let rest = point * Math.min(total, 1);
    for (let i = 0; i < tiers.length; i++)
      if ((rest -= this.healthOf(tiers[i])) < 0) return tiers[i];
    return undefined;
  }

  private healthOf({ rank, usable, members }: Tier): number {
    return rank === BACKUP_RANK
      ? 0
      : Math.min(1, (usable / members) * this.settings.overprovisioning);
  }

  private tierOf(rank: number): Tier {
    let tier = this.tiers.find((one) => one.rank === rank);
    if (tier !== undefined) return tier;
    const single = rank === BACKUP_RANK && !this.settings.allBackups;
    tier = {
      rank,
      balancer: createBalancer(single ? { ...this.settings, method: 'first' } : this.settings),
      members: 0,
      usable: 0,
    };
    this.tiers.push(tier);
    this.tiers.sort((a, b) => a.rank - b.rank);
    return tier;
  }
}
