// One OpenTelemetry log record for each stream. The query is left out, as it often holds secrets.
import { TraceFlags, type Attributes } from '@opentelemetry/api';
import { millisToHrTime } from '@opentelemetry/core';
import type { Resource } from '@opentelemetry/resources';
import type { Filter, FilterHooks, FilterStream } from '../../stream/filter.js';
import { countFromEnv, resourceOf } from '../../telemetry/export/environment.js';
import type { LogQueue } from '../../telemetry/export/log-queue.js';

const SCOPE = { name: 'pillion' };
const INFO = { number: 9, text: 'INFO' };
const WARN = { number: 13, text: 'WARN' };
const ERROR = { number: 17, text: 'ERROR' };

/** V8 copies a shorter part of a string, and makes a longer one point into the whole. */
const SHORTEST_SLICE = 13;

function severityOf({ response, failure }: FilterStream): typeof INFO {
  if (response !== null && response.status >= 500) return ERROR;
  return failure === null ? INFO : WARN;
}

function elapsed(from: number, to: number): number {
  return Math.round((to - from) * 1000) / 1000;
}

export class OtlpAccessLog implements Filter, FilterHooks {
  readonly name = 'otlp-access-log';
  private readonly resource: Resource;
  private readonly maxLength = countFromEnv(
    'OTEL_LOGRECORD_ATTRIBUTE_VALUE_LENGTH_LIMIT',
    countFromEnv('OTEL_ATTRIBUTE_VALUE_LENGTH_LIMIT', 1024),
  );

  constructor(
    private readonly queue: LogQueue,
    nodeId: string,
  ) {
    this.resource = resourceOf(nodeId);
  }

  attach(): FilterHooks {
    return this;
  }

  onEnd(stream: FilterStream): void {
    if (!this.queue.admits()) return;
    const { clock, trace } = stream;
    const attributes = this.attributesOf(stream);
    const severity = severityOf(stream);
    const subject =
      stream.request === null
        ? stream.mode
        : `${attributes['http.request.method']} ${attributes['url.path']}`;
    this.queue.add({
      hrTime: millisToHrTime(clock.epoch + stream.startedAt),
      hrTimeObserved: millisToHrTime(clock.epoch + clock.now),
      spanContext:
        trace === null
          ? undefined
          : { traceId: trace.traceId, spanId: trace.spanId, traceFlags: TraceFlags.SAMPLED },
      severityNumber: severity.number,
      severityText: severity.text,
      eventName: 'pillion.access',
      body: `${subject} ${stream.response?.status ?? stream.failure?.kind ?? 'ended'}`,
      attributes,
      droppedAttributesCount: 0,
      resource: this.resource,
      instrumentationScope: SCOPE,
    });
  }

  /** Cut and copied, so that a waiting record does not keep a whole head alive. */
  private kept(text: string): string {
    const cut = text.slice(0, this.maxLength);
    return cut.length < SHORTEST_SLICE ? cut : Buffer.from(cut).toString();
  }

  private attributesOf(stream: FilterStream): Attributes {
    const { request, response, route, cluster, attempt, failure, source } = stream;
    const attributes: Attributes = {
      'pillion.listener': stream.listener.name,
      'client.address': source.host,
      'client.port': source.port,
      'pillion.bytes_received': stream.bytesReceived,
      'pillion.bytes_sent': stream.bytesSent,
      'pillion.duration_ms': elapsed(stream.startedAt, stream.clock.now),
    };
    if (request !== null) {
      attributes['network.protocol.version'] = request.version;
      attributes['http.request.method'] = this.kept(request.method);
      attributes['url.path'] = this.kept(request.path);
      if (request.authority) attributes['pillion.authority'] = this.kept(request.authority);
    }
    if (response !== null) attributes['http.response.status_code'] = response.status;
    if (stream.grpcStatus >= 0) attributes['pillion.grpc_status'] = stream.grpcStatus;
    if (route?.name) attributes['pillion.route'] = route.name;
    if (route?.origin) attributes['pillion.route.origin'] = route.origin;
    if (cluster?.settings.origin) attributes['pillion.cluster.origin'] = cluster.settings.origin;
    if (cluster !== null) attributes['pillion.cluster'] = cluster.name;
    if (attempt !== null) {
      const { startedAt, connectedAt, respondedAt } = attempt;
      attributes['pillion.server'] = attempt.server.name;
      attributes['pillion.attempts'] = attempt.number;
      if (connectedAt >= 0) attributes['pillion.connect_ms'] = elapsed(startedAt, connectedAt);
      if (respondedAt >= 0) attributes['pillion.response_ms'] = elapsed(connectedAt, respondedAt);
    }
    if (failure !== null) {
      attributes['error.type'] = failure.kind;
      attributes['pillion.detail'] = this.kept(failure.detail);
    }
    return attributes;
  }
}
