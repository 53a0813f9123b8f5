// How traffic is divided between a cluster's tiers, by how much of each can take it.
import type { BalanceSettings } from './balancer.js';

export const BACKUP_RANK = 1000;

/** A server that is `leaving` takes nothing, and is not counted as a loss either. */
export type Standing = 'healthy' | 'degraded' | 'out' | 'leaving';

export type Census = Record<Standing, number>;

export function emptyCensus(): Census {
  return { healthy: 0, degraded: 0, out: 0, leaving: 0 };
}

export function sizeOf({ healthy, degraded, out, leaving }: Census): number {
  return healthy + degraded + out + leaving;
}

/** From 0 to 1. */
export function partOf(census: Census, standing: 'healthy' | 'degraded'): number {
  return census[standing] / (sizeOf(census) - census.leaving || 1);
}

interface Counted {
  readonly rank: number;
  readonly counts: Census;
  readonly weights: Census;
}

export interface Portion<Tier> {
  readonly tier: Tier;
  /** Which of its servers get the traffic. It is `all` in a panic. */
  readonly servers: 'healthy' | 'degraded' | 'all';
  percent: number;
}

/** Floating point must not turn 5/7 of 140% into 99%. */
const EPSILON = 1e-9;

/** Hashes fall on a hundred places, so that only whole percentages agree with another proxy's. */
function rounded(percent: number, { table }: BalanceSettings): number {
  return table === null ? percent : Math.floor(percent + EPSILON);
}

/** Each with the percentage of all traffic that it could take. Every degraded server comes after all healthy ones. */
function capacitiesOf<Tier extends Counted>(
  tiers: readonly Tier[],
  settings: BalanceSettings,
): Portion<Tier>[] {
  return (['healthy', 'degraded'] as const).flatMap((servers) =>
    tiers.map((tier) => {
      const part = partOf(settings.weighsHealth ? tier.weights : tier.counts, servers);
      const percent = Math.min(100, part * settings.overprovisioning * 100);
      return { tier, servers, percent: rounded(percent, settings) };
    }),
  );
}

/** Scales them so that `whole` is 100%, and takes from the first until that is reached. */
function fill<Tier>(
  offers: readonly Portion<Tier>[],
  whole: number,
  settings: BalanceSettings,
): Portion<Tier>[] {
  const portions = offers.filter(({ percent }) => percent > 0);
  let rest = 100;
  for (const portion of portions) {
    const scaled = rounded((portion.percent * 100) / whole, settings);
    portion.percent = rest < EPSILON ? 0 : Math.min(rest, scaled);
    rest -= portion.percent;
  }
  if (portions.length > 0) portions[0].percent += rest;
  return portions.filter(({ percent }) => percent > 0);
}

function sumOf(portions: readonly { percent: number }[]): number {
  return portions.reduce((sum, { percent }) => sum + percent, 0);
}

/** They add up to 100%. There are none if only backups can serve, or nothing can. */
export function portionsOf<Tier extends Counted>(
  all: readonly Tier[],
  settings: BalanceSettings,
): Portion<Tier>[] {
  const tiers = all.filter(({ rank }) => rank !== BACKUP_RANK);
  const offers = capacitiesOf(tiers, settings);
  const capacity = sumOf(offers);
  if (capacity >= 100 - EPSILON) return fill(offers, 100, settings);
  const panics = ({ counts }: Tier): boolean =>
    partOf(counts, 'healthy') + partOf(counts, 'degraded') < settings.panicShare - EPSILON;
  if (tiers.every(panics)) {
    const bySize = tiers.map((tier): Portion<Tier> => ({
      tier,
      servers: 'all',
      percent: sizeOf(tier.counts),
    }));
    return fill(bySize, sumOf(bySize), settings);
  }
  return fill(offers, capacity, settings).map((portion) =>
    panics(portion.tier) ? { ...portion, servers: 'all' } : portion,
  );
}
