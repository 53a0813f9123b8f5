// Settings that name, describe or tune. A request must fare the same with them, whatever they are.
import { typed } from '#support/envoy.js';
import { BOTH, listenerOf, toApp } from '../http-draws.js';

export const weight = 0.3;

const METADATA = { filter_metadata: { team: { owner: 'a', tier: 1 } } };

function http2Options(random) {
  return random.fields({
    connection_keepalive: {
      interval: '30s',
      timeout: '5s',
      ...random.fields({ interval_jitter: { value: 10 }, connection_idle_interval: '60s' }),
    },
    override_stream_error_on_invalid_http_message: BOTH,
    hpack_table_size: [0, 8192],
    initial_connection_window_size: 65_535,
  });
}

function managerFields(random) {
  const ids = random.fields({ pack_trace_reason: BOTH, use_request_id_for_trace_sampling: BOTH });
  return random.fields(
    {
      http2_protocol_options: () => http2Options(random),
      stream_error_on_invalid_http_message: BOTH,
      delayed_close_timeout: ['0s', '2s'],
      request_id_extension: { typed_config: typed('request_id.uuid.v3.UuidRequestIdConfig', ids) },
      set_current_client_cert_details: () =>
        random.fields({ subject: true, cert: true, chain: true, dns: true, uri: true }),
    },
    0.4,
  );
}

export function make(random, world) {
  const app = world.cluster('app', random.fields({ alt_stat_name: 'other', metadata: METADATA }));
  const weighted_clusters = {
    clusters: [{ name: app.name, weight: 5 }],
    ...random.fields({ runtime_key_prefix: 'not.set', total_weight: [5, 100] }),
  };
  const described = random.fields({
    decorator: () => ({ operation: 'shop', ...random.fields({ propagate: BOTH }) }),
    metadata: METADATA,
    stat_prefix: 'route',
  });
  const listener = listenerOf(
    [toApp(world, { cluster: undefined, weighted_clusters }, described)],
    {
      config: random.fields({ max_direct_response_body_size_bytes: 1, metadata: METADATA }),
      ...managerFields(random),
    },
  );
  listener.filter_chains[0].name = random.maybe('chain');
  const tuning = random.fields({
    traffic_direction: ['INBOUND', 'OUTBOUND'],
    tcp_backlog_size: [1, 4096],
    per_connection_buffer_limit_bytes: [1024, 1 << 20],
  });
  return {
    listener: { ...listener, ...tuning },
    clusters: [app],
    requests: random.list(3, 3, () => ({
      http2: random.chance(),
      headers: random.fields({ 'x-envoy-decorator-operation': 'given' }),
      ...random.pick([{}, { method: 'POST', body: 'a'.repeat(70_000) }]),
    })),
  };
}
