// Envoy's network filters that limit connections by number and by rate.
import type { ConnectionLimit, Filter } from '../../model/generated/types.js';
import type { Part } from './part.js';
import { digestOf } from './site.js';

const BY_NUMBER = 'filters.network.connection_limit.ConnectionLimit';
const BY_RATE = 'filters.network.local_ratelimit.LocalRateLimit';
const MAX_OPEN = 2 ** 32 - 1;

export function isConnectionLimit({ type }: Part): boolean {
  return type === BY_NUMBER || type === BY_RATE;
}

function numberLimitOf(config: Part): ConnectionLimit {
  config.only('delay', 0);
  const most = config.number('max_connections') || config.refuse('max_connections', 'is required');
  return { maxOpen: Math.min(most, MAX_OPEN) };
}

function rateLimitOf(config: Part): ConnectionLimit {
  const tokens = config.need('token_bucket');
  const burst = tokens.number('max_tokens') ?? 0;
  const interval = tokens.number('fill_interval') ?? tokens.refuse('fill_interval', 'is required');
  const refill = interval / (tokens.number('tokens_per_fill') || 1);
  const key = config.text('share_key');
  return { burst, refill, bucket: key && `shared.${digestOf([key, burst, refill])}` };
}

export function connectionLimitsOf(configs: readonly Part[]): Filter[] {
  return configs.filter(isConnectionLimit).flatMap((config, index) => {
    const connectionLimit = config.type === BY_NUMBER ? numberLimitOf(config) : rateLimitOf(config);
    const isOn = config.part('runtime_enabled')?.flag('default_value') ?? true;
    return isOn ? [{ name: `network.limit.${index}`, connectionLimit }] : [];
  });
}
