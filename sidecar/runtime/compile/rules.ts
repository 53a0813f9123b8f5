// Loads the rule language for the first resource that uses it.
import { createRequire } from 'node:module';
import type * as Rules from '../../rules/compile.js';
import type { RuleSets } from '../../rules/context.js';

export function ruleCompiler(source: Rules.RuleSource, owner: string): Rules.RuleCompiler {
  const { RuleCompiler } = createRequire(import.meta.url)('../../rules/compile.js') as typeof Rules;
  return new RuleCompiler(source, owner);
}

/** Null if there is no rule. */
export function compileRules(source: Rules.RuleSource, owner: string): RuleSets | null {
  const { acls, httpRequest, httpResponse, httpAfterResponse } = source;
  if ([acls, httpRequest, httpResponse, httpAfterResponse].every((lines) => !lines?.length))
    return null;
  return ruleCompiler(source, owner).ruleSets();
}
