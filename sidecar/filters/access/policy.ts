// One access policy: its decision on a stream, and that decision in words.
import type { AccessPolicy } from '../../model/generated/types.js';
import { FieldError, within } from '../../model/resource.js';
import type { RuleContext } from '../../rules/context.js';
import { compileRule, type Condition, type Scope } from './conditions.js';
import type { AccessDecision, RuleIdentity } from './decisions.js';

/** A denial tells what so many rules wanted, since it goes into a line of the log. */
const MAX_TOLD = 3;

interface Rule extends RuleIdentity {
  readonly condition: Condition;
  /** Made once, as it is the same for every stream that matches. */
  readonly decision: AccessDecision;
}

const MATCHED = { allow: 'allowed', deny: 'denied', audit: 'audited', select: 'selected' };

export class Policy {
  private readonly rules: readonly Rule[];
  private readonly unmatched: AccessDecision;

  /** `label` stands for it where it has no name. */
  constructor(spec: AccessPolicy, label: string, scope: Omit<Scope, 'inDoubt'>) {
    const { name: policy = '', action, dryRun = false, rules = [] } = spec;
    if (action === undefined)
      throw new FieldError(['action'], 'is required: allow, deny, audit or select');
    const common = { policy, action, dryRun, ofConnection: scope.connections };
    this.unmatched = { ...common, rule: null, allowed: action !== 'allow' };
    this.rules = rules.map((rule, index) => {
      const { denies = false } = rule;
      if (denies && action !== 'allow')
        throw new FieldError(['rules', index, 'denies'], 'is only for a policy that allows');
      const ruleScope = { ...scope, inDoubt: denies || action !== 'allow' };
      const name = rule.name ?? String(index);
      const identity = { name, origin: rule.origin ?? `${label}, rule ${name}` };
      return {
        ...identity,
        condition: within(['rules', index], () => compileRule(rule, ruleScope)),
        decision: { ...common, rule: identity, allowed: action !== 'deny' && !denies },
      };
    });
  }

  decide(context: RuleContext): AccessDecision {
    for (const { condition, decision } of this.rules) if (condition.holds(context)) return decision;
    return this.unmatched;
  }

  /** As in "denied by policy inner, rule 0". Null if there is nothing to say. */
  describe({ rule, action, allowed, dryRun }: AccessDecision, context: RuleContext): string | null {
    if (rule === null && allowed) return null;
    const outcome =
      rule === null
        ? `denied as no rule allows it${this.describeWants(context)}`
        : `${allowed ? MATCHED[action] : 'denied'} by ${rule.origin}`;
    return dryRun && action !== 'select' ? `would be ${outcome}` : outcome;
  }

  private describeWants(context: RuleContext): string {
    const allowing = this.rules.filter(({ decision }) => decision.allowed);
    const told = context.dry ? allowing : allowing.slice(0, MAX_TOLD);
    const wants = told.map(
      ({ origin, condition }) => `${origin} wants ${condition.wants(context)}`,
    );
    if (told.length < allowing.length) wants.push(`and ${allowing.length - told.length} more`);
    return wants.length === 0 ? '' : `: ${wants.join('; ')}`;
  }
}
