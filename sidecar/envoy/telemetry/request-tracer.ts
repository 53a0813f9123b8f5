// Passes a request's trace context on, and sends the spans of a sampled one to its collector.
import { GIVEN_OPERATION } from '../../filters/emulation/filter.js';
import { Collector } from '../../filters/export/collector.js';
import { queueFor, type Tally } from '../../filters/export/queue.js';
import { shortestId } from '../../filters/export/zipkin.js';
import { TracingFilter } from '../../filters/tracing/filter.js';
import { Ids } from '../../filters/tracing/ids.js';
import { Propagation } from '../../filters/tracing/propagation.js';
import { textOf } from '../../filters/tracing/span.js';
import { clientSpan, serverSpan, type Arrival, type Try } from '../../filters/tracing/spans.js';
import { describeEnding, endingStep, stepSpans } from '../../filters/tracing/step-spans.js';
import { Steps } from '../../filters/tracing/steps.js';
import type { RequestHead } from '../../http/message.js';
import { HEALTH_CHECK } from '../../filters/health/state.js';
import type { RequestTracing } from '../../model/generated/types.js';
import { within } from '../../model/resource.js';
import { Slot } from '../../rules/slot.js';
import type { ServerAttempt } from '../../stream/attempt.js';
import type { Exchange } from '../../stream/exchange.js';
import type { Filter } from '../../stream/filter.js';
import type { Stream } from '../../stream/stream.js';
import { oneOf, PROPAGATORS } from '../../stream/tracing.js';
import type { Span } from '../../telemetry/traces/recent.js';
import type { Telemetry } from '../../telemetry/traces/telemetry.js';
import { compileAttributes, type AddAttributes } from './formatted-attributes.js';
import { TRACE_ID } from './operators.js';
import { addEnvoyTags } from './tags.js';

const MAX_TRIES = 32;

interface Sampled extends Arrival {
  readonly traceId: string;
  readonly parentId: string;
  readonly steps: Steps;
  readonly tries: Try[];
}

const SAMPLED = new Slot<Sampled>();

/** The sidecar's own, which the status page and the metrics read. */
function telemetryOf({ listener }: Exchange): Telemetry | undefined {
  return listener.shared.filters.find((one) => one instanceof TracingFilter)?.openTelemetry();
}

function tallyOf(stream: Exchange): Tally {
  return telemetryOf(stream) ?? { exported: 0, dropped: 0 };
}

export class RequestTracer {
  private readonly ids = new Ids();
  private readonly collector: Collector;
  private readonly propagation: Propagation;
  private readonly addAttributes: AddAttributes;
  private readonly writesB3: boolean;

  constructor(
    private readonly spec: RequestTracing,
    private readonly filter: Filter,
  ) {
    const names = (spec.propagators ?? ['tracecontext']).map((name, index) =>
      within(['propagators', index], () => oneOf(PROPAGATORS, name)),
    );
    this.collector = within(['collector'], () => new Collector(spec.collector ?? {}, 'traces'));
    this.propagation = new Propagation(names);
    this.addAttributes = compileAttributes(spec.attributes, '');
    this.writesB3 = names.includes('b3multi');
  }

  /** A caller's decision goes before `chosen`. */
  begin(stream: Stream, chosen: boolean): void {
    const { headers, path, authority } = stream.request as RequestHead;
    const parent = this.propagation.extract(headers);
    const sampled = parent?.sampled ?? chosen;
    const traceId = parent?.traceId || this.newTraceId();
    const parentId = parent?.spanId ?? '';
    const spanId = this.ids.span();
    stream.state.set(TRACE_ID, this.writesB3 ? shortestId(traceId) : traceId);
    // An attempt's span is the parent of the server's, even where neither is recorded.
    if (this.spec.attemptSpans && !sampled)
      this.inject(stream, traceId, this.ids.span(), spanId, false);
    else this.inject(stream, traceId, spanId, parentId, sampled);
    if (!sampled) return;
    const steps = new Steps(stream.clock, this.filter);
    stream.observer ??= steps;
    stream.trace = { traceId, spanId };
    stream.state.set(SAMPLED, { traceId, spanId, parentId, path, authority, steps, tries: [] });
  }

  onAttempt(stream: Stream, attempt: ServerAttempt): void {
    const sampled = this.spec.attemptSpans ? stream.ruleState?.get(SAMPLED) : undefined;
    if (sampled === undefined) return;
    const id = this.ids.span();
    // The last attempt is the one that matters most.
    if (sampled.tries.length === MAX_TRIES) sampled.tries.pop();
    sampled.tries.push({ attempt, id, start: stream.clock.now, end: -1 });
    this.inject(stream, sampled.traceId, id, sampled.spanId, true);
  }

  onAttemptEnd(stream: Stream): void {
    const latest = stream.ruleState?.get(SAMPLED)?.tries.at(-1);
    if (latest !== undefined) latest.end = stream.clock.now;
  }

  end(stream: Stream): void {
    const sampled = stream.ruleState?.get(SAMPLED);
    if (sampled === undefined || stream.ruleState?.get(HEALTH_CHECK) !== undefined) return;
    stream.clock.tick();
    const state = this.propagation.stateOf((stream.request as RequestHead).headers);
    const spans = this.spansOf(stream, sampled);
    const trace = { id: textOf(sampled.traceId), state: textOf(state), spans };
    telemetryOf(stream)?.recent.add(trace);
    queueFor(this.collector, stream, tallyOf).add(this.collector.encodeSpans(trace), spans.length);
  }

  private newTraceId(): string {
    return this.spec.shortTraceIds ? this.ids.span().padStart(32, '0') : this.ids.trace();
  }

  private inject(
    { request }: Stream,
    traceId: string,
    spanId: string,
    parentId: string,
    sampled: boolean,
  ): void {
    if (this.spec.noPropagation || request === null) return;
    this.propagation.inject(request.headers, traceId, spanId, sampled);
    if (!this.writesB3) return;
    request.headers.set('x-b3-traceid', shortestId(traceId));
    if (parentId !== '') request.headers.add('x-b3-parentspanid', parentId);
  }

  private spansOf(stream: Stream, sampled: Sampled): Span[] {
    const { steps, tries, authority } = sampled;
    const outbound = stream.settings.direction === 'outbound';
    const operation = stream.ruleState?.get(GIVEN_OPERATION) ?? stream.route?.operation;
    const byDirection = outbound ? `egress ${authority}` : 'ingress';
    // Envoy's Zipkin tracer names a span for its host.
    const usualName = this.spec.collector?.protocol === 'zipkin' ? authority : byDirection;
    const root: Span = {
      ...serverSpan(stream, sampled, textOf(sampled.parentId)),
      name: textOf(operation || usualName),
      kind: outbound && !this.spec.attemptSpans ? 'client' : 'server',
    };
    addEnvoyTags(root, stream, this.spec.maxPathLength ?? 256);
    this.addAttributes(root.attributes, stream);
    const ending = endingStep(stream, steps);
    if (ending !== undefined) describeEnding(root, ending);
    const children = stepSpans(stream, steps, ending, root, this.ids);
    for (const { step, writeTo } of steps.notes ?? []) writeTo(step?.span ?? root);
    for (const one of tries) children.push(clientSpan(stream, one, root));
    return [root, ...children.sort((a, b) => a.start - b.start)];
  }
}
