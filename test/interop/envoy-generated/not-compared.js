// What Pillion accepts and no family compares, by the reason. sidecar/envoy/config/without-effect.ts has the fields
// that are passed over wherever they stand.
//
// An entry is a type, or a type with some of its fields. All that is inside an entry is left out with it.

const WITHOUT_EFFECT = {
  'It reports on clusters, or says when their objects are made': {
    'config.bootstrap.ClusterManager':
      'enable_deferred_cluster_creation load_stats_config outlier_detection',
  },
  'It says which socket or nameserver a question goes by, and all are asked from new sockets': {
    'network.dns_resolver.cares.CaresDnsResolverConfig':
      'max_udp_channel_duration reinit_channel_on_timeout rotate_nameservers udp_max_queries',
  },
  "It bounds Envoy's pools, and ours last only while they have a connection": {
    'config.cluster.CircuitBreakers.Thresholds': 'max_connection_pools',
  },
  "It acts on the size of Envoy's own heap, and the memory guard does that work": {
    'config.overload.OverloadManager':
      'actions buffer_factory_config loadshed_points refresh_interval',
  },
  'It is about the process, its statistics or its own log, and no request': {
    'config.bootstrap.Bootstrap': `admin application_log_config deferred_stat_options flags_path
      memory_allocator_manager stats_config stats_eviction_interval stats_flush_interval stats_flush_on_admin
      stats_sinks watchdog watchdogs`,
  },
  'It only makes something possible, and what would use that is refused': {
    'config.bootstrap.Bootstrap': 'bootstrap_extensions',
    'bootstrap.internal_listener.InternalListener': '',
  },
  'Envoy does not read it either': {
    'load_balancing_policies.least_request.LeastRequest': 'enable_full_scan',
    'config.route.WeightedCluster': 'total_weight',
  },
};

/** Stock Envoy lacks these. test/interop/istio runs them with what istiod sends. */
const OF_ISTIO = `io.istio.http.peer_metadata.Config istio.envoy.config.filter.http.alpn.v2alpha1.FilterConfig
  istio.workload.BootstrapExtension stats.PluginConfig tcp.metadataexchange.config.MetadataExchange`;

/** The translator names these only to refuse them. */
const REFUSED = ``;

const words = (text) => text.split(/\s+/).filter(Boolean);

function namesOf([type, fields]) {
  return fields === '' ? [type] : words(fields).map((field) => `${type}.${field}`);
}

const LISTED = new Set([
  ...Object.values(WITHOUT_EFFECT).flatMap(Object.entries).flatMap(namesOf),
  ...words(OF_ISTIO),
  ...words(REFUSED),
]);

export const isListed = (name) => LISTED.has(name);
