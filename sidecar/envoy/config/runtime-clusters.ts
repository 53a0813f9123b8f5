// The keys of Envoy's runtime that override a cluster's settings.
import { changed, type RuntimeValues } from './runtime-values.js';
import type { Message } from './schema.js';

const OUTLIERS = 'outlier_detection.';
const BREAKER_LIMITS = ['max_connections', 'max_pending_requests', 'max_requests', 'max_retries'];

/** Each key is named for its field, with "_ms" after that of a duration. */
function outlierChanges(values: RuntimeValues): Message {
  const keys = values.keys.filter((key) => key.startsWith(OUTLIERS));
  const fieldOf = (key: string): string => key.slice(OUTLIERS.length).replace(/_ms$/, '');
  return Object.fromEntries(keys.map((key) => [fieldOf(key), values.integer(key)]));
}

function breakersOf(cluster: Message, values: RuntimeValues): Message | undefined {
  const prefix = `circuit_breakers.${cluster.name}.default`;
  const breakers = cluster.circuit_breakers as Message | undefined;
  const thresholds = (breakers?.thresholds ?? []) as Message[];
  const own = thresholds.find(({ priority = 'DEFAULT' }) => priority === 'DEFAULT');
  const limits = BREAKER_LIMITS.map((name) => [name, values.integer(`${prefix}.${name}`)]);
  const percent = values.number(`${prefix}.retry_budget.budget_percent`);
  const budget = changed(own?.retry_budget as Message | undefined, {
    budget_percent: percent === undefined ? undefined : { value: percent },
    min_retry_concurrency: values.integer(`${prefix}.retry_budget.min_retry_concurrency`),
  });
  const next = changed(own, { ...Object.fromEntries(limits), retry_budget: budget });
  if (next === undefined) return undefined;
  const list = own ? thresholds.with(thresholds.indexOf(own), next) : [...thresholds, next];
  return { ...breakers, thresholds: list };
}

function balancingOf(cluster: Message, values: RuntimeValues): Message | undefined {
  const common = cluster.common_lb_config as Message | undefined;
  const percentAt = (key: string): Message | undefined => {
    const value = values.integer(key);
    return value === undefined ? undefined : { value: Math.min(value, 100) };
  };
  const zones = changed(common?.zone_aware_lb_config as Message | undefined, {
    routing_enabled: percentAt('upstream.zone_routing.enabled'),
    min_cluster_size: values.integer('upstream.zone_routing.min_cluster_size'),
  });
  return changed(common, {
    healthy_panic_threshold: percentAt('upstream.healthy_panic_threshold'),
    zone_aware_lb_config: common?.zone_aware_lb_config && zones,
  });
}

function checkOf(check: Message, values: RuntimeValues): Message {
  const least = values.integer('health_check.min_interval') ?? 0;
  const most = values.integer('health_check.max_interval') ?? Infinity;
  if (typeof check.interval !== 'number') return check;
  return { ...check, interval: Math.max(Math.min(check.interval, most), least, 1) };
}

export function clusterChanges(cluster: Message, values: RuntimeValues): Message {
  const outliers = cluster.outlier_detection as Message | undefined;
  const checks = cluster.health_checks as Message[] | undefined;
  return {
    outlier_detection: outliers && changed(outliers, outlierChanges(values)),
    circuit_breakers: breakersOf(cluster, values),
    common_lb_config: balancingOf(cluster, values),
    health_checks: checks?.map((check) => checkOf(check, values)),
  };
}
