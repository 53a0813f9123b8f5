// A cluster's servers in groups of falling preference, each with a balancer, and the spill-over between them.
import { loadPart } from '../../base/load.js';
import type { Server } from '../server.js';
import { NO_HASH, type BalanceSettings, type Balancer } from './balancer.js';
import { scatter } from './hashing.js';
import { createBalancer } from './methods.js';
import {
  BACKUP_RANK,
  emptyCensus,
  portionsOf,
  sizeOf,
  type Census,
  type Portion,
  type Standing,
} from './portions.js';

export interface Tier {
  readonly owner: Tiers;
  readonly rank: number;
  /** Its servers by their standing, and the sums of their weights. */
  readonly counts: Census;
  readonly weights: Census;
  readonly healthy: Balancer;
  /** Each is null until a stream needs it. `all` also has the servers that are thought to be down. */
  degraded: Balancer | null;
  all: Balancer | null;
}

/** A server's place in one tier. With subsets it has several, which form a list. */
export interface Seat {
  readonly tier: Tier;
  standing: Standing;
  weight: number;
  next: Seat | null;
}

export function standingOf(server: Server): Standing {
  const { reportedHealth } = server.settings;
  if (reportedHealth === 'draining') return 'leaving';
  if (!server.usable) return server.overrides.excused ? 'leaving' : 'out';
  return reportedHealth === 'degraded' || server.overrides.degraded ? 'degraded' : 'healthy';
}

function usableOf({ counts }: Tier): number {
  return counts.healthy + counts.degraded;
}

export class Tiers {
  /** Best first. */
  private readonly tiers: Tier[] = [];
  /** Null after a change. */
  private portions: Portion<Tier>[] | null = null;
  /** The servers of the cluster, of which a subset has only some. Null until it has one. */
  private peers: ReadonlyMap<string, Server> | null = null;

  constructor(
    readonly settings: BalanceSettings,
    private readonly zone: string,
  ) {}

  /** Backups count only while there is nothing else. */
  get usable(): number {
    const { tiers } = this;
    const main = tiers.reduce(
      (sum, tier) => sum + (tier.rank === BACKUP_RANK ? 0 : usableOf(tier)),
      0,
    );
    return main > 0 || tiers.length === 0 ? main : usableOf(tiers[tiers.length - 1]);
  }

  /** Puts the server where its settings and its state say. */
  place(server: Server): void {
    const { backup, priority, zone, weight } = server.settings;
    const far = this.settings.preferZone && zone !== this.zone;
    const rank = backup ? BACKUP_RANK : 2 * priority + Number(far);
    let seat = this.seatOf(server);
    if (seat?.tier.rank !== rank) {
      this.remove(server);
      seat = server.seat = { tier: this.tierOf(rank), standing: 'out', weight, next: server.seat };
      this.peers = server.cluster.servers;
      this.count(seat, 1);
    }
    const standing = standingOf(server);
    if (seat.standing !== standing || seat.weight !== weight) {
      this.count(seat, -1);
      seat.standing = standing;
      seat.weight = weight;
      this.count(seat, 1);
    }
    const { healthy, degraded, all } = seat.tier;
    healthy.setWeight(server, this.weightOf(server, 'healthy'));
    degraded?.setWeight(server, this.weightOf(server, 'degraded'));
    all?.setWeight(server, this.weightOf(server, 'all'));
  }

  remove(server: Server): void {
    const seat = this.seatOf(server);
    if (seat === null) return;
    if (server.seat === seat) server.seat = seat.next;
    for (let other = server.seat; other !== null; other = other.next)
      if (other.next === seat) other.next = seat.next;
    const { tier } = seat;
    for (const balancer of [tier.healthy, tier.degraded, tier.all]) {
      balancer?.setWeight(server, 0);
      balancer?.forget?.(server);
    }
    this.count(seat, -1);
    if (sizeOf(tier.counts) === 0) this.tiers.splice(this.tiers.indexOf(tier), 1);
  }

