// Envoy's tcp_proxy.
import type * as spec from '../../model/generated/types.js';
import { noteAt } from './collectors.js';
import type { Part } from './part.js';
import { nameOf, optional, type Site } from './site.js';
import { subsetOf } from './subsets.js';
import { withTelemetry } from './telemetry.js';
import { timeoutOf } from './timeouts.js';

/** Those that are there, or may be about to come. */
function clustersOf(proxy: Part, site: Site): spec.WeightedCluster[] {
  const weighted = proxy
    .part('weighted_clusters')
    ?.parts('clusters')
    .map((one) => ({
      name: one.text('name') ?? '',
      weight: one.number('weight'),
      subset: subsetOf(one),
    }));
  const all = weighted ?? [{ name: proxy.text('cluster') ?? proxy.unsupported(), weight: 1 }];
  // Envoy takes a proxy whose cluster can never come, and closes its connections.
  const isOptional = site.isStatic && site.bootstrap.dynamic_resources === undefined;
  const known = all.filter(({ name }) => site.hasCluster(name, isOptional));
  if (isOptional && known.length < all.length)
    noteAt(proxy, 'it names a cluster that is not there');
  return known.map((share) => ({ ...share, name: nameOf(share.name) }));
}

function hashKeyOf(policy: Part): spec.HashKey {
  return policy.part('source_ip') ? { clientAddress: true } : policy.unsupported();
}

function tunnelOf(config: Part | undefined): spec.Tunnel | undefined {
  if (config === undefined) return undefined;
  const target = config.text('hostname') ?? config.refuse('hostname', 'is required');
  if (target.includes('%')) config.refuse('hostname', 'is supported only without operators');
  const postPath = config.flag('use_post') ? (config.text('post_path') ?? '/') : undefined;
  return { target, postPath };
}

/** `readsName`: its cluster needs the name in the client's TLS hello. */
export function proxyOf(proxy: Part, site: Site, readsName: boolean): spec.Listener {
  const clusters = clustersOf(proxy, site);
  const idle = timeoutOf(proxy, 'idle_timeout');
  const route: spec.Route = {
    match: readsName ? { hosts: ['*'] } : undefined,
    clusters,
    subset: subsetOf(proxy),
    retry: { retries: (proxy.number('max_connect_attempts') ?? 1) - 1 },
    hashKeys: optional(proxy.parts('hash_policy').map(hashKeyOf)),
    timeouts: idle === undefined ? undefined : { idle },
  };
  return {
    mode: 'tcp',
    routes: clusters.length > 0 ? [route] : undefined,
    tunnel: tunnelOf(proxy.part('tunneling_config')),
    timeouts: { lifetime: timeoutOf(proxy, 'max_downstream_connection_duration') },
    filters: optional(withTelemetry([], proxy, site)),
  };
}
