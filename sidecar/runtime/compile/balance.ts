// Turns a cluster's ways of choosing, limiting and ejecting servers into their settings.
import { loadPart } from '../../base/load.js';
import type * as spec from '../../model/generated/types.js';
import { FieldError, within } from '../../model/resource.js';
import type { BalanceSettings } from '../../upstream/balance/balancer.js';
import type { BreakerSettings } from '../../upstream/breaker.js';
import type { RateTestSettings } from '../../upstream/outlier-rates.js';
import type { OutlierSettings } from '../../upstream/outliers.js';
import type { QueueSettings } from '../../upstream/queue.js';
import type { ServerLimits } from '../../upstream/server.js';
import { inRange, optionalTimeout, share, timeout } from './fields.js';
import type * as Grouping from './grouping.js';
import type { Language } from './rules.js';

const rare = (): typeof Grouping => loadPart(() => import('./grouping.js'));

function localityUseOf({ spillover, subsets }: spec.Cluster): BalanceSettings['byLocality'] {
  if (spillover?.byLocality) return subsets?.scaleLocalities ? 'scaled' : 'weighted';
  if (!subsets?.scaleLocalities) return null;
  throw new FieldError(['subsets', 'scaleLocalities'], 'needs spillover.by_locality');
}

export function compileBalance(cluster: spec.Cluster, language: Language): BalanceSettings {
  const { balance = 'roundrobin', hash, draws, spillover, subsets, loadBias = 0 } = cluster;
  const { ignoreWeights, haproxyOrder = false } = cluster;
  const failsInPanic = spillover?.failInPanic === true;
  const hasTable = (hash?.ring ?? hash?.maglevSize) !== undefined;
  if (loadBias !== 0 && balance !== 'roundrobin')
    throw new FieldError(['loadBias'], 'needs balance roundrobin');
  if (!(loadBias >= 0)) throw new FieldError(['loadBias'], 'cannot be below 0');
  if (balance === 'hash' && !hasTable && (spillover?.byLocality || spillover?.zoneAware))
    throw new FieldError(
      ['spillover'],
      'localities would move keys; they need hash.ring or hash.maglev_size',
    );
  if (balance === 'hash' && hash?.keys === undefined && !hash?.byRoute)
    throw new FieldError(['hash', 'keys'], 'is required for balance hash');
  if (hash?.byRoute && hash.keys !== undefined)
    throw new FieldError(['hash', 'byRoute'], 'cannot be given with keys');
  if (balance !== 'hash' && hash !== undefined)
    throw new FieldError(['hash'], 'needs balance hash');
  if (balance !== 'random' && draws !== undefined)
    throw new FieldError(['draws'], 'needs balance random');
  if (haproxyOrder && (hasTable || loadBias !== 0))
    throw new FieldError(['haproxyOrder'], 'cannot be given with a table or a load_bias');
  if (!haproxyOrder && (hash?.avalanche || hash?.passOver))
    throw new FieldError(['hash'], 'avalanche and pass_over need haproxy_order');
  if (hash?.mapBased && hash.boundedLoad)
    throw new FieldError(['hash', 'boundedLoad'], 'cannot be given with map_based');
  return {
    identity: JSON.stringify([
      balance,
      hash,
      draws,
      spillover,
      subsets,
      loadBias,
      ignoreWeights,
      haproxyOrder,
    ]),
    method: balance,
    draws: inRange(['draws'], draws ?? 2, 1, 100),
    loadBias,
    ignoresWeights: ignoreWeights === true,
    keys:
      hash?.keys?.map((key, index) => language.compiler.expression(['hash', 'keys', index], key)) ??
      [],
    byRoute: hash?.byRoute === true,
    mapBased: hash?.mapBased === true,
    table: hash && hasTable ? within(['hash'], () => rare().compileTable(hash)) : null,
    boundedLoad: hash?.boundedLoad
      ? inRange(['hash', 'boundedLoad'], hash.boundedLoad, 100, 1_000_000) / 100
      : Infinity,
    haproxyOrder,
    avalanche: hash?.avalanche === true,
    passOver: hash?.passOver,
    serverKey: hash?.serverKey ?? 'address_port',
    prefersLast: cluster.preferLastServer === true,
    preferZone: spillover?.preferZone === true,
    overprovisioning:
      inRange(['spillover', 'overprovisioning'], spillover?.overprovisioning ?? 140, 1, 1_000_000) /
      100,
    allBackups: spillover?.allBackups === true,
    panicShare: share(['spillover', 'panicPercent'], spillover?.panicPercent ?? 0),
    failsInPanic,
    weighsHealth: spillover?.weighHealth === true,
    byLocality: localityUseOf(cluster),
    zoneAware: spillover?.zoneAware ? rare().compileZoneAware(spillover.zoneAware) : null,
    subsets: subsets ? within(['subsets'], () => rare().compileSubsets(subsets)) : null,
    keepsFull: balance === 'hash' || subsets !== undefined || failsInPanic,
    noAffinity: spillover?.noAffinity,
    dropShare: share(['spillover', 'dropPercent'], spillover?.dropPercent ?? 0),
  };
}

export function compileQueue({
  maxLength = 1024,
  timeout: wait,
  fullLoad = 1,
  maxForLastServer = 0,
}: spec.Queue = {}): QueueSettings {
  return {
    maxLength,
    timeout: optionalTimeout(['queue', 'timeout'], wait),
    fullLoad,
    maxForLastServer,
  };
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
    maxServerConnections: breaker.maxServerConnections ?? Infinity,
    maxPending: breaker.maxPending ?? Infinity,
    maxRequests: breaker.maxRequests ?? Infinity,
    maxRetries: breaker.maxRetries ?? Infinity,
    retryShare: share(['breaker', 'retryPercent'], breaker.retryPercent ?? 0),
    retryInterval: timeout(['breaker', 'retryInterval'], breaker.retryInterval || undefined, 0),
  };
}

function compileRateTest(key: string, test: spec.RateTest | undefined): RateTestSettings | null {
  if (test === undefined) return null;
  const { threshold = 0, minAttempts = 0, minServers = 0 } = test;
  if (!(threshold >= 0)) throw new FieldError(['sweep', key, 'threshold'], 'cannot be below 0');
  return {
    threshold,
    minAttempts,
    minServers,
    chance: share(['sweep', key, 'chance'], test.chance ?? 0),
    localChance: share(['sweep', key, 'localChance'], test.localChance ?? 0),
  };
}

export function compileOutliers(outliers: spec.Outliers): OutlierSettings {
  const { consecutiveFailures = 5, failurePercent, maxPercent = 50, sweep } = outliers;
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
      alwaysOne: outliers.alwaysOne === true,
      consecutiveChance: share(['consecutiveChance'], outliers.consecutiveChance ?? 100),
      gatewayChance: share(['gatewayChance'], outliers.gatewayChance ?? 100),
      localChance: share(['localChance'], outliers.localChance ?? 100),
      jitter: timeout(['jitter'], outliers.jitter || undefined, 0),
      checkRestores: outliers.checkRestores === true,
      sweep:
        sweep === undefined
          ? null
          : {
              successRate: compileRateTest('successRate', sweep.successRate),
              failureRate: compileRateTest('failureRate', sweep.failureRate),
            },
    };
  });
}
