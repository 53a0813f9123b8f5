// A cluster's servers in groups of falling preference, each with a balancer, and the spill-over between them.
import { Down, type Server } from '../server.js';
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

/** From 0 to 1. */
function pointOf(hash: number): number {
  return hash === NO_HASH ? Math.random() : scatter(hash, -3) / 2 ** 30;
}

function isLastResort({ state, down }: Server): boolean {
  return state === 'ready' && (down & Down.Unresolved) === 0;
}

export interface Tier {
  readonly rank: number;
  readonly balancer: Balancer;
  /** It also has the servers that are thought to be down. Null unless the tier can panic. */
  readonly panicBalancer: Balancer | null;
  /** Its servers, and those of them that can take streams. */
  members: number;
  usable: number;
}

function chooseBySize(tiers: readonly Tier[], point: number): Tier | undefined {
  let rest = point * tiers.reduce((sum, { members }) => sum + members, 0);
  for (const tier of tiers) {
    rest -= tier.members;
    if (rest < 0) return tier;
  }
  return undefined;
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
    const weight = !server.full || this.settings.method === 'hash' ? server.weight : 0;
    seat.tier.balancer.setWeight(server, usable ? weight : 0);
    seat.tier.panicBalancer?.setWeight(server, isLastResort(server) ? weight : 0);
  }

  remove(server: Server): void {
    const { seat } = server;
    if (seat === null) return;
    server.seat = null;
    seat.tier.balancer.setWeight(server, 0);
    seat.tier.panicBalancer?.setWeight(server, 0);
    seat.tier.usable -= Number(seat.usable);
    if (--seat.tier.members === 0) this.tiers.splice(this.tiers.indexOf(seat.tier), 1);
  }

  /** Null when every server is out or full. */
  pick(hash: number, avoid: readonly Server[] | null): Server | null {
    const { tiers } = this;
    if (this.settings.panicShare > 0) {
      const server = this.pickInPanic(hash, avoid);
      if (server !== null) return server;
    }
    if (tiers.length === 1) return tiers[0].balancer.pick(hash, avoid);
    const chosen = this.choose(pointOf(hash));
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

  /** Null while the tiers together are healthy enough. */
  private pickInPanic(hash: number, avoid: readonly Server[] | null): Server | null {
    let health = 0;
    for (const tier of this.tiers) health += this.healthOf(tier);
    if (health >= 1) return null;
    const tiers = this.tiers.filter(({ rank }) => rank !== BACKUP_RANK);
    const panics = ({ usable, members }: Tier): boolean =>
      usable < members * this.settings.panicShare;
    const point = pointOf(hash);
    const tier = tiers.every(panics) ? chooseBySize(tiers, point) : this.choose(point);
    if (tier === undefined) return null;
    return (panics(tier) ? tier.panicBalancer : tier.balancer)?.pick(hash, avoid) ?? null;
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
      panicBalancer: this.settings.panicShare > 0 ? createBalancer(this.settings) : null,
      members: 0,
      usable: 0,
    };
    this.tiers.push(tier);
    this.tiers.sort((a, b) => a.rank - b.rank);
    return tier;
  }
}
