// A stand-in for a collector: takes OTLP as JSON, and draws traces in the terminal.
import type { IncomingMessage, ServerResponse } from 'node:http';
import { json } from 'node:stream/consumers';
import { styleText } from 'node:util';
import { printable } from '../../base/diagnostics.js';

const BAR_WIDTH = 24;
const LABEL_WIDTH = 46;
const MAX_TRACES = 100;
const MAX_SPANS = 100;
/** A trace is drawn once no span of it has come for this long. */
const QUIET_TIME = 300;
const INTERNAL_KIND = 1;
const CLIENT_KIND = 3;
const ERROR_STATUS = 2;

interface Attribute {
  key: string;
  value: object;
}

interface Span {
  traceId: string;
  spanId: string;
  parentSpanId?: string;
  name: string;
  kind: number;
  startTimeUnixNano: string;
  endTimeUnixNano: string;
  attributes: Attribute[];
  status?: { code?: number };
}

interface Export {
  resourceSpans: { resource: { attributes: Attribute[] }; scopeSpans: { spans: Span[] }[] }[];
}

export function paint(style: Parameters<typeof styleText>[0], text: string): string {
  return process.stdout.isTTY && !process.env.NO_COLOR ? styleText(style, text) : text;
}

function attribute(span: Span, name: string): string {
  return printable(
    String(Object.values(span.attributes.find(({ key }) => key === name)?.value ?? {})[0] ?? ''),
  );
}

function label(span: Span): string {
  if (span.kind === INTERNAL_KIND) return printable(span.name);
  if (span.kind === CLIENT_KIND)
    return `→ ${attribute(span, 'pillion.cluster')}/${attribute(span, 'pillion.server')}`;
  return `${attribute(span, 'service.name')} ${attribute(span, 'pillion.listener')}: ${printable(span.name)}`;
}

function waterfall(spans: readonly Span[]): string {
  const origin = BigInt(spans[0].startTimeUnixNano);
  const at = (nanoseconds: string): number => Number(BigInt(nanoseconds) - origin) / 1e6;
  const first = Math.min(...spans.map((span) => at(span.startTimeUnixNano)));
  const total = Math.max(...spans.map((span) => at(span.endTimeUnixNano))) - first || 1;
  const column = (time: number): number =>
    Math.min(BAR_WIDTH - 1, Math.floor(((time - first) / total) * BAR_WIDTH));

  const draw = (span: Span, depth: number): string[] => {
    const [start, end] = [at(span.startTimeUnixNano), at(span.endTimeUnixNano)];
    const bar = (' '.repeat(column(start)) + '█'.repeat(column(end) - column(start) + 1)).padEnd(
      BAR_WIDTH,
    );
    const colour =
      span.status?.code === ERROR_STATUS ? 'red' : span.kind === CLIENT_KIND ? 'blue' : 'green';
    const text = (' '.repeat(depth * 2) + label(span)).padEnd(LABEL_WIDTH);
    const status = attribute(span, 'http.response.status_code').padEnd(3);
    const row = `  ${text} ${status} ${paint(colour, bar)} ${(end - start).toFixed(1).padStart(6)} ms`;
    return [
      row,
      ...spans
        .filter((child) => child.parentSpanId === span.spanId)
        .flatMap((child) => draw(child, depth + 1)),
    ];
  };
  const roots = spans.filter((span) => !spans.some(({ spanId }) => spanId === span.parentSpanId));
  return [
    paint('dim', `  trace ${printable(spans[0].traceId)}`),
    ...roots.flatMap((root) => draw(root, 0)),
  ].join('\n');
}

export class TraceViewer {
  private readonly traces = new Map<string, { spans: Span[]; timer: NodeJS.Timeout }>();

  constructor(private readonly onTrace: (drawing: string) => void) {}

  async receive(request: IncomingMessage, response: ServerResponse): Promise<void> {
    try {
      for (const { resource, scopeSpans } of ((await json(request)) as Export).resourceSpans) {
        for (const span of scopeSpans.flatMap(({ spans }) => spans)) {
          this.add({ ...span, attributes: [...span.attributes, ...resource.attributes] });
        }
      }
      response.writeHead(200, { 'content-type': 'application/json' }).end('{}');
    } catch {
      response.writeHead(400).end();
    }
  }

  private add(span: Span): void {
    // The tour is about requests.
    if (attribute(span, 'pillion.config.source') !== '') return;
    const known = this.traces.get(span.traceId);
    if (known !== undefined) {
      if (known.spans.length < MAX_SPANS) known.spans.push(span);
      known.timer.refresh();
    } else if (this.traces.size < MAX_TRACES) {
      const spans = [span];
      const show = (): void => {
        this.traces.delete(span.traceId);
        this.onTrace(waterfall(spans));
      };
      this.traces.set(span.traceId, { spans, timer: setTimeout(show, QUIET_TIME) });
    }
  }
}
