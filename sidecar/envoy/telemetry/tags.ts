// The tags that Envoy gives a request's span, by which dashboards and searches find it.
import { textOf } from '../../filters/tracing/span.js';
import type { RequestHead } from '../../http/message.js';
import type { Stream } from '../../stream/stream.js';
import type { Span } from '../../telemetry/traces/recent.js';
import { clusterName, observedClusterName, PROTOCOLS } from './operators.js';
import { responseFlags } from './outcome.js';

type Tags = Record<string, string | number | undefined>;

function grpcTags({ grpcStatus, responseTrailers, response }: Stream, request: RequestHead): Tags {
  const { headers } = request;
  return {
    'grpc.path': request.path,
    'grpc.authority': request.authority,
    'grpc.content_type': headers.get('content-type'),
    'grpc.timeout': headers.get('grpc-timeout'),
    'grpc.status_code': grpcStatus < 0 ? undefined : grpcStatus,
    'grpc.message': (responseTrailers ?? response?.headers)?.get('grpc-message'),
  };
}

export function addEnvoyTags(span: Span, stream: Stream, maxPathLength: number): void {
  const request = stream.request as RequestHead;
  const { headers } = request;
  const status = stream.response?.status ?? 0;
  const path = headers.get('x-envoy-original-path') ?? request.target.slice(request.pathStart);
  const scheme = headers.get('x-forwarded-proto') ?? 'http';
  const cluster = clusterName(stream);
  const failed = status === 0 || status >= 500 || span.status === 'error';
  const tags: Tags = {
    component: 'proxy',
    'guid:x-request-id': headers.get('x-request-id'),
    'guid:x-client-trace-id': headers.get('x-client-trace-id'),
    'http.url': `${scheme}://${request.authority}${path.slice(0, maxPathLength)}`,
    'http.method': request.method,
    'http.protocol': PROTOCOLS[request.version],
    'http.status_code': status,
    'peer.address': stream.session.socket.remote.host,
    downstream_cluster: headers.get('x-envoy-downstream-service-cluster') ?? '-',
    user_agent: headers.get('user-agent') ?? '-',
    request_size: stream.payloadReceived,
    response_size: stream.payloadSent,
    response_flags: responseFlags(stream),
    upstream_cluster: cluster,
    'upstream_cluster.name': observedClusterName(stream),
    error: failed ? 'true' : undefined,
    ...(stream.grpc ? grpcTags(stream, request) : {}),
  };
  for (const [name, value] of Object.entries(tags))
    if (value !== undefined) span.attributes[name] = textOf(String(value));
  if (failed || (span.kind === 'client' && status >= 400)) span.status = 'error';
}
