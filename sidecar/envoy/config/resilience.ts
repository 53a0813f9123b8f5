// An Envoy cluster's circuit breakers and outlier detection.
import type * as spec from '../../model/generated/types.js';
import type { Part } from './part.js';
import { valueOf } from './site.js';

/** Control planes write numbers this large for no limit. */
const UNLIMITED = 2 ** 31 - 1;

const USUAL_LIMIT = 1024;
const USUAL_RETRIES = 3;

function limitOf(thresholds: Part | undefined, key: string, usual: number): number | undefined {
  const limit = thresholds?.number(key) ?? usual;
  return limit < UNLIMITED ? limit : undefined;
}

/** A budget takes the place of `max_retries`. */
function retryLimitsOf(thresholds: Part | undefined): spec.Breaker {
  const maxRetries = limitOf(thresholds, 'max_retries', USUAL_RETRIES);
  const budget = thresholds?.part('retry_budget');
  if (budget === undefined) return { maxRetries };
  return {
    maxRetries: budget.number('min_retry_concurrency') ?? USUAL_RETRIES,
    retryPercent: (valueOf(budget.part('budget_percent')) ?? 20) || undefined,
    retryInterval: budget.number('budget_interval') || undefined,
  };
}

/** The first of the usual priority. No route can ask for the high one. */
function thresholdsOf(cluster: Part, key: string): Part | undefined {
  const all = cluster.part('circuit_breakers')?.parts(key) ?? [];
  const thresholds = all.find((one) => !one.has('priority'));
  for (const other of all) if (other !== thresholds) other.skip();
  return thresholds;
}

export function breakerOf(cluster: Part): spec.Breaker | undefined {
  const thresholds = thresholdsOf(cluster, 'thresholds');
  const perHost = thresholdsOf(cluster, 'per_host_thresholds');
  thresholds?.ignore('max_connection_pools');
  const breaker = {
    maxConnections: limitOf(thresholds, 'max_connections', USUAL_LIMIT),
    maxServerConnections: limitOf(perHost, 'max_connections', UNLIMITED),
    maxPending: limitOf(thresholds, 'max_pending_requests', USUAL_LIMIT),
    maxRequests: limitOf(thresholds, 'max_requests', USUAL_LIMIT),
    ...retryLimitsOf(thresholds),
  };
  return Object.values(breaker).some((limit) => limit !== undefined) ? breaker : undefined;
}

/** How many failures in a row eject a server, with 0 for no test, and the chance unless that is certain. */
function rowOf(
  detection: Part,
  test: string,
  usualChance: number,
): { length: number; chance?: number } {
  const length = detection.number(test) ?? 5;
  const chance = detection.number(`enforcing_${test}`) ?? usualChance;
  if (chance === 0) return { length: 0 };
  return chance === 100 ? { length } : { length, chance };
}

function sweepOf(detection: Part, isSplit: boolean): spec.OutlierSweep {
  const enforced = (test: spec.RateTest): spec.RateTest | undefined =>
    test.chance || (isSplit && test.localChance) ? test : undefined;
  return {
    successRate: enforced({
      threshold: (detection.number('success_rate_stdev_factor') ?? 1900) / 1000,
      minAttempts: detection.number('success_rate_request_volume') ?? 100,
      minServers: detection.number('success_rate_minimum_hosts') ?? 5,
      chance: detection.number('enforcing_success_rate') ?? 100,
      localChance: detection.number('enforcing_local_origin_success_rate') ?? 100,
    }),
    failureRate: enforced({
      threshold: detection.number('failure_percentage_threshold') ?? 85,
      minAttempts: detection.number('failure_percentage_request_volume') ?? 50,
      minServers: detection.number('failure_percentage_minimum_hosts') ?? 5,
      chance: detection.number('enforcing_failure_percentage'),
      localChance: detection.number('enforcing_failure_percentage_local_origin'),
    }),
  };
}

export function outliersOf(detection: Part | undefined): spec.Outliers | undefined {
  if (detection === undefined) return undefined;
  const isSplit = detection.flag('split_external_local_origin_errors') === true;
  const errors = rowOf(detection, 'consecutive_5xx', 100);
  const gateway = rowOf(detection, 'consecutive_gateway_failure', 0);
  const local = rowOf(detection, 'consecutive_local_origin_failure', 100);
  const ejection = detection.number('base_ejection_time');
  const maxEjection = detection.number('max_ejection_time');
  if (maxEjection !== undefined && maxEjection < (ejection ?? 30_000))
    detection.refuse('max_ejection_time', 'cannot be less than base_ejection_time');
  return {
    consecutiveFailures: errors.length,
    consecutiveChance: errors.chance,
    anyServerError: true,
    consecutiveGatewayFailures: gateway.length || undefined,
    gatewayChance: gateway.chance,
    consecutiveLocalFailures: isSplit ? local.length : undefined,
    localChance: isSplit ? local.chance : undefined,
    countGrpcCodes: true,
    countDeadlines: true,
    keepOut: true,
    sweep: sweepOf(detection, isSplit),
    interval: detection.number('interval'),
    ejection,
    maxEjection,
    jitter: detection.number('max_ejection_time_jitter'),
    maxPercent: detection.number('max_ejection_percent') ?? 10,
    alwaysOne: detection.flag('always_eject_one_host'),
    checkRestores: detection.flag('successful_active_health_check_uneject_host') ?? true,
  };
}
