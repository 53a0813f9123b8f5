// What the spans of a gRPC call add, by OpenTelemetry's RPC conventions.
import { SpanStatusCode, type Span } from '@opentelemetry/api';
import type { Failure } from '../../http/failure.js';

/** UNKNOWN, DEADLINE_EXCEEDED, UNIMPLEMENTED, INTERNAL, UNAVAILABLE and DATA_LOSS. The rest are the caller's fault. */
const SERVER_FAULTS = [2, 4, 12, 13, 14, 15];

export function describeCall(span: Span, path: string): void {
  span.setAttribute('rpc.system', 'grpc');
  const [, service, method] = /^\/([\w.]{1,512})\/(\w{1,256})$/.exec(path) ?? [];
  if (service === undefined) return;
  span.updateName(`${service}/${method}`);
  span.setAttribute('rpc.service', service);
  span.setAttribute('rpc.method', method);
}

export function describeCallStatus(
  span: Span,
  side: 'client' | 'server',
  status: number,
  failure: Failure | null,
): void {
  span.setAttribute('rpc.grpc.status_code', status);
  if (failure !== null) span.setAttribute('pillion.failure', failure.kind);
  if (side === 'client' ? status === 0 : !SERVER_FAULTS.includes(status)) return;
  span.setAttribute('error.type', failure?.kind ?? String(status));
  span.setStatus({ code: SpanStatusCode.ERROR, message: failure?.detail });
}
