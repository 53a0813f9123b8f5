// Follows a stream that may be kept. Spans are made only at its end, once that is known.
import type { ServerAttempt } from '../../stream/attempt.js';
import type { FilterHooks } from '../../stream/filter.js';
import type { Stream } from '../../stream/stream.js';
import type { Span } from '../../telemetry/traces/recent.js';
import { addAttributes, addBaggage } from './attributes.js';
import type { Parent } from './formats.js';
import { isServerFault } from './grpc.js';
import { samples, type ListenerPolicies, type Policy } from './policy.js';
import { textOf } from './span.js';
import { clientSpan, serverSpan, type Arrival, type Try } from './spans.js';
import { describeEnding, endingStep, stepSpans } from './step-spans.js';
import { Steps } from './steps.js';
import type { Tracer } from './tracer.js';

const MAX_TRIES = 32;

function hasFailed({ failure, response, grpcStatus }: Stream): boolean {
  return failure !== null || (response?.status ?? 0) >= 500 || isServerFault(grpcStatus);
}

export class Recording implements FilterHooks, Arrival {
  readonly spanId: string;
  readonly path: string;
  readonly authority: string;
  private readonly version: number;
  private readonly steps: Steps;
  private readonly tries: Try[] = [];
  /** Null until the route is known. */
  private policy: Policy | null = null;
  private sampled = false;
  private keptAs: 'failed' | 'slow' | null = null;

  constructor(
    private readonly tracer: Tracer,
    stream: Stream,
    private readonly policies: ListenerPolicies,
    readonly traceId: string,
    private readonly parent: Parent | null,
  ) {
    this.spanId = tracer.ids.span();
    this.path = stream.request?.path ?? '';
    this.authority = stream.request?.authority ?? '';
    this.version = stream.listener.shared.configVersion;
    stream.observer = this.steps = new Steps(stream.clock, tracer.filter);
    if (!policies.varies) this.decide(stream);
  }

  onAttempt(stream: Stream, attempt: ServerAttempt): void {
    const { propagation, ids } = this.tracer;
    const headers = stream.request?.headers;
    const id = ids.span();
    this.decide(stream);
    // The last attempt is the one that matters most.
    if (this.tries.length === MAX_TRIES) this.tries.pop();
    this.tries.push({ attempt, id, start: stream.clock.now, end: -1 });
    if (headers === undefined) return;
    if (this.sampled) propagation.inject(headers, this.traceId, id, true);
    else propagation.passOn(headers, this.parent, this.traceId, id);
  }

  onAttemptEnd(stream: Stream): void {
    const latest = this.tries.at(-1);
    if (latest !== undefined) latest.end = stream.clock.now;
  }

  /** Logs are written before this filter's end hook, and should have the ids of what is kept. */
  onSend(stream: Stream): void {
    this.keeps(stream);
  }

  onEnd(stream: Stream): void {
    const { mode, attempt, failure, ruleState } = stream;
    // A session that has turned out to be HTTP is traced by its requests.
    if (mode === 'tcp' && attempt === null && failure === null && ruleState?.logLevel === 'silent')
      return;
    if (!this.keeps(stream)) return;
    const { propagation, telemetry } = this.tracer;
    const state = stream.request === null ? '' : propagation.stateOf(stream.request.headers);
    stream.clock.tick();
    telemetry.add({
      id: this.parent === null ? this.traceId : textOf(this.traceId),
      state: state && textOf(state),
      spans: this.spans(stream),
    });
  }

  private decide(stream: Stream): Policy {
    if (this.policy !== null) return this.policy;
    this.policy = this.policies.of(stream.route);
    this.sampled = samples(this.policy, this.traceId, this.parent);
    if (this.sampled) stream.trace = { traceId: this.traceId, spanId: this.spanId };
    return this.policy;
  }

  private keeps(stream: Stream): boolean {
    const { keepsFailed, slowAfter } = this.decide(stream);
    if (this.sampled || this.keptAs !== null) return true;
    if (keepsFailed && hasFailed(stream)) this.keptAs = 'failed';
    else if (stream.clock.now - stream.startedAt > slowAfter) this.keptAs = 'slow';
    else return false;
    stream.trace = { traceId: this.traceId, spanId: this.spanId };
    return true;
  }

  private spans(stream: Stream): Span[] {
    const { ids, propagation, baggageKeys } = this.tracer;
    const policy = this.decide(stream);
    const root = serverSpan(stream, this, this.parent === null ? '' : textOf(this.parent.spanId));
    const ending = endingStep(stream, this.steps);
    root.attributes['pillion.config.version'] = this.version;
    if (this.keptAs !== null) root.attributes['pillion.kept'] = this.keptAs;
    if (ending !== undefined) describeEnding(root, ending);
    if (baggageKeys.length > 0 && stream.request !== null)
      addBaggage(root, baggageKeys, propagation.baggageOf(stream.request.headers));
    addAttributes(root, policy.attributes, stream);
    const children = policy.filterSpans ? stepSpans(stream, this.steps, ending, root, ids) : [];
    for (const { step, writeTo } of this.steps.notes ?? []) writeTo(step?.span ?? root);
    for (const one of this.tries) children.push(clientSpan(stream, one, root));
    return [root, ...children.sort((a, b) => a.start - b.start)];
  }
}
