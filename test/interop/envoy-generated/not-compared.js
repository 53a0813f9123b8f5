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
    'access_loggers.open_telemetry.OpenTelemetryAccessLogConfig': 'stat_prefix',
    'filters.http.grpc_stats.FilterConfig': 'individual_method_stats_allowlist',
  },
  'It only makes something possible, and what would use that is refused': {
    'config.bootstrap.Bootstrap': 'bootstrap_extensions',
    'bootstrap.internal_listener.InternalListener': '',
  },
  'It describes its owner to extensions, all of which are refused': {
    'config.core.Metadata': 'typed_filter_metadata',
  },
  'Envoy does not read it either': {
    'load_balancing_policies.least_request.LeastRequest': 'enable_full_scan',
    'config.route.WeightedCluster': 'total_weight',
    'config.core.GrpcService.GoogleGrpc': 'config',
    'config.rbac.RBAC': 'audit_logging_options',
  },
};

/** These have an effect in Envoy and none here, as the page that is named says. */
const PASSED_OVER = {
  'docs/envoy.md, "Tuning"': {
    'config.core.RetryPolicy':
      'host_selection_retry_max_attempts retry_host_predicate retry_priority',
    'config.core.DataSource': 'watched_directory',
  },
  'docs/envoy-telemetry.md, "What is passed over". They change a line or a span, and no request': {
    'access_loggers.filters.cel.ExpressionFilter': 'cel_config',
    'access_loggers.grpc.CommonGrpcAccessLogConfig':
      'custom_tags filter_state_objects_to_log grpc_stream_retry_policy',
    'access_loggers.open_telemetry.OpenTelemetryAccessLogConfig':
      'filter_state_objects_to_log formatters',
    'config.bootstrap.Bootstrap': 'tracing',
    'config.core.HttpService': 'formatters',
    'config.core.SubstitutionFormatString': 'formatters',
    'config.trace.OpenTelemetryConfig': `exporter set_instrumentation_scope set_service_name_resource_attribute
      set_telemetry_sdk_resource_attributes`,
    'config.trace.ZipkinConfig': 'split_spans_for_request timestamp_trace_ids',
    'filters.network.http_connection_manager.HttpConnectionManager.Tracing':
      'operation upstream_operation verbose',
    'opentelemetry.proto.common.v1.AnyValue': `array_value bool_value bytes_value double_value int_value kvlist_value
      string_value_strindex`,
    'opentelemetry.proto.common.v1.KeyValue': 'key_strindex',
    'type.metadata.MetadataKind': 'cluster host route',
    'type.tracing.CustomTag': 'value_type',
  },
};

/** No case can have these. Each is listed under the test that has it. */
const ELSEWHERE = {
  // Stock Envoy lacks Istio's filters.
  'test/interop/istio, with what istiod sends': {
    'config.cluster.Cluster': 'filters',
    'io.istio.http.peer_metadata.Config': '',
    'istio.envoy.config.filter.http.alpn.v2alpha1.FilterConfig': '',
    'istio.workload.BootstrapExtension': '',
    'stats.PluginConfig': '',
    'tcp.metadataexchange.config.MetadataExchange': '',
  },
  // They need endpoints that come and go while their checks are held back.
  'test/support/envoy-cases/membership.js': {
    'config.cluster.Cluster': 'ignore_health_on_host_removal',
    'config.cluster.Cluster.CommonLbConfig': 'ignore_new_hosts_until_first_hc',
  },
  // Envoy refuses it.
  'test/envoy/service-sources.test.js': { 'config.core.ConfigSource': 'self' },
  // It needs a name that the host resolves, and a server on the listener's own port.
  'test/support/envoy-cases/chains.js, "the SNI forward proxy connects to the name in the client\'s hello"':
    {
      'filters.network.sni_dynamic_forward_proxy.FilterConfig': '',
    },
};

/** These are refused, though the probe cannot tell. */
const REFUSED = {
  'The refusal names the message that has it, or a field beside it': {
    'config.core.HealthCheck': 'custom_health_check',
    'filters.http.jwt_authn.JwtRequirement': 'extract_only_without_validation',
    'filters.http.lua.LuaPerRoute': 'filter_context package_cpaths package_paths shared_vm_id',
    'filters.network.http_connection_manager.HttpConnectionManager': 'scoped_routes',
    'transport_sockets.tls.CommonTlsContext':
      'validation_context_certificate_provider validation_context_certificate_provider_instance',
  },
  'It passes only in a log, a tracer or settings that nothing uses': {
    'config.core.DataSource': 'environment_variable',
    'config.core.GrpcService.GoogleGrpc': 'call_credentials_plugin channel_credentials_plugin',
    'filters.http.fault.HTTPFault': `downstream_nodes filter_metadata response_rate_limit
      response_rate_limit_percent_runtime upstream_cluster`,
    'filters.http.ratelimit.RateLimitPerRoute': 'override_option',
    'type.matcher.StringMatcher': 'custom',
    'type.matcher.ValueMatcher': 'double_match null_match',
  },
};

const words = (text) => text.split(/\s+/).filter(Boolean);

function namesOf([type, fields]) {
  return fields === '' ? [type] : words(fields).map((field) => `${type}.${field}`);
}

const GROUPS = [WITHOUT_EFFECT, PASSED_OVER, ELSEWHERE, REFUSED].flatMap(Object.values);
const LISTED = new Set(GROUPS.flatMap(Object.entries).flatMap(namesOf));

export const isListed = (name) => LISTED.has(name);
