// Hears what happens to one stream on its way through filters, rules and routes. Tracing and explain each have one.
import type { RulePlace } from './context.js';
import type { Sample } from './sample.js';

export type Hook = 'request' | 'response' | 'send';

export interface RuleInfo {
  /** As in "listeners[in].http_request[2]". */
  readonly label: string;
  /** It may hold a secret, so it is for those who may read the configuration. */
  readonly text: string;
  readonly action: string;
  readonly place: RulePlace;
}

export interface RuleSetInfo {
  /** The field, as in "http_request". */
  readonly name: string;
  /** As in "listeners[in]". */
  readonly owner: string;
}

/** A filter or a rule set that ends the stream is entered when the filters' `onEnd` hooks run. */
export interface Observer {
  enterFilter(filter: { readonly name: string }, hook: Hook): void;
  /** The hook has returned, or its pause has ended. */
  leaveFilter(filter: { readonly name: string }, hook: Hook): void;
  /** A set that waits stays entered. */
  enterRules(set: RuleSetInfo): void;
  leaveRules(set: RuleSetInfo): void;
  /** Its condition is known. If that holds, its action runs next. */
  onRule(rule: RuleInfo, holds: boolean): void;
  /** A module has this to say on the span of the filter or rule set that is running. */
  onAttribute?(name: string, value: string | number | boolean): void;
  onEvent?(name: string, attributes: Record<string, string | number | boolean>): void;
  /** The filter that is running has this reason for what it does. */
  onReason?(text: string): void;
  /** An ACL of the next rule or route has been tried on these samples. */
  onAcl?(text: string, samples: readonly Sample[], matches: boolean): void;
  /** `mismatch` is the first of its tests that failed; null if none did. */
  onRoute?(index: number, mismatch: string | null): void;
}
