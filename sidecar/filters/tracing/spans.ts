// The spans of one sampled request, by OpenTelemetry's HTTP conventions.
import {
  ROOT_CONTEXT,
  SpanKind,
  SpanStatusCode,
  trace,
  type Context,
  type Span,
  type Tracer,
} from '@opentelemetry/api';
import type { Failure } from '../../http/failure.js';
import type { RequestHead } from '../../http/message.js';
import { parseAddress } from '../../net/address.js';
import type { RuleContext } from '../../rules/context.js';
import type { Attempt, FilterHooks, FilterStream } from '../../stream/filter.js';
import { injectParent } from './context.js';
import { describeCall, describeCallStatus } from './grpc.js';

const KNOWN_METHODS = new Set(
  'GET HEAD POST PUT DELETE CONNECT OPTIONS TRACE PATCH QUERY'.split(' '),
);
const MAX_TEXT = 1024;

/** Seconds and nanoseconds since 1970. */
function spanTime({ clock }: FilterStream, time: number): [number, number] {
  const milliseconds = clock.epoch + time;
  return [Math.floor(milliseconds / 1000), Math.floor((milliseconds % 1000) * 1e6)];
}

function describeMethod(span: Span, request: RequestHead | null, suffix: string): void {
  const known = request !== null && KNOWN_METHODS.has(request.method);
  span.updateName(`${known ? request.method : 'HTTP'} ${suffix}`.trimEnd());
  span.setAttribute('http.request.method', known ? request.method : '_OTHER');
  if (request === null) return;
  if (!known) span.setAttribute('http.request.method_original', request.method.slice(0, MAX_TEXT));
  span.setAttribute('network.protocol.version', request.version);
}

function describeOutcome(
  span: Span,
  status: number,
  firstError: number,
  failure: Failure | null,
): void {
  if (status !== 0) span.setAttribute('http.response.status_code', status);
  if (failure !== null) span.setAttribute('pillion.failure', failure.kind);
  const refusedClient = status >= 400 && status < firstError;
  if (failure !== null && !refusedClient) {
    span.setAttribute('error.type', failure.kind);
    span.setStatus({ code: SpanStatusCode.ERROR, message: failure.detail });
  } else if (status >= firstError) {
    span.setAttribute('error.type', String(status));
    span.setStatus({ code: SpanStatusCode.ERROR });
  }
}

export class RequestSpans implements FilterHooks {
  private readonly server: Span;
  private client: Span | null = null;
  /** When the attempt of a gRPC call ended, while its span waits to learn the status. */
  private answeredAt = -1;

  constructor(
    private readonly tracer: Tracer,
    stream: FilterStream,
    parent: Context,
  ) {
    const startTime = spanTime(stream, stream.startedAt);
    const span = (this.server = tracer.startSpan(
      'HTTP',
      { kind: SpanKind.SERVER, startTime },
      parent,
    ));
    const { request, source } = stream;
    stream.trace = span.spanContext();
    const { tls } = (stream as FilterStream & Pick<RuleContext, 'session'>).session.socket;
    span.setAttribute('url.scheme', tls === null ? 'http' : 'https');
    span.setAttribute('pillion.listener', stream.listener.name);
    if (source.family !== 'unix') span.setAttribute('client.address', source.host);
    if (request === null) return;
    // The query is left out, as it often holds secrets.
    span.setAttribute('url.path', request.path.slice(0, MAX_TEXT));
    const [, host, port] =
      /^\[?(.*?)]?(?::(\d{1,5}))?$/.exec(request.authority.slice(0, MAX_TEXT)) ?? [];
    if (host) span.setAttribute('server.address', host);
    if (port) span.setAttribute('server.port', Number(port));
    const agent = request.headers.get('user-agent');
    if (agent !== undefined) span.setAttribute('user_agent.original', agent.slice(0, MAX_TEXT));
  }

  onAttempt(stream: FilterStream, attempt: Attempt): void {
    this.endAnswered(stream, -1);
    const request = stream.request as RequestHead;
    const options = { kind: SpanKind.CLIENT, startTime: spanTime(stream, attempt.startedAt) };
    const span = this.tracer.startSpan('HTTP', options, trace.setSpan(ROOT_CONTEXT, this.server));
    const { family, host, port } = parseAddress(attempt.server.address);
    this.client = span;
    describeMethod(span, request, '');
    if (stream.grpc) describeCall(span, request.path);
    span.setAttribute('url.full', `http://${request.authority}${request.path}`.slice(0, MAX_TEXT));
    span.setAttribute('server.address', host);
    if (family !== 'unix') span.setAttribute('server.port', port);
    span.setAttribute('pillion.cluster', stream.cluster?.name ?? '');
    span.setAttribute('pillion.server', attempt.server.name);
    if (attempt.number > 1) span.setAttribute('http.request.resend_count', attempt.number - 1);
    injectParent(request.headers, { ...span.spanContext(), sampled: true });
  }

  onAttemptEnd(stream: FilterStream, attempt: Attempt): void {
    if (this.client === null) return;
    describeOutcome(this.client, attempt.status, 400, attempt.failure);
    this.answeredAt = stream.clock.now;
    if (!stream.grpc || attempt.failure !== null) this.endAnswered(stream, -1);
  }

  onEnd(stream: FilterStream): void {
    const span = this.server;
    const { route, cluster } = stream;
    describeMethod(span, stream.request, route?.pattern ?? '');
    if (route?.pattern) span.setAttribute('http.route', route.pattern);
    if (route?.name) span.setAttribute('pillion.route', route.name);
    if (cluster !== null) span.setAttribute('pillion.cluster', cluster.name);
    const { grpcStatus, failure, response } = stream;
    if (stream.grpc) describeCall(span, stream.request?.path ?? '');
    if (grpcStatus < 0) describeOutcome(span, response?.status ?? 0, 500, failure);
    else describeCallStatus(span, 'server', grpcStatus, failure);
    this.endAnswered(stream, failure === null ? grpcStatus : -1);
    span.end(spanTime(stream, stream.clock.now));
  }

  /** `grpcStatus` is the server's own, or -1. */
  private endAnswered(stream: FilterStream, grpcStatus: number): void {
    if (this.client === null || this.answeredAt < 0) return;
    if (grpcStatus >= 0) describeCallStatus(this.client, 'client', grpcStatus, null);
    this.client.end(spanTime(stream, this.answeredAt));
    this.client = null;
    this.answeredAt = -1;
  }
}
