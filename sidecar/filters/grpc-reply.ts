// Puts an HTTP status and a text into the fields that a gRPC client reads.
import type { Headers } from '../http/headers.js';
import { GrpcStatus } from '../stream/grpc.js';

/** As gRPC's specification has a client read a response that has no code. */
const BY_HTTP_STATUS: Record<number, GrpcStatus | undefined> = {
  400: GrpcStatus.Internal,
  401: GrpcStatus.Unauthenticated,
  403: GrpcStatus.PermissionDenied,
  404: GrpcStatus.Unimplemented,
  429: GrpcStatus.Unavailable,
  502: GrpcStatus.Unavailable,
  503: GrpcStatus.Unavailable,
  504: GrpcStatus.Unavailable,
};

/** A longer text is cut, so that the client does not refuse the head. */
export const MAX_MESSAGE_BYTES = 2048;

export function inferredStatus(httpStatus: number): GrpcStatus {
  return BY_HTTP_STATUS[httpStatus] ?? GrpcStatus.Unknown;
}

function escapeByte(byte: string): string {
  return `%${byte.charCodeAt(0).toString(16).toUpperCase().padStart(2, '0')}`;
}

/** A code that the fields have already is kept. */
export function describeInFields(headers: Headers, status: number, text: Buffer): void {
  if (!headers.has('grpc-status')) headers.add('grpc-status', String(inferredStatus(status)));
  const message = text.toString('latin1', 0, MAX_MESSAGE_BYTES).replace(/[^ -$&-~]/g, escapeByte);
  if (message !== '') headers.set('grpc-message', message);
}
