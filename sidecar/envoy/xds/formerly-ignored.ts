// Lets a snapshot of the first release open whole, though that release took some fields without reading them.
import { EnvoyError } from '../config/blame.js';
import { remove, valueAt } from '../config/mending.js';

const FORMERLY_IGNORED = new Set<unknown>(
  `access_log allow_connect always_set_request_id_in_response codec_client_type decorator default_host_for_http_10
  dns_failure_refresh_rate dns_refresh_rate enable_x_ratelimit_headers failure_percentage_minimum_hosts filter_disabled
  healthy_edge_interval initial_jitter internal_address_config locality maglev_lb_config max_retries
  per_request_buffer_limit_bytes payload_in_metadata request_id_extension request_mirror_policies
  response_headers_to_add retry_policy ring_hash_lb_config server_header_transformation server_name
  set_current_client_cert_details shadow_matcher shadow_rules tracing unhealthy_edge_interval`.split(
    /\s+/,
  ),
);

/** Takes the field that the error is in out of its resource, and gives its name. Undefined if it is none of those. */
export function dropFormerlyIgnored(error: unknown): string | undefined {
  if (!(error instanceof EnvoyError) || error.held === undefined) return undefined;
  const at = error.field.findLastIndex((step) => FORMERLY_IGNORED.has(step));
  const path = error.field.slice(0, at + 1);
  if (at < 0 || valueAt(error.held.message, path) === undefined) return undefined;
  remove(error.held.message, path);
  return String(path.at(-1));
}