  /** Null when every server is out or full. */
  pick(hash: number, avoid: readonly Server[] | null): Server | null {
    const portions = (this.portions ??= portionsOf(this.tiers, this.settings));
    if (portions.length === 0) return this.pickLast(hash, avoid);
    const { tier, servers } = portions.length === 1 ? portions[0] : this.choose(portions, hash);
    if (servers === 'healthy') return this.pickFrom(tier, tier.healthy, hash, avoid);
    if (servers === 'all' && this.settings.failsInPanic) return null;
    // Envoy's tables have no degraded servers, so the keys that spill over stay with the healthy ones.
    const stays = servers === 'degraded' && this.settings.table !== null && tier.counts.healthy > 0;
    const balancer = stays ? tier.healthy : (tier[servers] ??= this.gather(tier, servers));
    if (servers === 'all') return balancer.pick(hash, avoid) ?? this.pickLast(hash, avoid);
    return this.pickFrom(tier, balancer, hash, avoid);
  }

  /** Another tier helps out if the chosen one is full, or has only servers to avoid. */
  private pickFrom(
    chosen: Tier,
    balancer: Balancer,
    hash: number,
    avoid: readonly Server[] | null,
  ): Server | null {
    const { tiers } = this;
    let server = balancer.pick(hash, avoid);
    for (let i = 0; i < tiers.length && (server === null || avoid?.includes(server)); i++) {
      if (tiers[i] === chosen || tiers[i].rank === BACKUP_RANK) continue;
      const other = tiers[i].healthy.pick(hash, avoid);
      if (server === null || (other !== null && !avoid?.includes(other))) server = other;
    }
    return server;
  }

  /** From the best tier that has anything usable, which is usually that of the backups. */
  private pickLast(hash: number, avoid: readonly Server[] | null): Server | null {
    return this.tiers.find(usableOf)?.healthy.pick(hash, avoid) ?? null;
  }

  private choose(portions: readonly Portion<Tier>[], hash: number): Portion<Tier> {
    let rest = this.pointOf(hash);
    for (let i = 0; i < portions.length; i++) {
      rest -= portions[i].percent;
      if (rest < 0) return portions[i];
    }
    return portions[0];
  }

  /** From 0 to 100. */
  private pointOf(hash: number): number {
    if (hash === NO_HASH) return Math.random() * 100;
    return this.settings.table === null ? (scatter(hash, -3) / 2 ** 30) * 100 : hash % 100;
  }

  private weightOf(server: Server, among: Portion<Tier>['servers']): number {
    if (server.full && !this.settings.keepsFull) return 0;
    const belongs = among === 'all' ? server.isLastResort : standingOf(server) === among;
    if (!belongs) return 0;
    return this.settings.ignoresWeights ? Math.sign(server.weight) : server.weight;
  }

  private gather(tier: Tier, among: 'degraded' | 'all'): Balancer {
    const balancer =
      among === 'all' ? createBalancer(this.settings) : this.balancerFor(tier.rank, among);
    for (const server of this.peers?.values() ?? [])
      if (this.seatOf(server)?.tier === tier)
        balancer.setWeight(server, this.weightOf(server, among));
    return balancer;
  }

  private balancerFor(rank: number, standing: 'healthy' | 'degraded'): Balancer {
    const { settings } = this;
    if (rank === BACKUP_RANK)
      return createBalancer(settings.allBackups ? settings : { ...settings, method: 'first' });
    const isZoneAware = settings.zoneAware !== null && rank === 0 && standing === 'healthy';
    // A table has the weights of localities in it.
    const isWeighted = settings.byLocality !== null && settings.table === null;
    if (!isZoneAware && !isWeighted) return createBalancer(settings);
    const { Localities } = loadPart(() => import('./localities.js'));
    return new Localities(settings, standing);
  }

  private seatOf(server: Server): Seat | null {
    let { seat } = server;
    while (seat !== null && seat.tier.owner !== this) seat = seat.next;
    return seat;
  }

  private count({ tier, standing, weight }: Seat, change: number): void {
    tier.counts[standing] += change;
    tier.weights[standing] += change * weight;
    this.portions = null;
  }

  private tierOf(rank: number): Tier {
    let tier = this.tiers.find((one) => one.rank === rank);
    if (tier !== undefined) return tier;
    tier = {
      owner: this,
      rank,
      counts: emptyCensus(),
      weights: emptyCensus(),
      healthy: this.balancerFor(rank, 'healthy'),
      degraded: null,
      all: null,
    };
    this.tiers.push(tier);
    this.tiers.sort((a, b) => a.rank - b.rank);
    return tier;
  }
}
