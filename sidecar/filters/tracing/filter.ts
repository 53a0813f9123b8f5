// Traces HTTP requests. One that is not sampled passes its context on, and makes no span.
import { createTraceState, ROOT_CONTEXT, trace, TraceFlags } from '@opentelemetry/api';
import type { Filter, FilterHooks, FilterStream } from '../../stream/filter.js';
import type { Telemetry } from '../../telemetry/otel.js';
import { extractParent, injectParent, samplerFromEnv } from './context.js';
import { RequestSpans } from './spans.js';

/** A server span, and a client span for the one attempt that most requests need. */
const SPANS_PER_REQUEST = 2;

export class TracingFilter implements Filter {
  readonly name = 'tracing';
  private readonly sample = samplerFromEnv(process.env);

  constructor(private readonly telemetry: Telemetry) {}

  attach(stream: FilterStream): FilterHooks | null {
    if (stream.mode !== 'http') return null;
    const { telemetry } = this;
    const headers = stream.request?.headers;
    const parent = headers === undefined ? null : extractParent(headers);
    const traceId = parent?.traceId ?? telemetry.ids.generateTraceId();
    const sampled = this.sample(traceId, parent);
    if (parent === null) headers?.remove('tracestate');

    // With the queue full the spans would be dropped, so an outage is spared the cost of making them.
    if (!sampled || telemetry.full) {
      if (sampled) telemetry.dropped += SPANS_PER_REQUEST;
      if (parent === null && headers !== undefined) {
        injectParent(headers, { traceId, spanId: telemetry.ids.generateSpanId(), sampled: false });
      }
      return null;
    }
    telemetry.nextTraceId = traceId;
    if (parent === null) return new RequestSpans(telemetry.tracer, stream, ROOT_CONTEXT);
    const state = headers?.getAll('tracestate').join(',');
    const context = trace.setSpanContext(ROOT_CONTEXT, {
      ...parent,
      traceFlags: TraceFlags.SAMPLED,
      traceState: state ? createTraceState(state) : undefined,
      isRemote: true,
    });
    return new RequestSpans(telemetry.tracer, stream, context);
  }
}
