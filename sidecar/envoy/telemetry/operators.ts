// Envoy's format operators, by name.
import { hostname } from 'node:os';
import { loadPart } from '../../base/load.js';
import type { Headers } from '../../http/headers.js';
import type { HttpVersion } from '../../http/message.js';
import { labelOf, NO_LABELS } from '../../model/labels.js';
import { toByteString } from '../../net/latin1.js';
import { Slot } from '../../rules/slot.js';
import type { Exchange } from '../../stream/exchange.js';
import { peerNamed } from '../istio/exchange/peers.js';
import { connectionId } from './connection-id.js';
import { CONNECTION_OPERATORS } from './connection-operators.js';
import { inferredStatus } from '../../filters/grpc-reply.js';
import { metadataAt } from '../../filters/metadata.js';
import { METERED_OPERATORS } from './metered-operators.js';
import { compileTime, plain, type Operator, type Operators, type Read } from './operator.js';
import type { Value } from './operator.js';
import {
  LONG_FLAGS,
  responseDetails,
  responseFlags,
  terminationDetails,
  transportFailure,
  withoutBlanks,
} from './outcome.js';
import { STAT_NAME_LABEL } from './stat-name.js';

type ReadText = (stream: Exchange) => string | undefined;

/** The trace of a request, whether it is sampled or not. */
export const TRACE_ID = new Slot<string>();

/** The body of a response of the proxy's own, before a format has been applied to it. */
export const LOCAL_REPLY_BODY = new Slot<string>();

export const PROTOCOLS: Record<HttpVersion, string> = {
  '1.0': 'HTTP/1.0',
  '1.1': 'HTTP/1.1',
  '2.0': 'HTTP/2',
  '3.0': 'HTTP/3',
};

export const GRPC_STATUSES =
  `OK CANCELLED UNKNOWN INVALID_ARGUMENT DEADLINE_EXCEEDED NOT_FOUND ALREADY_EXISTS PERMISSION_DENIED
  RESOURCE_EXHAUSTED FAILED_PRECONDITION ABORTED OUT_OF_RANGE UNIMPLEMENTED INTERNAL UNAVAILABLE DATA_LOSS
  UNAUTHENTICATED`.split(/\s+/);

const PSEUDO_HEADERS: Record<string, ReadText | undefined> = {
  ':method': ({ request }) => request?.method,
  ':path': ({ request }) => request?.target.slice(request.pathStart) || undefined,
  ':authority': ({ request }) => request?.headers.get('host'),
  ':scheme': ({ request }) => request?.scheme || request?.headers.get('x-forwarded-proto'),
};

function requestHeader(name: string): ReadText {
  if (name.startsWith(':')) return PSEUDO_HEADERS[name] ?? (() => undefined);
  return ({ request }) => request?.headers.get(name);
}

function serviceTime({ attempt, request, ownResponse }: Exchange): string | undefined {
  if (request === null || ownResponse || attempt === null || attempt.respondedAt < 0)
    return undefined;
  return String(Math.floor(attempt.respondedAt - attempt.startedAt));
}

function responseHeader(name: string): ReadText {
  if (name === ':status') return ({ response }) => response?.status.toString();
  // Every default format has this field, whether or not the proxy is told to send it.
  if (name === 'x-envoy-upstream-service-time') return serviceTime;
  return ({ response }) => response?.headers.get(name);
}

/** For "A?B", which reads B where there is no A. */
function firstOf(readerOf: (name: string) => ReadText): (names: string) => ReadText {
  return (names) => {
    if (names === '') throw new Error('needs the name of a field');
    const [first, second] = names.toLowerCase().split('?').map(readerOf);
    return second === undefined ? first : (stream) => first(stream) ?? second(stream);
  };
}

const request = firstOf(requestHeader);
const response = firstOf(responseHeader);
const trailer = firstOf((name) => (stream) => stream.responseTrailers?.get(name));

function withoutQuery(read: ReadText): Read {
  return (stream) => read(stream)?.split('?', 1)[0];
}

const path: Operator = (argument) => {
  const [query, source] = argument.split(':');
  const names = { PATH: ':path', ORIG: 'x-envoy-original-path' }[source];
  const read = request(names ?? 'x-envoy-original-path?:path');
  return query === 'NQ' ? withoutQuery(read) : read;
};

function unescaped(text: string): string {
  const decode = (_: string, digits: string): string => String.fromCharCode(parseInt(digits, 16));
  return text.replace(/%([\dA-F]{2})/gi, decode);
}

