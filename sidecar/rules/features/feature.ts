// The keywords that belong to one filter or service.
import type { Step } from '../context.js';
import type { Action, ActionSite, Converter, Fetch } from '../keyword.js';

/** The services of `use-service` whose names start alike. */
export interface ServiceFamily {
  readonly prefix: string;
  compile(name: string, args: string[], site: ActionSite): Step;
}

export interface RuleFeature {
  readonly actions: readonly Action[];
  readonly fetches: readonly Fetch[];
  readonly converters: readonly Converter[];
  readonly services?: readonly ServiceFamily[];
}
