// Envoy's statuses and texts for the responses that a proxy gives by itself. Clients and alerts match on them.
import type { Failure } from '../../http/failure.js';
import { ErrorCode } from '../../http/h2/frames.js';
import { ServerReset } from '../../http/h2/reset.js';
import { ownHead, reasonFor, type ResponseHead } from '../../http/message.js';
import type { HeadLimit } from '../../model/generated/types.js';
import { PASSED } from '../../stream/deadlines.js';
import { DROPPED } from '../../stream/dispatch.js';
import type { Exchange } from '../../stream/exchange.js';
import { NO_PAYLOAD } from '../../stream/flow.js';
import { GrpcStatus } from '../../stream/grpc.js';
import type { ReplyStyle } from '../../stream/replies.js';
import type { Transfer } from '../../stream/transfer.js';
import { describeInFields } from '../grpc-reply.js';
import { ANSWERED_PREFLIGHT } from '../preflight.js';
import { BareRefusal } from './bare-refusal.js';
import { BadOrder, QUIET_TIMEOUT } from './orders.js';

const FAULT_TEXT = 'fault filter abort';

/** Why an attempt got no response; undefined if that is not the failure. */
function resetReason(failure: Failure): string | undefined {
  if (failure instanceof ServerReset)
    return failure.code === ErrorCode.REFUSED_STREAM
      ? 'remote refused stream reset'
      : 'remote reset';
  switch (failure.kind) {
    case 'connect_failed':
    case 'tls_failed':
      return 'remote connection failure';
    case 'connect_timeout':
      return 'connection timeout';
    case 'server_closed':
      return 'connection termination';
    case 'bad_response':
      return 'protocol error';
    case 'queue_full':
    case 'queue_timeout':
      return 'overflow';
    default:
      return undefined;
  }
}

/** The limit was one on the whole stream, and not on its server. */
function ranTooLong({ detail }: Failure): boolean {
  return detail === PASSED.stream || detail === PASSED.call;
}

/** Which of Envoy's limits on time a stream has run into. */
export type Expiry =
  'idle' | 'head' | 'request' | 'stream' | 'response' | 'perTry' | 'perTryIdle' | 'attempt';

const TIMEOUT_TEXTS: Record<Expiry, string> = {
  idle: 'stream timeout',
  head: 'request header timeout',
  request: 'request timeout',
  stream: 'downstream duration timeout',
  response: 'upstream request timeout',
  perTry: 'upstream request timeout',
  perTryIdle: 'upstream request timeout',
  attempt: 'upstream max stream duration reached',
};

function serverExpiry({ route }: Exchange, { detail }: Failure): Expiry {
  if (detail === PASSED.perTry) return 'perTry';
  if (detail === PASSED.attempt) return 'attempt';
  const limitsTries = (route?.retry?.perTryIdleTimeout ?? Infinity) !== Infinity;
  return limitsTries && detail !== PASSED.idle ? 'perTryIdle' : 'idle';
}

/** Undefined for any other failure. */
export function expiryOf(stream: Exchange, failure: Failure): Expiry | undefined {
  const { request, replyStyle } = stream;
  switch (failure.kind) {
    case 'deadline_exceeded':
      return ranTooLong(failure) ? 'stream' : 'response';
    case 'server_timeout':
      return serverExpiry(stream, failure);
    case 'client_timeout':
      if (request === null) return replyStyle?.headLimit ?? 'idle';
      return failure.detail === PASSED.request ? 'request' : 'idle';
    default:
      return undefined;
  }
}

function timeoutStatus(stream: Transfer, failure: Failure, expiry: Expiry): number {
  if (expiry === 'stream' || expiry === 'attempt') return stream.awaitsClient ? 408 : 504;
  const isServers = expiry === 'response' || expiry === 'perTry' || expiry === 'perTryIdle';
  return isServers && stream.ruleState?.get(QUIET_TIMEOUT) ? 204 : failure.status;
}

