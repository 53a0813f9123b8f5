// The filter that traces requests as Envoy does. Without a collector it only marks their ids.
import { loadPart } from '../../base/load.js';
import type { FilterSite } from '../../filters/kind.js';
import type { RequestHead } from '../../http/message.js';
import type { RequestTracing } from '../../model/generated/types.js';
import type { ServerAttempt } from '../../stream/attempt.js';
import { Verdict, type Filter, type FilterHooks } from '../../stream/filter.js';
import type { Stream } from '../../stream/stream.js';
import { remembered } from './remembered.js';
import { Sampler } from './sampling.js';
import type { RequestTracer } from './request-tracer.js';

class RequestTracingFilter implements Filter, FilterHooks {
  readonly explains = true;
  private readonly sampler: Sampler;
  private readonly tracer: RequestTracer | null = null;

  constructor(
    readonly name: string,
    spec: RequestTracing,
  ) {
    this.sampler = new Sampler(spec);
    if (spec.collector === undefined) return;
    const { RequestTracer } = loadPart(() => import('./request-tracer.js'));
    this.tracer = new RequestTracer(spec, this);
  }

  attach({ request }: Stream): FilterHooks | null {
    return request === null ? null : this;
  }

  onRequest(stream: Stream): Verdict {
    const { headers } = stream.request as RequestHead;
    const sampled = this.sampler.decide(headers);
    if (!stream.dry) this.tracer?.begin(stream, sampled);
    return Verdict.Continue;
  }

  onAttempt(stream: Stream, attempt: ServerAttempt): void {
    this.tracer?.onAttempt(stream, attempt);
  }

  onAttemptEnd(stream: Stream): void {
    this.tracer?.onAttemptEnd(stream);
  }

  onEnd(stream: Stream): void {
    this.tracer?.end(stream);
  }
}

const filterOf = remembered(
  (name: string, spec: RequestTracing) => new RequestTracingFilter(name, spec),
);

export function create(spec: RequestTracing, { name }: FilterSite): Filter {
  return filterOf(name, spec);
}
