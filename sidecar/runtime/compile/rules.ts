// Loads the rule language for the first resource that uses it.
import { createRequire } from 'node:module';
import type * as Rules from '../../rules/compile.js';
import type { RuleSets } from '../../rules/context.js';

export function ruleCompiler(source: Rules.RuleSource, owner: string): Rules.RuleCompiler {
  const { RuleCompiler } = createRequire(import.meta.url)('../../rules/compile.js') as typeof Rules;
  return new RuleCompiler(source, owner);
}

const RULE_FIELD = /^(acls|http|tcp|errorPages|forwardedFor|originalTo)/;

/** Null if the resource has nothing that needs the rule language. */
export function compileRules(source: Rules.RuleSource, owner: string): RuleSets | null {
  const used = Object.entries(source).some(
    ([key, value]) => value !== undefined && RULE_FIELD.test(key),
  );
  return used ? ruleCompiler(source, owner).ruleSets() : null;
}
