// The keywords that belong to one filter or service.
import type { Action, Converter, Fetch } from '../keyword.js';

export interface RuleFeature {
  readonly actions: readonly Action[];
  readonly fetches: readonly Fetch[];
  readonly converters: readonly Converter[];
}
