// What a kind of filter is given to compile its message with.
import type { Retry } from '../model/generated/types.js';
import type { FieldPath, Need } from '../model/resource.js';
import type { Phase, RuleContext, Site, Step } from '../rules/context.js';
import type { Read } from '../rules/keyword.js';
import type { Filter } from '../stream/filter.js';
import type { RetrySettings } from '../upstream/retry.js';

/** Each `field` is within the kind's own message. */
export interface FilterSite {
  /** What the filter must be called. */
  readonly name: string;
  /** Stays the same through updates, and among sidecars with one configuration. */
  readonly id: string;
  /** It comes from the sidecar's own files, not from a control plane. */
  readonly local: boolean;
  /** On a route, the `id` that an earlier release gave it, which has the route's index. */
  readonly formerId?: string;
  /** Whose list it is in. */
  readonly holder: 'listener' | 'cluster' | 'route';
  /** What tells a route of this listener from the others, through updates. */
  routeId(index: number): string;
  /** For compiling a part of the rule language by itself. */
  ruleSite(field: FieldPath, phase: Phase): Site;
  need(field: FieldPath, need: Omit<Need, 'field'>): void;
  expression(field: FieldPath, text: string, phase?: Phase): Read;
  /** `key` is the list's field, and names its kind of rule set. */
  rules(
    key: 'httpRequest' | 'httpResponse' | 'httpAfterResponse',
    lines: readonly string[],
    phase: Phase,
  ): Step;
  format(field: FieldPath, text: string, phase?: Phase): (context: RuleContext) => string;
  readonly compileRetry: (retry: Retry) => RetrySettings;
}

/** It throws a FieldError for a bad message. It has no effect of its own, as its result may be dropped. */
export type FilterKind<Spec> = (spec: Spec, site: FilterSite) => Filter;
