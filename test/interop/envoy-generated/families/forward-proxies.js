// Clusters that connect to the host which a request names.
import { httpFilter, typed } from '#support/envoy.js';
import { listenerOf, toApp } from '../http-draws.js';

export const weight = 0.2;

export function make(random, world) {
  const dns_cache_config = {
    name: world.name('cache'),
    ...random.fields(
      { dns_lookup_family: ['V4_ONLY', 'V4_PREFERRED', 'ALL'], max_hosts: 100, host_ttl: '60s' },
      0.5,
    ),
  };
  const typed_config = typed('clusters.dynamic_forward_proxy.v3.ClusterConfig', {
    dns_cache_config,
    ...random.fields({ allow_insecure_cluster_options: true }),
  });
  const labels = ['one', 'two'];
  for (const label of labels) world.origin(label);
  const filters = [httpFilter('dynamic_forward_proxy', 'FilterConfig', { dns_cache_config })];
  const cluster_type = { name: 'envoy.clusters.dynamic_forward_proxy', typed_config };
  return {
    listener: listenerOf([toApp(world)], { filters }),
    clusters: [{ name: world.name('app'), lb_policy: 'CLUSTER_PROVIDED', cluster_type }],
    requests: random.list(3, 3, () => ({
      host: `${world.host}:${world.port(random.pick(labels))}`,
      http2: random.chance(0.3),
    })),
  };
}
