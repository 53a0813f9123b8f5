// Conditions whose ACLs belong to one part of a filter, and not to its listener or cluster.
import { within, type FieldPath } from '../model/resource.js';
import { toByteString } from '../net/latin1.js';
import { Acls, Truth } from '../rules/conditions.js';
import type { Condition, Phase } from '../rules/context.js';
import { splitWords } from '../rules/syntax.js';
import type { FilterSite } from './kind.js';

/** With no text, the condition always holds. */
export type ConditionMaker = (field: FieldPath, text?: string, phase?: Phase) => Condition;

/** `field` is that of the lines. */
export function withAcls(
  site: FilterSite,
  field: FieldPath,
  lines: readonly string[] = [],
): ConditionMaker {
  const acls = new Acls();
  const wordsOf = (text: string): string[] => splitWords(toByteString(text));
  lines.forEach((line, index) => {
    const at = [...field, index];
    within(at, () => acls.define(wordsOf(line), site.ruleSite(at, 'after-response')));
  });
  return (at, text, phase = 'request') => {
    if (text === undefined) return () => true;
    const question = within(at, () => acls.compile(wordsOf(text), site.ruleSite(at, phase)));
    return (context) => question(context) === Truth.Yes;
  };
}
