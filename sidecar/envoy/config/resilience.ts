// An Envoy cluster's circuit breakers and outlier detection.
import type * as spec from '../../model/generated/types.js';
import type { Part } from './part.js';
import { valueOf } from './site.js';

/** Control planes write numbers this large for no limit. */
const UNLIMITED = 2 ** 31 - 1;

function limitOf(thresholds: Part, key: string): number | undefined {
  const limit = thresholds.number(key);
  return limit !== undefined && limit < UNLIMITED ? limit : undefined;
}

/** A budget takes the place of `max_retries`. */
function retryLimitsOf(thresholds: Part): spec.Breaker {
  const maxRetries = limitOf(thresholds, 'max_retries');
  const budget = thresholds.part('retry_budget');
  if (budget === undefined) return { maxRetries };
  return {
    maxRetries: budget.number('min_retry_concurrency') ?? 3,
    retryPercent: (valueOf(budget.part('budget_percent')) ?? 20) || undefined,
    retryInterval: budget.number('budget_interval') || undefined,
  };
}

export function breakerOf(cluster: Part): spec.Breaker | undefined {
  const all = cluster.part('circuit_breakers')?.parts('thresholds') ?? [];
  // No route can ask for the high priority.
  const thresholds = all.find((one) => !one.has('priority'));
  for (const other of all) if (other !== thresholds) other.skip();
  if (thresholds === undefined) return undefined;
  thresholds.ignore('max_connection_pools');
  const breaker = {
    maxConnections: limitOf(thresholds, 'max_connections'),
    maxPending: limitOf(thresholds, 'max_pending_requests'),
    maxRequests: limitOf(thresholds, 'max_requests'),
    ...retryLimitsOf(thresholds),
  };
  return Object.values(breaker).some((limit) => limit !== undefined) ? breaker : undefined;
}

/** How many in a row eject a server; 0 if the test is not enforced. */
function rowOf(detection: Part, test: string, usualEnforcement: number): number {
  const length = detection.number(test) ?? 5;
  const enforcement = detection.number(`enforcing_${test}`) ?? usualEnforcement;
  return enforcement > 0 ? length : 0;
}

export function outliersOf(detection: Part | undefined): spec.Outliers | undefined {
  if (detection === undefined) return undefined;
  const local = rowOf(detection, 'consecutive_local_origin_failure', 100);
  const percent = detection.number('failure_percentage_threshold') ?? 85;
  for (const key of ['enforcing_success_rate', 'enforcing_local_origin_success_rate'])
    if (detection.number(key)) detection.ignore(key);
  detection.ignore(
    'success_rate_minimum_hosts',
    'success_rate_request_volume',
    'success_rate_stdev_factor',
    'failure_percentage_minimum_hosts',
  );
  return {
    consecutiveFailures: rowOf(detection, 'consecutive_5xx', 100),
    anyServerError: true,
    consecutiveGatewayFailures: rowOf(detection, 'consecutive_gateway_failure', 0) || undefined,
    consecutiveLocalFailures: detection.flag('split_external_local_origin_errors')
      ? local
      : undefined,
    countGrpcCodes: true,
    countDeadlines: true,
    keepOut: true,
    failurePercent: detection.number('enforcing_failure_percentage') ? percent : undefined,
    minAttempts: detection.number('failure_percentage_request_volume'),
    interval: detection.number('interval'),
    ejection: detection.number('base_ejection_time'),
    maxEjection: detection.number('max_ejection_time'),
    maxPercent: detection.number('max_ejection_percent') ?? 10,
  };
}
