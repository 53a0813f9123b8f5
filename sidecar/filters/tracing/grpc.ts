// What the spans of a gRPC call add, by OpenTelemetry's RPC conventions.
import type { Failure } from '../../http/failure.js';
import type { Span } from '../../telemetry/traces/recent.js';
import { markError, textOf } from './span.js';

const STATUS_NAMES =
  `OK CANCELLED UNKNOWN INVALID_ARGUMENT DEADLINE_EXCEEDED NOT_FOUND ALREADY_EXISTS
  PERMISSION_DENIED RESOURCE_EXHAUSTED FAILED_PRECONDITION ABORTED OUT_OF_RANGE UNIMPLEMENTED INTERNAL
  UNAVAILABLE DATA_LOSS UNAUTHENTICATED`.split(/\s+/);

/** UNKNOWN, DEADLINE_EXCEEDED, UNIMPLEMENTED, INTERNAL, UNAVAILABLE and DATA_LOSS. The rest are the caller's fault. */
const SERVER_FAULTS = [2, 4, 12, 13, 14, 15];
const UNIMPLEMENTED = 12;

export function isServerFault(status: number): boolean {
  return SERVER_FAULTS.includes(status);
}

/** A method that does not exist names no span, or any client could make up names without end. */
export function describeCall(span: Span, path: string, status: number): void {
  const known = status !== UNIMPLEMENTED && /^\/[\w.]{1,512}\/\w{1,256}$/.test(path);
  const method = textOf(path.slice(1));
  span.name = known ? method : 'grpc';
  span.attributes['rpc.system.name'] = 'grpc';
  span.attributes['rpc.method'] = known ? method : '_OTHER';
  if (!known) span.attributes['rpc.method_original'] = method;
}

export function describeCallStatus(span: Span, status: number, failure: Failure | null): void {
  const name = STATUS_NAMES[status] ?? 'UNKNOWN';
  span.attributes['rpc.status_code'] = name;
  if (span.kind === 'client' ? status !== 0 : isServerFault(status))
    markError(span, failure?.kind ?? name, failure?.detail);
}