const queryParameter: Operator = (name) => {
  return (stream) => {
    const pairs = stream.request?.query?.split('&');
    const value = pairs?.find((pair) => pair.split('=', 1)[0] === name)?.slice(name.length + 1);
    return value && unescaped(value);
  };
};

function sizeOf(headers: Headers | null | undefined): number {
  return headers?.fields.reduce((size, text) => size + text.length, 0) ?? 0;
}

function requestHeadSize(stream: Exchange): number {
  const head = stream.request;
  if (head === null) return 0;
  const values = ['method', 'path', 'scheme'].map((name) => requestHeader(`:${name}`)(stream));
  const names = ':method:path:scheme:authority'.length - 'host'.length;
  return sizeOf(head.headers) + names + values.join('').length;
}

function time(moment: (stream: Exchange) => number, local: boolean): Operator {
  return (format) => {
    const write = compileTime(format, local);
    return (stream) => write(stream.clock.epoch + moment(stream));
  };
}

/** Whole milliseconds. The clock's times are -1 until they happen. */
function elapsed(from = -1, to = -1): number | undefined {
  return from < 0 || to < 0 ? undefined : Math.floor(to - from);
}

function camelCase(status: string): string {
  if (status === 'OK') return status;
  if (status === 'CANCELLED') return 'Canceled';
  return status.toLowerCase().replace(/(?:^|_)(.)/g, (_, letter) => letter.toUpperCase());
}

const GRPC_TYPE = /^application\/grpc($|\+)/;

const grpcStatus: Operator = (style) => {
  const names = style === 'SNAKE_STRING' ? GRPC_STATUSES : GRPC_STATUSES.map(camelCase);
  return ({ grpcStatus: given, request, response }) => {
    const isCall = GRPC_TYPE.test(request?.headers.get('content-type') ?? '');
    const code = given < 0 && isCall && response !== null ? inferredStatus(response.status) : given;
    if (code < 0) return undefined;
    return style === 'NUMBER' ? code : (names[code] ?? code);
  };
};

/** Our names have some characters percent-encoded. */
function envoyName(name: string | undefined): string | undefined {
  if (name === undefined || /^[!-$&-~]+$/.test(name)) return name;
  return unescaped(toByteString(name)) || undefined;
}

export function clusterName({ cluster }: Exchange): string | undefined {
  return envoyName(cluster?.name);
}

export function observedClusterName(stream: Exchange): string | undefined {
  const name = labelOf(stream.cluster?.settings.labels ?? NO_LABELS, STAT_NAME_LABEL);
  return name === undefined ? clusterName(stream) : toByteString(name);
}

/** For what was not read from the wire, and so is Unicode. */
function asValue(value: unknown): Value {
  return typeof value === 'string' ? toByteString(value) : ((value ?? undefined) as Value);
}

const dynamicMetadata: Operator = (argument) => {
  const keys = argument.split(':');
  return (stream) => asValue(metadataAt(stream, keys));
};

const metadata: Operator = (argument) => {
  if (!argument.startsWith('DYNAMIC:')) throw new Error('is supported only for DYNAMIC');
  return dynamicMetadata(argument.slice('DYNAMIC:'.length));
};

const filterState: Operator = (argument) => {
  const [key, , field] = argument.split(':');
  return (stream) => {
    const peer = peerNamed(stream, key);
    if (peer === null) return undefined;
    const known = Object.entries(peer).filter(([, value]) => typeof value === 'string' && value);
    if (field === undefined) return Object.fromEntries(known);
    return asValue(known.find(([name]) => name === field)?.[1]);
  };
};

function expression(keepsType: boolean): Operator {
  return (text) => {
    const { compileCel, printCel } = loadPart(() => import('./cel.js'));
    const evaluate = compileCel(text);
    return (stream) => {
      const value = evaluate(stream);
      if (value === undefined) return undefined;
      if (keepsType && typeof value === 'boolean') return value;
      if (keepsType && ['number', 'bigint'].includes(typeof value)) return Number(value);
      return asValue(printCel(value));
    };
  };
}

/** Envoy counts the attempt for which it has found no server. */
function attemptCount({ attempt, failure }: Exchange): number {
  return attempt?.number ?? Number(failure?.kind === 'no_server');
}

function longFlags(stream: Exchange): string {
  return responseFlags(stream).replace(/\w+/g, (flag) => LONG_FLAGS[flag] ?? flag);
}

