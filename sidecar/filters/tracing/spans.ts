// A stream's server span and its attempts' client spans, by OpenTelemetry's HTTP and network conventions.
import type { Failure } from '../../http/failure.js';
import type { RequestHead } from '../../http/message.js';
import { parseAddress } from '../../net/address.js';
import type { TlsInfo } from '../../net/tls/info.js';
import type { ServerAttempt } from '../../stream/attempt.js';
import type { Stream } from '../../stream/stream.js';
import type { Attributes, Span } from '../../telemetry/traces/recent.js';
import { describeCall, describeCallStatus } from './grpc.js';
import { markError, newSpan, textOf } from './span.js';

/** The request as it came, before any rule changed it. */
export interface Arrival {
  readonly spanId: string;
  readonly path: string;
  readonly authority: string;
}

export interface Try {
  readonly attempt: ServerAttempt;
  readonly id: string;
  readonly start: number;
  end: number;
}

const KNOWN_METHODS = new Set(
  'GET HEAD POST PUT DELETE CONNECT OPTIONS TRACE PATCH QUERY'.split(' '),
);
const NONE: Attributes = Object.freeze({});

function describeMethod(span: Span, request: RequestHead | null, method: string): void {
  const known = KNOWN_METHODS.has(method);
  span.name = known ? method : 'HTTP';
  span.attributes['http.request.method'] = known ? method : '_OTHER';
  if (request !== null && !known) span.attributes['http.request.method_original'] = textOf(method);
}

function describeOutcome(
  span: Span,
  status: number,
  grpcStatus: number,
  failure: Failure | null,
): void {
  if (status !== 0) span.attributes['http.response.status_code'] = status;
  if (failure !== null) span.attributes['pillion.failure'] = failure.kind;
  if (grpcStatus >= 0) return describeCallStatus(span, grpcStatus, failure);
  const firstError = span.kind === 'client' ? 400 : 500;
  const refusedClient = status >= 400 && status < firstError;
  if (failure !== null && !refusedClient) markError(span, failure.kind, failure.detail);
  else if (status >= firstError) markError(span, String(status));
}

function describeTls({ version, cipher, resumed, alpn }: TlsInfo): Attributes {
  const attributes: Attributes = {
    'tls.protocol.version': version.replace('TLSv', ''),
    'tls.cipher': cipher,
    'tls.resumed': resumed,
  };
  if (alpn !== '') attributes['tls.next_protocol'] = alpn;
  return attributes;
}

function describeRequest(span: Span, stream: Stream, { path, authority }: Arrival): void {
  const { attributes } = span;
  const { request, route } = stream;
  describeMethod(span, request, stream.originalMethod);
  attributes['url.scheme'] = stream.session.socket.tls === null ? 'http' : 'https';
  if (request === null) return;
  attributes['network.protocol.version'] = request.version;
  // The query is left out, as it often holds secrets.
  attributes['url.path'] = textOf(path);
  const [, host, port] = /^\[?(.*?)]?(?::(\d{1,5}))?$/.exec(textOf(authority)) ?? [];
  if (host) attributes['server.address'] = host;
  if (port) attributes['server.port'] = Number(port);
  const agent = request.headers.get('user-agent');
  if (agent !== undefined) attributes['user_agent.original'] = textOf(agent);
  if (route?.pattern) {
    span.name += ` ${route.pattern}`;
    attributes['http.route'] = route.pattern;
  }
  if (stream.grpc) describeCall(span, path, stream.grpcStatus);
}

function describeSession({ attributes }: Span, stream: Stream): void {
  const { destination } = stream.session;
  attributes['network.transport'] = destination.family === 'unix' ? 'unix' : 'tcp';
  attributes['server.address'] = destination.host;
  if (destination.family !== 'unix') attributes['server.port'] = destination.port;
  attributes['pillion.bytes_received'] = stream.bytesReceived;
  attributes['pillion.bytes_sent'] = stream.bytesSent;
}

export function serverSpan(stream: Stream, arrival: Arrival, parent: string): Span {
  const { listener, source, route, cluster, queued } = stream;
  const { epoch, now } = stream.clock;
  const attributes: Attributes = { 'pillion.listener': listener.name };
  const [start, end] = [epoch + stream.startedAt, epoch + now];
  const span = newSpan('server', '', arrival.spanId, parent, start, end, attributes);
  if (source.family !== 'unix') attributes['client.address'] = source.host;
  if (stream.mode === 'http') {
    describeRequest(span, stream, arrival);
  } else {
    span.name = `TCP ${listener.name}`;
    describeSession(span, stream);
  }
  const { tls } = stream.session.socket;
  if (tls !== null) Object.assign(attributes, describeTls(tls));
  if (route?.name) attributes['pillion.route'] = route.name;
  if (route?.origin) attributes['pillion.route.origin'] = route.origin;
  if (cluster !== null) attributes['pillion.cluster'] = cluster.name;
  if (cluster?.settings.origin) attributes['pillion.cluster.origin'] = cluster.settings.origin;
  describeOutcome(span, stream.response?.status ?? 0, stream.grpcStatus, stream.failure);
  if (queued !== null) {
    const ahead = { 'pillion.queue.ahead': queued.atServer + queued.atCluster };
    span.events.push({ name: 'queued', time: epoch + queued.since, attributes: ahead });
    if (queued.until >= 0)
      span.events.push({ name: 'dequeued', time: epoch + queued.until, attributes: NONE });
  }
  return span;
}

function addEvents({ events, start }: Span, attempt: ServerAttempt, epoch: number): void {
  const { previous, connectedAt, respondedAt, reused, socket } = attempt;
  if (previous !== null) {
    const attributes = {
      'pillion.retry.reason': previous.failure?.kind ?? String(previous.status),
      'pillion.retry.replay': previous.replayed,
    };
    events.push({ name: 'retry', time: start, attributes });
  }
  if (connectedAt < 0) return;
  const time = epoch + connectedAt;
  events.push({ name: 'connect', time, attributes: { 'pillion.connection.reused': reused } });
  if (!reused && socket?.tls)
    events.push({ name: 'tls', time, attributes: describeTls(socket.tls) });
  if (respondedAt >= 0)
    events.push({ name: 'first byte', time: epoch + respondedAt, attributes: NONE });
}

export function clientSpan(stream: Stream, { attempt, id, start, end }: Try, root: Span): Span {
  const { request, cluster } = stream;
  const { server, failure } = attempt;
  const { epoch } = stream.clock;
  const { family, host, port } = parseAddress(server.address);
  const attributes: Attributes = {
    'server.address': host,
    'pillion.cluster': cluster?.name ?? '',
    'pillion.server': server.name,
  };
  const span = newSpan('client', 'TCP', id, root.id, epoch + start, epoch + end, attributes);
  const answered = attempt === stream.attempt && failure === null && !stream.ownResponse;
  const grpcStatus = answered ? stream.grpcStatus : -1;
  if (family !== 'unix') attributes['server.port'] = port;
  if (request !== null) {
    const secure = attempt.socket === null ? server.pool.transport.tls : attempt.socket.tls;
    describeMethod(span, request, request.method);
    attributes['url.full'] = textOf(
      `http${secure ? 's' : ''}://${request.authority}${request.path}`,
    );
    if (attempt.number > 1) attributes['http.request.resend_count'] = attempt.number - 1;
    if (stream.grpc) describeCall(span, request.path, grpcStatus);
  }
  describeOutcome(span, attempt.status, grpcStatus, failure);
  addEvents(span, attempt, epoch);
  return span;
}
