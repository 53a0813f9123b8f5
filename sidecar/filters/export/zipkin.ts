// Spans in Zipkin's JSON of version 2.
import type { Span, Trace } from '../../telemetry/traces/recent.js';

const KINDS = { internal: undefined, server: 'SERVER', client: 'CLIENT' };

function microseconds(milliseconds: number): number {
  return Math.round(milliseconds * 1000);
}

/** An id of 64 bits is kept with zeros before it. */
export function shortestId(traceId: string): string {
  return traceId.replace(/^0{16}/, '');
}

function describe(trace: Trace, span: Span, serviceName: string): object {
  const tags = Object.entries(span.attributes).filter(([, value]) => value !== '');
  return {
    traceId: shortestId(trace.id),
    id: span.id,
    parentId: span.parent || undefined,
    name: span.name,
    kind: KINDS[span.kind],
    timestamp: microseconds(span.start),
    duration: Math.max(1, microseconds(span.end - span.start)),
    localEndpoint: { serviceName },
    annotations: span.events.map(({ name, time }) => ({
      value: name,
      timestamp: microseconds(time),
    })),
    tags: Object.fromEntries(tags.map(([key, value]) => [key, String(value)])),
  };
}

/** As items of an array, without its brackets. */
export function encodeSpans(trace: Trace, serviceName: string): Uint8Array {
  const spans = trace.spans.map((span) => describe(trace, span, serviceName));
  return Buffer.from(JSON.stringify(spans).slice(1, -1));
}

export function encodeRequest(items: readonly Uint8Array[]): Buffer {
  const parts = items.flatMap((item, index) => [Buffer.from(index === 0 ? '[' : ','), item]);
  return Buffer.concat([...parts, Buffer.from(']')]);
}