function timeoutPage(stream: Transfer, failure: Failure, expiry: Expiry): [ResponseHead, Buffer] {
  const status = timeoutStatus(stream, failure, expiry);
  if (status === 204) return [ownHead(status), NO_PAYLOAD.bytes];
  // The rest of a request that has not come in time is not waited for.
  if (status === 408 && stream.request?.version === '1.1') stream.downstream.drain?.();
  return [ownHead(status, ['content-type', 'text/plain']), Buffer.from(TIMEOUT_TEXTS[expiry])];
}

function dropTextOf(cluster: Exchange['cluster']): string {
  return cluster?.settings.balance.dropShare === 1
    ? 'unconditional drop overload'
    : 'drop overload';
}

function textOf({ attempt, cluster }: Exchange, failure: Failure): string {
  if (failure instanceof BareRefusal) return '';
  if (failure instanceof BadOrder)
    return `invalid header '${failure.field}' with value '${failure.value}'`;
  const reason = resetReason(failure);
  if (reason !== undefined) {
    const retried = attempt?.previous?.replayed === false ? 'retried and the latest ' : '';
    return `upstream connect error or disconnect/reset before headers. ${retried}reset reason: ${reason}`;
  }
  switch (failure.kind) {
    case 'no_server':
      return 'no healthy upstream';
    case 'rate_limited':
      return 'local_rate_limited';
    case 'fault_injected':
      return FAULT_TEXT;
    case 'overloaded':
      return failure.detail === DROPPED ? dropTextOf(cluster) : 'envoy overloaded';
    case 'no_route':
    case 'no_cluster':
    case 'denied':
      return '';
    default:
      return reasonFor(failure.status);
  }
}

/** What follows a bad request, or one for a tunnel that has not opened, may not be a request. */
function endsConnection({ request, failure }: Exchange): boolean {
  if (request === null) return false;
  if (request.upgrade !== '' || request.method === 'CONNECT') return true;
  if (failure?.kind === 'unsupported_version') return true;
  return failure?.kind === 'bad_request' && !(failure instanceof BadOrder);
}

export class EnvoyReplies implements ReplyStyle {
  readonly resetsCalls = true;

  constructor(
    private readonly quiet: boolean,
    readonly headLimit: HeadLimit | undefined,
  ) {}

  pageFor(stream: Transfer, failure: Failure): [ResponseHead, Buffer] {
    const expiry = expiryOf(stream, failure);
    if (expiry !== undefined) return timeoutPage(stream, failure, expiry);
    const text = textOf(stream, failure);
    const head = ownHead(failure.kind === 'server_closed' ? 503 : failure.status);
    if (text !== '') head.headers.add('content-type', 'text/plain');
    if (!this.quiet && resetReason(failure) === 'overflow')
      head.headers.add('x-envoy-overloaded', 'true');
    return [head, Buffer.from(text)];
  }

  adapt(stream: Exchange & { grpc: boolean }, head: ResponseHead, body: Buffer): Buffer {
    if (endsConnection(stream)) head.headers.set('connection', 'close');
    if (!stream.grpc || stream.ruleState?.get(ANSWERED_PREFLIGHT)) return body;
    const { failure } = stream;
    const { headers } = head;
    if (failure !== null && ranTooLong(failure))
      headers.set('grpc-status', String(GrpcStatus.DeadlineExceeded));
    const text = failure?.kind === 'fault_injected' ? Buffer.from(FAULT_TEXT) : body;
    // The newline that ends a JSON format is no part of a call's message.
    const isJsonLine = headers.get('content-type') === 'application/json' && text.at(-1) === 0x0a;
    describeInFields(headers, head.status, isJsonLine ? text.subarray(0, -1) : text);
    if (stream.request?.method === 'HEAD') headers.remove('grpc-message');
    headers.set('content-type', 'application/grpc');
    return NO_PAYLOAD.bytes;
  }
}
