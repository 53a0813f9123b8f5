// Joins access rules into the plainest rule that means the same, since people read the result.
import type { AccessRule } from '../../model/generated/types.js';

type Field = keyof AccessRule;

export const ALWAYS: AccessRule = {};
export const NEVER: AccessRule = { none: [ALWAYS] };

/** Every member of such a list must hold, and of any other list only one. */
const CONJUNCTIVE: readonly Field[] = ['headers', 'texts', 'claims', 'all', 'none'];

function fieldsOf(rule: AccessRule): Field[] {
  return Object.keys(rule) as Field[];
}

function append(rule: AccessRule, field: Field, members: unknown): void {
  const earlier = (rule[field] ?? []) as unknown[];
  Object.assign(rule, { [field]: [...earlier, ...(members as unknown[])] });
}

export function allOf(rules: readonly AccessRule[]): AccessRule {
  const joined: AccessRule = {};
  for (const rule of rules) {
    for (const field of fieldsOf(rule)) {
      if (joined[field] === undefined) Object.assign(joined, { [field]: rule[field] });
      else if (CONJUNCTIVE.includes(field)) append(joined, field, rule[field]);
      else append(joined, 'all', [{ [field]: rule[field] }]);
    }
  }
  return joined;
}

/** Its only field, if that is a list of alternatives. */
function choiceOf(rule: AccessRule): Field | undefined {
  const [field, ...others] = fieldsOf(rule);
  const isChoice = Array.isArray(rule[field]) && !CONJUNCTIVE.includes(field);
  return isChoice && others.length === 0 ? field : undefined;
}

function alternativesOf(rule: AccessRule): AccessRule[] {
  return choiceOf(rule) === 'any' ? (rule.any as AccessRule[]) : [rule];
}

export function anyOf(rules: readonly AccessRule[]): AccessRule {
  const alternatives: AccessRule[] = [];
  const byField = new Map<Field, AccessRule>();
  for (const rule of rules.flatMap(alternativesOf)) {
    const field = choiceOf(rule);
    const earlier = field && byField.get(field);
    if (earlier !== undefined) append(earlier, field as Field, rule[field as Field]);
    else alternatives.push({ ...rule });
    if (field !== undefined && earlier === undefined)
      byField.set(field, alternatives.at(-1) as AccessRule);
  }
  if (alternatives.length === 0) return NEVER;
  return alternatives.length === 1 ? alternatives[0] : { any: alternatives };
}

export function not(rule: AccessRule): AccessRule {
  return { none: alternativesOf(rule) };
}
