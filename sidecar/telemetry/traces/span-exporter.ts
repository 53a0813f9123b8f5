// Hands plain spans to one of OpenTelemetry's OTLP exporters, which read the OTEL_EXPORTER_* variables.
import { createTraceState, SpanKind, SpanStatusCode, TraceFlags } from '@opentelemetry/api';
import type { HrTime, SpanContext } from '@opentelemetry/api';
import type * as Otlp from '@opentelemetry/exporter-trace-otlp-proto';
import type { Resource } from '@opentelemetry/resources';
import type { Clock } from '../../base/clock.js';
import type { OtlpProtocol } from '../../stream/tracing.js';
import { resourceOf } from '../export/environment.js';
import { loadExporter } from '../export/packages.js';
import { renewingOptions } from '../export/renewal.js';
import { RetryingExporter, type Receipt } from '../export/retrying-exporter.js';
import type { Span, Trace } from './recent.js';

type ReadableSpan = Parameters<Otlp.OTLPTraceExporter['export']>[0][number];

export interface Collector {
  /** Undefined for the one in the environment. */
  readonly endpoint: string | undefined;
  readonly protocol: OtlpProtocol;
  readonly serviceName: string;
}

const KINDS = { internal: SpanKind.INTERNAL, server: SpanKind.SERVER, client: SpanKind.CLIENT };
const SCOPE = { name: 'pillion' };
const UNSET = { code: SpanStatusCode.UNSET };

function hrTime(milliseconds: number): HrTime {
  const seconds = Math.floor(milliseconds / 1000);
  return [seconds, Math.floor((milliseconds - seconds * 1000) * 1e6)];
}

function readable(trace: Trace, span: Span, resource: Resource): ReadableSpan {
  const traceState = trace.state === '' ? undefined : createTraceState(trace.state);
  const contextOf = (spanId: string, isRemote: boolean): SpanContext => ({
    traceId: trace.id,
    spanId,
    traceFlags: TraceFlags.SAMPLED,
    traceState,
    isRemote,
  });
  const context = contextOf(span.id, false);
  return {
    name: span.name,
    kind: KINDS[span.kind],
    spanContext: () => context,
    parentSpanContext: span.parent ? contextOf(span.parent, span === trace.spans[0]) : undefined,
    startTime: hrTime(span.start),
    endTime: hrTime(span.end),
    duration: hrTime(span.end - span.start),
    status: span.status === 'error' ? { code: SpanStatusCode.ERROR, message: span.message } : UNSET,
    attributes: span.attributes,
    links: [],
    events: span.events.map(({ name, time, attributes }) => ({
      name,
      time: hrTime(time),
      attributes,
    })),
    ended: true,
    resource,
    instrumentationScope: SCOPE,
    droppedAttributesCount: 0,
    droppedEventsCount: 0,
    droppedLinksCount: 0,
  };
}

function urlOf({ endpoint, protocol }: Collector): string | undefined {
  if (endpoint === undefined || protocol === 'grpc') return endpoint;
  const url = new URL(endpoint);
  if (url.pathname === '/') url.pathname = '/v1/traces';
  return url.href;
}

export class SpanExporter {
  private readonly retrying: RetryingExporter<ReadableSpan[]>;
  private readonly resource: Resource;

  constructor(collector: Collector, nodeId: string, clock: Clock) {
    const otlp = loadExporter('trace', collector.protocol);
    const exporter = new otlp.OTLPTraceExporter({
      url: urlOf(collector),
      ...renewingOptions(collector.protocol, clock),
    });
    this.retrying = new RetryingExporter(exporter, 'traces', clock);
    this.resource = resourceOf(nodeId, collector.serviceName);
  }

  send(traces: readonly Trace[], done: (receipt: Receipt) => void): void {
    const spans: ReadableSpan[] = [];
    for (const trace of traces) {
      for (const span of trace.spans) spans.push(readable(trace, span, this.resource));
    }
    this.retrying.send(spans, spans.length, done);
  }

  /** Waits for what has been sent. */
  close(): Promise<void> {
    return this.retrying.close();
  }
}
