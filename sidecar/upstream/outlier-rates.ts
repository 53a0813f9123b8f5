// Finds the servers whose attempts of the last interval have gone too badly, in themselves or beside the others'.
import type { Server } from './server.js';

export interface RateTestSettings {
  readonly threshold: number;
  readonly minAttempts: number;
  readonly minServers: number;
  /** Each is from 0 to 1. */
  readonly chance: number;
  readonly localChance: number;
}

export interface SweepSettings {
  readonly successRate: RateTestSettings | null;
  readonly failureRate: RateTestSettings | null;
}

export interface Tally {
  attempts: number;
  failures: number;
  /** Getting a connection and losing it count as one each. */
  localAttempts: number;
  localFailures: number;
}

interface Rate {
  readonly server: Server;
  /** Of its attempts, those that failed. */
  readonly percent: number;
}

/** Rates that are equal must not differ from their mean by its rounding. */
const EPSILON = 1e-9;

function meanOf(numbers: readonly number[]): number {
  return numbers.reduce((sum, one) => sum + one, 0) / numbers.length;
}

function worseThanOthers(rates: readonly Rate[], deviations: number): Rate[] {
  const mean = meanOf(rates.map(({ percent }) => percent));
  const deviation = Math.sqrt(meanOf(rates.map(({ percent }) => (percent - mean) ** 2)));
  return rates.filter(({ percent }) => percent > mean + deviations * deviation + EPSILON);
}

function worseThan(rates: readonly Rate[], threshold: number): Rate[] {
  return rates.filter(({ percent }) => percent >= threshold);
}

/** There are none if too few servers have had enough attempts. */
function ratesOf(
  tallies: ReadonlyMap<Server, Tally>,
  test: RateTestSettings,
  local: boolean,
): Rate[] {
  const rates = [...tallies].flatMap(([server, tally]) => {
    const attempts = local ? tally.localAttempts : tally.attempts;
    const failures = local ? tally.localFailures : tally.failures;
    if (attempts === 0 || attempts < test.minAttempts) return [];
    return [{ server, percent: (100 * failures) / attempts }];
  });
  return rates.length < test.minServers ? [] : rates;
}

/** Gives each with the reason. `isSplit`: attempts that got no response are counted apart. */
export function* findOutliers(
  tallies: ReadonlyMap<Server, Tally>,
  { successRate, failureRate }: SweepSettings,
  isSplit: boolean,
): Generator<[Server, string]> {
  const tests = [
    [successRate, worseThanOthers],
    [failureRate, worseThan],
  ] as const;
  for (const local of isSplit ? [false, true] : [false]) {
    const rated = tests.flatMap(([test, select]) => {
      if (test === null) return [];
      const chance = local ? test.localChance : test.chance;
      const failing = select(ratesOf(tallies, test, local), test.threshold);
      return failing.filter(() => Math.random() < chance);
    });
    for (const { server, percent } of rated)
      yield [server, `${Math.round(percent)}% of its attempts failed`];
  }
}
