// What the proxy knows of gRPC: deadlines, statuses, and how to report a failure to a gRPC client.
import type { Failure } from '../http/failure.js';
import { ErrorCode } from '../http/h2/frames.js';
import { ServerReset } from '../http/h2/reset.js';
import { Headers } from '../http/headers.js';
import type { RequestHead, ResponseHead } from '../http/message.js';

export enum GrpcStatus {
  Ok = 0,
  Cancelled = 1,
  Unknown = 2,
  DeadlineExceeded = 4,
  PermissionDenied = 7,
  ResourceExhausted = 8,
  Unimplemented = 12,
  Internal = 13,
  Unavailable = 14,
  Unauthenticated = 16,
}

/** As gRPC's own clients read HTTP statuses, but for a timeout and a limit, which have codes of their own. */
const BY_HTTP_STATUS: Record<number, GrpcStatus | undefined> = {
  400: GrpcStatus.Internal,
  401: GrpcStatus.Unauthenticated,
  403: GrpcStatus.PermissionDenied,
  404: GrpcStatus.Unimplemented,
  408: GrpcStatus.DeadlineExceeded,
  413: GrpcStatus.ResourceExhausted,
  429: GrpcStatus.ResourceExhausted,
  431: GrpcStatus.ResourceExhausted,
  500: GrpcStatus.Internal,
  502: GrpcStatus.Unavailable,
  503: GrpcStatus.Unavailable,
  504: GrpcStatus.DeadlineExceeded,
};

/** As a client would have read the server's reset. Any other code is an internal error. */
const BY_RESET_CODE: Record<number, GrpcStatus | undefined> = {
  [ErrorCode.REFUSED_STREAM]: GrpcStatus.Unavailable,
  [ErrorCode.CANCEL]: GrpcStatus.Cancelled,
  [ErrorCode.ENHANCE_YOUR_CALM]: GrpcStatus.ResourceExhausted,
  [ErrorCode.INADEQUATE_SECURITY]: GrpcStatus.PermissionDenied,
};

const UNITS: Record<string, number> = { H: 3_600_000, M: 60_000, S: 1000, m: 1, u: 1e-3, n: 1e-6 };
const MAX_DIGITS = 99_999_999;

export function isGrpc({ method, headers }: RequestHead): boolean {
  if (method !== 'POST') return false;
  const type = headers.get('content-type');
  return type !== undefined && (type === 'application/grpc' || /^application\/grpc[+;]/.test(type));
}

/** In milliseconds; Infinity if there is none that can be read. */
export function readTimeout({ headers }: RequestHead): number {
  const text = headers.get('grpc-timeout');
  return text !== undefined && /^\d{1,8}[HMSmun]$/.test(text)
    ? parseInt(text, 10) * UNITS[text[text.length - 1]]
    : Infinity;
}

export function writeTimeout({ headers }: RequestHead, left: number): void {
  if (left <= MAX_DIGITS) headers.set('grpc-timeout', `${Math.floor(left)}m`);
}

/** -1 if the fields have none. */
export function readStatus(fields: Headers | null): number {
  const text = fields?.get('grpc-status');
  if (text === undefined) return -1;
  return text === '0'
    ? GrpcStatus.Ok
    : /^(\d|1[0-6])$/.test(text)
      ? Number(text)
      : GrpcStatus.Unknown;
}

export function statusFor(httpStatus: number): GrpcStatus {
  return BY_HTTP_STATUS[httpStatus] ?? GrpcStatus.Unknown;
}

export function failureTrailers(httpStatus: number, failure: Failure | null): Headers {
  const status =
    failure instanceof ServerReset
      ? (BY_RESET_CODE[failure.code] ?? GrpcStatus.Internal)
      : statusFor(httpStatus);
  return new Headers([
    'grpc-status',
    String(status),
    'grpc-message',
    `proxy: ${failure?.kind ?? `HTTP ${httpStatus}`}`,
  ]);
}

/** Makes an error response of the proxy's own into a reply that is only trailers. */
export function toTrailersOnly(head: ResponseHead, failure: Failure | null): void {
  const { headers } = head;
  if (!headers.has('grpc-status'))
    headers.fields.push(...failureTrailers(head.status, failure).fields);
  headers.set('content-type', 'application/grpc');
  headers.remove('content-length');
  Object.assign(head, { status: 200, reason: 'OK', bodyLength: 0 });
}
