// Works out what holds for a listener and for each of its routes, and decides what is sampled.
import type { ListenerSettings } from '../../stream/listener.js';
import type { Route } from '../../stream/routing/router.js';
import type { TracingPolicy } from '../../stream/tracing.js';
import type { Parent } from './formats.js';

export type Policy = { readonly [K in keyof TracingPolicy]: NonNullable<TracingPolicy[K]> };

export function refine(base: Policy, own: TracingPolicy | null | undefined): Policy {
  if (!own) return base;
  return {
    ratio: own.ratio ?? base.ratio,
    followsParent: own.followsParent ?? base.followsParent,
    keepsFailed: own.keepsFailed ?? base.keepsFailed,
    slowAfter: own.slowAfter ?? base.slowAfter,
    filterSpans: own.filterSpans ?? base.filterSpans,
    attributes: [...base.attributes, ...own.attributes],
  };
}

/** The last digits of a trace id are the ones that W3C asks to be random. */
const RANDOM_DIGITS = 7;
const RANDOM_RANGE = 16 ** RANDOM_DIGITS;

/** Sidecars with the same ratio agree on a trace, and one with a higher ratio has all that they have. */
export function samples(policy: Policy, traceId: string, parent: Parent | null): boolean {
  if (policy.followsParent && parent !== null && parent.sampled !== null) return parent.sampled;
  // parseInt is a call into the runtime, which an unsampled request would feel.
  let number = 0;
  for (let at = traceId.length - RANDOM_DIGITS; at < traceId.length; at++) {
    const code = traceId.charCodeAt(at);
    number = 16 * number + (code & 15) + 9 * (code >> 6);
  }
  return number < policy.ratio * RANDOM_RANGE;
}

export class ListenerPolicies {
  private readonly own: Policy;
  private readonly byRoute = new Map<Route, Policy>();
  /** The most that any route would sample, and whether some would follow a parent, or ignore one. */
  private readonly bounds: Policy[];
  private readonly keepsAny: boolean;

  constructor(base: Policy, { tracing, router }: ListenerSettings) {
    this.own = refine(base, tracing);
    for (const route of router.routes) {
      if (route.tracing !== null) this.byRoute.set(route, refine(this.own, route.tracing));
    }
    const all = [this.own, ...this.byRoute.values()].sort((a, b) => b.ratio - a.ratio);
    this.bounds = [true, false].flatMap(
      (follows) => all.find(({ followsParent }) => followsParent === follows) ?? [],
    );
    this.keepsAny = all.some(({ keepsFailed, slowAfter }) => keepsFailed || slowAfter < Infinity);
  }

  /** Whether a stream's route can change what is decided for it. */
  get varies(): boolean {
    return this.byRoute.size > 0;
  }

  of(route: Route | null): Policy {
    return (route && this.byRoute.get(route)) ?? this.own;
  }

  /** False if no route and no outcome could give this stream spans. */
  mayKeep(traceId: string, parent: Parent | null): boolean {
    if (this.keepsAny) return true;
    for (const policy of this.bounds) if (samples(policy, traceId, parent)) return true;
    return false;
  }
}
