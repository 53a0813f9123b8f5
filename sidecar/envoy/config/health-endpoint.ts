// Envoy's health_check filter, which answers the checks of whoever is in front of it.
import type { Filter } from '../../model/generated/types.js';
import type { Use } from './filters.js';
import { fieldMatchesOf } from './matches.js';
import { nameOf, optional, valueOf } from './site.js';

const QUORUMS = 'cluster_min_healthy_percentages';

export function healthEndpointOf({ config, site }: Use): Filter {
  const passThrough =
    config.flag('pass_through_mode') ?? config.refuse('pass_through_mode', 'is required');
  const cacheTime = config.number('cache_time') || undefined;
  if (cacheTime && !passThrough) config.refuse('cache_time', 'needs pass_through_mode');
  const quorums = [...config.entries(QUORUMS)].map(([name, share]) => ({
    cluster: nameOf(name),
    percent: Math.floor(valueOf(share) ?? 0),
  }));
  if (passThrough) config.ignore(QUORUMS);
  const node = site.bootstrap.node as { cluster?: string } | undefined;
  return {
    healthEndpoint: {
      fields: fieldMatchesOf(config, 'headers'),
      passThrough: passThrough || undefined,
      cacheTime,
      quorums: passThrough ? undefined : optional(quorums),
      identity: node?.cluster,
    },
  };
}
