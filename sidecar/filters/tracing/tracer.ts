// One version of the tracing settings. A stream that cannot be kept passes its context on, and costs no more.
import type { Clock } from '../../base/clock.js';
import type { Filter, FilterHooks } from '../../stream/filter.js';
import type { ListenerSettings, Shared } from '../../stream/listener.js';
import type { Stream } from '../../stream/stream.js';
import type { TracingPlan } from '../../stream/tracing.js';
import type { Telemetry } from '../../telemetry/traces/telemetry.js';
import { applyTrace, type Apply } from './applies.js';
import { collectorFrom, policyFrom, propagatorsFrom } from './environment.js';
import { Ids } from './ids.js';
import { ListenerPolicies, refine, type Policy } from './policy.js';
import { Propagation } from './propagation.js';
import { Recording } from './recording.js';

export class Tracer {
  readonly ids = new Ids();
  readonly propagation: Propagation;
  readonly baggageKeys: readonly string[];
  private readonly base: Policy;
  private readonly policies = new WeakMap<ListenerSettings, ListenerPolicies>();

  constructor(
    readonly filter: Filter,
    readonly telemetry: Telemetry,
    plan: TracingPlan,
    env: NodeJS.ProcessEnv,
  ) {
    this.base = refine(policyFrom(env), plan.defaults);
    this.propagation = new Propagation(plan.propagators ?? propagatorsFrom(env));
    this.baggageKeys = plan.baggageKeys ?? [];
    telemetry.sendTo(collectorFrom(env, plan));
  }

  attach(stream: Stream): FilterHooks | null {
    const { request, settings } = stream;
    let policies = this.policies.get(settings);
    if (policies === undefined)
      this.policies.set(settings, (policies = new ListenerPolicies(this.base, settings)));
    const parent = request === null ? null : this.propagation.extract(request.headers);
    const traceId = parent?.traceId || this.ids.trace();
    if (policies.mayKeep(traceId, parent))
      return new Recording(this, stream, policies, traceId, parent);
    if (request !== null)
      this.propagation.passOn(request.headers, parent, traceId, this.ids.span());
    return null;
  }

  /** Applies are rare, so any ratio but 0 has them all. */
  recordApply(apply: Apply, { clock, shared }: { clock: Clock; shared: Shared }): void {
    const { ratio, keepsFailed } = this.base;
    const rejected = apply.rejections.length > 0;
    if (rejected ? ratio > 0 || keepsFailed : ratio > 0 && apply.changed > 0)
      this.telemetry.add(applyTrace(apply, this.ids, clock.epoch, shared.configVersion));
  }
}
