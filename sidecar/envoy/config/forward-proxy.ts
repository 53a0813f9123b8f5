// Envoy's dynamic forward proxy. Its cluster does all the work here, so its filters are only checked.
import type * as spec from '../../model/generated/types.js';
import { discoveryOf } from './dns.js';
import type { Part } from './part.js';

export const SNI_FILTER = 'filters.network.sni_dynamic_forward_proxy.FilterConfig';
const CLUSTER_TYPE = 'clusters.dynamic_forward_proxy.ClusterConfig';
const IP_VERSIONS = {
  AUTO: undefined,
  V4_ONLY: 4,
  V6_ONLY: 6,
  V4_PREFERRED: undefined,
  ALL: undefined,
};

/** Of the cluster or one of the filters. */
export function namedHostOf(config: Part): spec.NamedHost {
  const cache = config.need('dns_cache_config');
  cache.text('name');
  // An answer is kept only while there are connections to it.
  cache.ignore('max_hosts', 'host_ttl');
  return { ipVersion: cache.choose('dns_lookup_family', IP_VERSIONS, 'AUTO') };
}

/** Undefined for a cluster of one of the built-in types. */
export function forwardingOf(cluster: Part): spec.NamedHost | undefined {
  const custom = cluster.part('cluster_type');
  if (custom === undefined || discoveryOf(cluster).endsWith('_DNS')) return undefined;
  custom.text('name');
  const config = custom.need('typed_config');
  if (config.type !== CLUSTER_TYPE) config.unsupported();
  // It only keeps Envoy from refusing TLS that checks no name.
  config.flag('allow_insecure_cluster_options');
  return namedHostOf(config);
}

/** A session keeps the port of its destination, so the filter must name that one. */
export function checkSniFilters(listener: Part): void {
  const ownPort = listener.need('address').part('socket_address')?.number('port_value');
  const chains = [...listener.parts('filter_chains'), listener.part('default_filter_chain')];
  const filters = chains.flatMap((chain) => chain?.parts('filters') ?? []);
  for (const config of filters.map((filter) => filter.part('typed_config'))) {
    if (config?.type !== SNI_FILTER) continue;
    namedHostOf(config);
    if (config.number('port_value') !== ownPort)
      config.refuse('port_value', "is supported only as the listener's own port");
  }
}