function token(read: ReadText): Read {
  return (stream) => {
    const text = read(stream);
    return text && withoutBlanks(text);
  };
}

export const OPERATORS: Operators = {
  ...CONNECTION_OPERATORS,
  ...METERED_OPERATORS,
  REQ: request,
  REQUEST_HEADER: request,
  RESP: response,
  RESPONSE_HEADER: response,
  TRAILER: trailer,
  RESPONSE_TRAILER: trailer,
  REQ_WITHOUT_QUERY: (names) => withoutQuery(request(names)),
  PATH: path,
  QUERY_PARAM: queryParameter,
  PROTOCOL: plain((stream) => (stream.request ? PROTOCOLS[stream.request.version] : undefined)),
  UPSTREAM_PROTOCOL: plain(({ response: head, ownResponse }) =>
    head === null || ownResponse ? undefined : PROTOCOLS[head.version],
  ),
  START_TIME: time(({ startedAt }) => startedAt, false),
  START_TIME_LOCAL: time(({ startedAt }) => startedAt, true),
  EMIT_TIME: time(({ clock }) => clock.now, false),
  EMIT_TIME_LOCAL: time(({ clock }) => clock.now, true),
  DURATION: plain(({ startedAt, clock }) => elapsed(startedAt, clock.now)),
  RESPONSE_DURATION: plain(({ startedAt, attempt }) => elapsed(startedAt, attempt?.respondedAt)),
  RESPONSE_TX_DURATION: plain(({ attempt, clock }) => elapsed(attempt?.respondedAt, clock.now)),
  UPSTREAM_CONNECTION_POOL_READY_DURATION: plain(({ attempt }) =>
    elapsed(attempt?.startedAt, attempt?.connectedAt),
  ),
  BYTES_RECEIVED: plain(({ payloadReceived }) => payloadReceived),
  BYTES_SENT: plain(({ payloadSent }) => payloadSent),
  DOWNSTREAM_WIRE_BYTES_RECEIVED: plain(({ bytesReceived }) => bytesReceived),
  DOWNSTREAM_WIRE_BYTES_SENT: plain(({ bytesSent }) => bytesSent),
  REQUEST_HEADERS_BYTES: plain(requestHeadSize),
  RESPONSE_HEADERS_BYTES: plain(({ response: head }) =>
    head === null ? 0 : sizeOf(head.headers) + ':status200'.length,
  ),
  RESPONSE_TRAILERS_BYTES: plain(({ responseTrailers }) => sizeOf(responseTrailers)),
  RESPONSE_CODE: plain((stream) => stream.response?.status ?? 0),
  LOCAL_REPLY_BODY: plain(({ ruleState }) => ruleState?.get(LOCAL_REPLY_BODY) ?? ''),
  RESPONSE_FLAGS: plain(responseFlags),
  RESPONSE_FLAGS_LONG: plain(longFlags),
  RESPONSE_CODE_DETAILS: (style) =>
    style === 'ALLOW_WHITESPACES' ? responseDetails : token(responseDetails),
  CONNECTION_TERMINATION_DETAILS: plain(token(terminationDetails)),
  UPSTREAM_TRANSPORT_FAILURE_REASON: plain(token(transportFailure)),
  DOWNSTREAM_TRANSPORT_FAILURE_REASON: plain(
    token(({ session }) => session.handshakeFault?.reason ?? undefined),
  ),
  GRPC_STATUS: grpcStatus,
  GRPC_STATUS_NUMBER: () => grpcStatus('NUMBER'),
  ROUTE_NAME: plain(({ route }) => envoyName(route?.name)),
  UPSTREAM_CLUSTER: plain(observedClusterName),
  UPSTREAM_CLUSTER_RAW: plain(clusterName),
  UPSTREAM_REQUEST_ATTEMPT_COUNT: plain(attemptCount),
  CONNECTION_ID: plain(connectionId),
  STREAM_ID: () => request('x-request-id'),
  TRACE_ID: plain(({ ruleState }) => ruleState?.get(TRACE_ID)),
  HOSTNAME() {
    const name = hostname();
    return () => name;
  },
  ACCESS_LOG_TYPE: plain(({ mode }) => (mode === 'http' ? 'DownstreamEnd' : 'TcpConnectionEnd')),
  DYNAMIC_METADATA: dynamicMetadata,
  METADATA: metadata,
  FILTER_STATE: filterState,
  CEL: expression(false),
  TYPED_CEL: expression(true),
};
