// What access policies and tokens have established about a stream, for later filters, routes and logs.
import type { RuleContext } from '../../rules/context.js';
import { Slot } from '../../rules/slot.js';

export interface RuleIdentity {
  /** As the configuration calls it. */
  readonly name: string;
  /** For people, as in "AuthorizationPolicy default/deny, rule 0". */
  readonly origin: string;
}

/** One policy's outcome. */
export interface AccessDecision {
  /** The policy's name, or "". */
  readonly policy: string;
  readonly action: 'allow' | 'deny' | 'audit' | 'select';
  /** It was only tried, and had no effect. */
  readonly dryRun: boolean;
  /** The policy judges connections, and not requests. */
  readonly ofConnection: boolean;
  /** The first rule that matched; null if none did. */
  readonly rule: RuleIdentity | null;
  /** Policies that audit or select allow everything. */
  readonly allowed: boolean;
}

export type TokenClaims = Readonly<Record<string, unknown>>;

/** The name of the policy that stands for the LOG actions of one of Envoy's matchers. */
export const MATCHER_AUDIT = 'log';

/** In the order that they were made. A denial that is no dry run is the last. */
export const DECISIONS = new Slot<AccessDecision[]>();

/** The claims of verified tokens, by their provider's `token_name`. Lists that were given as words are split. */
export const TOKENS = new Slot<Map<string, TokenClaims>>();

export function decisionsOf({ state }: RuleContext): readonly AccessDecision[] {
  return state.get(DECISIONS) ?? [];
}

/** The value at a path of nested names in a verified token; undefined if there is none. */
export function claimOf({ state }: RuleContext, token: string, path: readonly string[]): unknown {
  let value: unknown = state.get(TOKENS)?.get(token);
  for (const name of path) {
    if (typeof value !== 'object' || value === null || Array.isArray(value)) return undefined;
    value = Object.hasOwn(value, name) ? (value as TokenClaims)[name] : undefined;
  }
  return value;
}
