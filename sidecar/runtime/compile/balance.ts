// Turns a cluster's ways of choosing, limiting and ejecting servers into their settings.
import type * as spec from '../../model/generated/types.js';
import { FieldError, within } from '../../model/resource.js';
import type { BalanceSettings } from '../../upstream/balance/balancer.js';
import type { BreakerSettings } from '../../upstream/breaker.js';
import type { OutlierSettings } from '../../upstream/outliers.js';
import type { QueueSettings } from '../../upstream/queue.js';
import type { ServerLimits } from '../../upstream/server.js';
import { inRange, optionalTimeout, share, timeout } from './fields.js';
import type { Language } from './rules.js';

export function compileBalance(
  { balance = 'roundrobin', hash, draws, spillover, preferLastServer }: spec.Cluster,
  language: Language,
): BalanceSettings {
  if (balance === 'hash' && hash?.keys === undefined && !hash?.byRoute)
    throw new FieldError(['hash', 'keys'], 'is required for balance hash');
  if (hash?.byRoute && hash.keys !== undefined)
    throw new FieldError(['hash', 'byRoute'], 'cannot be given with keys');
  if (balance !== 'hash' && hash !== undefined)
    throw new FieldError(['hash'], 'needs balance hash');
  if (balance !== 'random' && draws !== undefined)
    throw new FieldError(['draws'], 'needs balance random');
  if (hash?.mapBased && hash.boundedLoad)
    throw new FieldError(['hash', 'boundedLoad'], 'cannot be given with map_based');
  return {
    identity: JSON.stringify([balance, hash, draws, spillover]),
    method: balance,
    draws: inRange(['draws'], draws ?? 2, 1, 100),
    keys:
      hash?.keys?.map((key, index) => language.compiler.expression(['hash', 'keys', index], key)) ??
      [],
    byRoute: hash?.byRoute === true,
    mapBased: hash?.mapBased === true,
    boundedLoad: hash?.boundedLoad
      ? inRange(['hash', 'boundedLoad'], hash.boundedLoad, 101, 1_000_000) / 100
      : Infinity,
    serverKey: hash?.serverKey ?? 'address_port',
    prefersLast: preferLastServer === true,
    preferZone: spillover?.preferZone === true,
    overprovisioning:
      inRange(
        ['spillover', 'overprovisioning'],
        spillover?.overprovisioning ?? 140,
        100,
        1_000_000,
      ) / 100,
    allBackups: spillover?.allBackups === true,
    panicShare: share(['spillover', 'panicPercent'], spillover?.panicPercent ?? 0),
  };
}

export function compileQueue({
  maxLength = 1024,
  timeout: wait,
  fullLoad = 1,
}: spec.Queue = {}): QueueSettings {
  return { maxLength, timeout: optionalTimeout(['queue', 'timeout'], wait), fullLoad };
}

export const NO_SERVER_LIMITS: ServerLimits = {
  maxStreams: Infinity,
  minStreams: Infinity,
  maxQueue: Infinity,
  slowStart: 0,
};

/** `key` is the field that has them. */
export function checkSlowStart(key: string, limits: spec.ServerLimits = {}): void {
  const { slowStartFloor = 5, slowStartAggression = 1 } = limits;
  if (!(slowStartFloor >= 1 && slowStartFloor <= 100))
    throw new FieldError([key, 'slowStartFloor'], 'must be from 1 to 100');
  if (!(slowStartAggression > 0 && slowStartAggression < Infinity))
    throw new FieldError([key, 'slowStartAggression'], 'must be above 0');
}

export function compileBreaker(breaker: spec.Breaker): BreakerSettings {
  if (breaker.retryPercent !== undefined && breaker.maxRetries === undefined)
    throw new FieldError(['breaker', 'retryPercent'], 'needs max_retries');
  return {
    maxConnections: breaker.maxConnections ?? Infinity,
    maxPending: breaker.maxPending ?? Infinity,
    maxRequests: breaker.maxRequests ?? Infinity,
    maxRetries: breaker.maxRetries ?? Infinity,
    retryShare: share(['breaker', 'retryPercent'], breaker.retryPercent ?? 0),
    retryInterval: timeout(['breaker', 'retryInterval'], breaker.retryInterval || undefined, 0),
  };
}

export function compileOutliers(outliers: spec.Outliers): OutlierSettings {
  const { consecutiveFailures = 5, failurePercent, maxPercent = 50 } = outliers;
  const localFailures = outliers.consecutiveLocalFailures;
  return within(['outliers'], () => {
    const ejection = timeout(['ejection'], outliers.ejection || undefined, 30_000);
    return {
      consecutiveFailures: consecutiveFailures || Infinity,
      gatewayFailures: outliers.consecutiveGatewayFailures ?? Infinity,
      localFailures: localFailures === undefined ? null : localFailures || Infinity,
      countsGrpcCodes: outliers.countGrpcCodes === true,
      countsDeadlines: outliers.countDeadlines === true,
      keepsOut: outliers.keepOut === true,
      failureShare:
        failurePercent === undefined ? Infinity : share(['failurePercent'], failurePercent),
      anyServerError: outliers.anyServerError === true,
      minAttempts: outliers.minAttempts ?? 50,
      interval: timeout(['interval'], outliers.interval, 10_000),
      ejection,
      maxEjection: timeout(['maxEjection'], outliers.maxEjection, Math.max(ejection, 300_000)),
      maxShare: share(['maxPercent'], maxPercent),
    };
  });
}
