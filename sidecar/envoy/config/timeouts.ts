// The timeouts of Envoy's connection manager and routes.
import type * as spec from '../../model/generated/types.js';
import type { Part } from './part.js';

export const MAX_TIMEOUT = 2 ** 31 - 1;
const USUAL_TIMEOUT = 15_000;
const USUAL_STREAM_IDLE = 300_000;
const USUAL_CONNECTION_IDLE = 3_600_000;
const USUAL_DRAIN = 5000;

/** In whole milliseconds, as Envoy counts. One of more than 24 days, which is how people write "never", becomes none. */
export function timeoutOf(owner: Part | undefined, key: string): number | undefined {
  const timeout = owner?.number(key);
  if (timeout === undefined) return undefined;
  return timeout > MAX_TIMEOUT ? 0 : Math.floor(timeout);
}

/** What the manager says for all its routes. */
export function usualTimeoutsOf(manager: Part): spec.RouteTimeouts {
  return {
    streamIdle: timeoutOf(manager, 'stream_idle_timeout') ?? USUAL_STREAM_IDLE,
    stream: timeoutOf(manager.part('common_http_protocol_options'), 'max_stream_duration'),
    request: timeoutOf(manager, 'request_timeout') || undefined,
  };
}

/** Three limits run while a head is awaited, and the shortest counts. */
export function headLimitOf(manager: Part): [timeout: number, which: spec.HeadLimit | undefined] {
  const { streamIdle, request } = usualTimeoutsOf(manager);
  const limits: [number, spec.HeadLimit | undefined][] = [
    [streamIdle ?? 0, undefined],
    [request ?? 0, 'request'],
    [timeoutOf(manager, 'request_headers_timeout') ?? 0, 'head'],
  ];
  const given = limits.filter(([timeout]) => timeout > 0);
  return given.sort(([a], [b]) => a - b)[0] ?? [0, undefined];
}

/** The age from which a client's connection closes after its next response. */
export function connectionAgeOf(manager: Part): number | undefined {
  const common = manager.part('common_http_protocol_options');
  const age = common?.number('max_connection_duration');
  return age === undefined || age > MAX_TIMEOUT ? undefined : Math.max(1, Math.floor(age));
}

export function listenerTimeoutsOf(manager: Part): spec.ListenerTimeouts {
  const common = manager.part('common_http_protocol_options');
  const age = connectionAgeOf(manager);
  return {
    client: usualTimeoutsOf(manager).streamIdle,
    keepAlive: timeoutOf(common, 'idle_timeout') ?? USUAL_CONNECTION_IDLE,
    request: headLimitOf(manager)[0],
    lifetime: age && Math.min(age + (manager.number('drain_timeout') ?? USUAL_DRAIN), MAX_TIMEOUT),
  };
}

/** `usual` has what the connection manager says. */
export function routeTimeoutsOf(action: Part, usual: spec.RouteTimeouts): spec.RouteTimeouts {
  const longest = action.part('max_stream_duration');
  const response = timeoutOf(action, 'timeout') ?? USUAL_TIMEOUT;
  const grpcResponse = timeoutOf(action, 'max_grpc_timeout');
  const grpcResponseOffset = timeoutOf(action, 'grpc_timeout_offset');
  const streamIdle = timeoutOf(action, 'idle_timeout') ?? usual.streamIdle;
  const timeouts: spec.RouteTimeouts = {
    stream: (timeoutOf(longest, 'max_stream_duration') ?? usual.stream) || undefined,
    request: usual.request,
    idle: 0,
    streamIdle: streamIdle || usual.streamIdle ? streamIdle : undefined,
    ignoreGrpcTimeout: true,
  };
  // In Envoy, a route that has `max_stream_duration`, even an empty one, has none of the older timeouts.
  if (longest === undefined) {
    timeouts.response = response || undefined;
    timeouts.grpcResponse = grpcResponse;
    timeouts.grpcResponseOffset = grpcResponseOffset;
  } else {
    timeouts.grpcStream = timeoutOf(longest, 'grpc_timeout_header_max');
    timeouts.grpcStreamOffset = timeoutOf(longest, 'grpc_timeout_header_offset');
    timeouts.announceStream = true;
  }
  return timeouts;
}
