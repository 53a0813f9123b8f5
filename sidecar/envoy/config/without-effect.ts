// The fields of Envoy's messages that are accepted with a notice where nothing reads them, each with the reason.
import { isMapping } from '../../model/json.js';

const FIELDS_BY_REASON: Record<string, string> = {
  'It names or adds statistics': `stat_prefix alt_stat_name virtual_clusters track_cluster_stats track_remaining
    track_timeout_budgets track_per_rule_stats dynamic_stats stats_matcher observability_name
    enable_dispatcher_stats stats_server_version_override disable_downstream_cluster_stats record_route_resolution_stats`,
  'It adds to logs or traces': `event_log_path always_log_health_check_failures access_log_options
    audit_logging_options start_child_span trace_sampled upstream_log upstream_log_options access_log_flush_interval
    flush_access_log_on_new_request flush_access_log_on_connected event_logger always_log_health_check_success
    perf_tracing_file_path`,
  'It has one possible value':
    'resource_api_version transport_api_version google_re2 default_regex_engine',
  'Whatever would read it is refused':
    'metadata enable_ja3_fingerprinting enable_ja4_fingerprinting',
  "It chooses among Envoy's own implementations of one thing":
    'use_balsa_parser use_oghttp2_codec enable_worker_cpu_affinity',
  'It sizes a buffer, and back-pressure does the rest': `per_connection_buffer_limit_bytes
    initial_connection_window_size hpack_table_size`,
  'It tunes how connections are accepted, or opened ahead of need': `connection_balance_config enable_reuse_port
    reuse_port tcp_fast_open_queue_length max_connections_to_accept_per_socket_event preconnect_policy`,
  'It is an exception from the limit on connections, which only a static listener can have':
    'bypass_overload_manager ignore_global_conn_limit',
  'It spreads or batches work in time': `interval_jitter interval_jitter_percent
    drain_timeout_jitter update_merge_window cleanup_interval`,
  'It bounds the configuration, and no request': 'max_direct_response_body_size_bytes',
  'It says how long a closing connection lingers': 'delayed_close_timeout drain_timeout drain_type',
  'It says when a change is noticed, and not what follows from it': `no_traffic_interval
    no_traffic_healthy_interval
    reuse_connection watched_directory initial_fetch_timeout wait_for_warm_on_init`,
  'It names a key that no layer of the runtime sets': `runtime_key abort_percent_runtime abort_http_status_runtime
    abort_grpc_status_runtime delay_percent_runtime delay_duration_runtime max_active_faults_runtime`,
  'It has an effect, and docs/envoy.md says what holds in its place':
    'host_selection_retry_max_attempts',
};

export const WITHOUT_EFFECT = new Set(Object.values(FIELDS_BY_REASON).join(' ').split(/\s+/));

export function isWithoutEffect(key: string, value: unknown): boolean {
  if (key !== 'metadata') return WITHOUT_EFFECT.has(key);
  // Conditions and actions have fields of this name too. Only the message Metadata merely describes its owner.
  return isMapping(value) && Object.keys(value).every((one) => one.endsWith('filter_metadata'));
}
