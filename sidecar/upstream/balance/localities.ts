// The balancer that first chooses a locality, by its weight or its nearness, and then a server there.
import type { Server } from '../server.js';
import type { BalanceSettings, Balancer, ZoneAwareSettings } from './balancer.js';
import { createBalancer } from './methods.js';
import { emptyCensus, partOf, sizeOf, type Census, type Standing } from './portions.js';
import { standingOf } from './tiers.js';

interface Locality {
  readonly name: string;
  readonly balancer: Balancer;
  readonly counts: Census;
  readonly weights: Census;
  /** As its servers give it. */
  weight: number;
  /** Of the traffic, from 0 to 1. */
  share: number;
  /** How far its turns have fallen behind that. */
  credit: number;
}

interface Member {
  readonly locality: Locality;
  readonly standing: Standing;
  readonly weight: number;
}

function sumOf(numbers: readonly number[]): number {
  return numbers.reduce((sum, one) => sum + one, 0);
}

/** They add up to 1, unless all are 0. */
function normalized(numbers: readonly number[]): number[] {
  const sum = sumOf(numbers) || 1;
  return numbers.map((one) => one / sum);
}

/**
 * As much stays in the sidecar's own locality as leaves every server the same load, if all callers do likewise.
 * The rest goes to the localities that have more than their share of servers.
 */
function sharesByNearness(localities: readonly Locality[], zones: ZoneAwareSettings): number[] {
  const own = localities.findIndex(({ name }) => name === zones.locality);
  const healthy = localities.map(({ counts }) => counts.healthy);
  if (localities.length < 2 || sumOf(healthy) < zones.minServers) return [];
  const supply = normalized(
    zones.byWeight ? localities.map(({ weights }) => weights.healthy) : healthy,
  );
  const demandAt = (name: string): number => zones.callers.get(name) ?? 0;
  const demand = demandAt(zones.locality);
  const isForced = own >= 0 && healthy[own] >= zones.forcingServers;
  if (!isForced && (demand === 0 || (demand === 1 && zones.forcingServers === Infinity))) return [];
  const staying = isForced ? 1 : Math.min(1, (supply[own] ?? 0) / demand);
  const spare = normalized(
    localities.map(({ name }, index) => Math.max(0, supply[index] - demandAt(name))),
  );
  return spare.map((part, index) => zones.share * (index === own ? staying : part * (1 - staying)));
}

/** Their shares add up to 1. */
function nextInTurn(localities: readonly Locality[]): Locality | null {
  let next: Locality | null = null;
  for (const locality of localities) {
    locality.credit += locality.share;
    if (next === null || locality.credit > next.credit) next = locality;
  }
  if (next !== null) next.credit--;
  return next;
}

export class Localities implements Balancer {
  private readonly localities = new Map<string, Locality>();
  private readonly members = new Map<Server, Member>();
  /** It takes the traffic that no locality has a share of. */
  private readonly anywhere: Balancer;
  /** Those that have a share. Null after a change. */
  private drawn: Locality[] | null = null;
  /** How many servers the cluster had when the shares were worked out. */
  private clusterSize = 0;

  constructor(
    private readonly settings: BalanceSettings,
    private readonly standing: 'healthy' | 'degraded',
  ) {
    this.anywhere = createBalancer(settings);
  }

  setWeight(server: Server, weight: number): void {
    const { name, weight: localityWeight } = server.settings.locality;
    const old = this.members.get(server);
    if (old?.locality.name !== name) this.forget(server);
    else this.count(old, -1);
    const locality = this.localityNamed(name);
    const member = { locality, standing: standingOf(server), weight: server.settings.weight };
    this.members.set(server, member);
    this.count(member, 1);
    locality.weight = localityWeight;
    locality.balancer.setWeight(server, weight);
    this.anywhere.setWeight(server, weight);
  }

  forget(server: Server): void {
    const member = this.members.get(server);
    if (member === undefined) return;
    const { locality } = member;
    this.members.delete(server);
    this.count(member, -1);
    locality.balancer.setWeight(server, 0);
    if (sizeOf(locality.counts) === 0) this.localities.delete(locality.name);
  }

  onLoad(server: Server): void {
    if (this.anywhere.onLoad === undefined) return;
    this.anywhere.onLoad(server);
    this.members.get(server)?.locality.balancer.onLoad?.(server);
  }

  pick(hash: number, avoid: readonly Server[] | null): Server | null {
    const server = this.draw()?.balancer.pick(hash, avoid) ?? null;
    if (server === null) return this.anywhere.pick(hash, avoid);
    if (avoid?.includes(server) !== true) return server;
    const others = (this.drawn ?? []).map(({ balancer }) => balancer.pick(hash, avoid));
    return others.find((other) => other !== null && !avoid.includes(other)) ?? server;
  }

  private draw(): Locality | null {
    if (this.settings.byLocality === 'scaled' && this.peers.size !== this.clusterSize)
      this.drawn = null;
    const drawn = (this.drawn ??= this.share());
    if (this.settings.zoneAware === null) return nextInTurn(drawn);
    let rest = Math.random();
    for (let i = 0; i < drawn.length; i++) {
      rest -= drawn[i].share;
      if (rest < 0) return drawn[i];
    }
    return null;
  }

  /** All servers of the cluster, of which a subset has only some. */
  private get peers(): ReadonlyMap<string, Server> {
    const [member] = this.members.keys();
    return member.cluster.servers;
  }

  private share(): Locality[] {
    const { zoneAware } = this.settings;
    const localities = [...this.localities.values()];
    const shares =
      zoneAware === null
        ? normalized(localities.map((locality) => this.weigh(locality)))
        : sharesByNearness(localities, zoneAware);
    for (const [index, locality] of localities.entries()) locality.share = shares[index] ?? 0;
    this.clusterSize = this.peers.size;
    return localities.filter(({ share }) => share > 0);
  }

  private weigh({ name, counts, weight }: Locality): number {
    const health = Math.min(1, partOf(counts, this.standing) * this.settings.overprovisioning);
    if (this.settings.byLocality !== 'scaled') return weight * health;
    const [{ settings: own }] = this.members.keys();
    const all = [...this.peers.values()].filter(
      ({ settings }) => settings.locality.name === name && settings.priority === own.priority,
    );
    return Math.round((weight * sizeOf(counts)) / all.length) * health;
  }

  private count({ locality, standing, weight }: Member, change: number): void {
    locality.counts[standing] += change;
    locality.weights[standing] += change * weight;
    this.drawn = null;
  }

  private localityNamed(name: string): Locality {
    const locality = this.localities.get(name) ?? {
      name,
      balancer: createBalancer(this.settings),
      counts: emptyCensus(),
      weights: emptyCensus(),
      weight: 0,
      share: 0,
      credit: 0,
    };
    this.localities.set(name, locality);
    return locality;
  }
}
