// Compiles the rule strings of one listener or cluster into closures.
import { snakeCase, within } from '../model/resource.js';
import { toByteString } from '../net/latin1.js';
import { headerActions } from './actions/headers.js';
import { rewriteActions } from './actions/rewrites.js';
import { verdictActions } from './actions/verdicts.js';
import { Acls } from './conditions.js';
import { Outcome, type Condition, type Phase, type RuleSets, type Step } from './context.js';
import { Registry, Words } from './keyword.js';
import { parseCalls, splitWords } from './syntax.js';

export const ACTIONS = new Registry('action', [
  ...verdictActions,
  ...headerActions,
  ...rewriteActions,
]);

const MAX_RULE_LENGTH = 16_384;
const FIELDS = {
  request: 'httpRequest',
  response: 'httpResponse',
  'after-response': 'httpAfterResponse',
} as const;

export type RuleSource = Partial<Record<'acls' | (typeof FIELDS)[Phase], readonly string[]>>;

function wordsOf(line: string): string[] {
  if (line.length > MAX_RULE_LENGTH)
    throw new Error(`a rule can have at most ${MAX_RULE_LENGTH} characters`);
  return splitWords(toByteString(line));
}

export class RuleCompiler {
  private readonly acls = new Acls();

  /** `owner` names the resource in logs and spans, as in "listeners[in]". */
  constructor(
    private readonly source: RuleSource,
    private readonly owner: string,
  ) {
    source.acls?.forEach((line, index) =>
      within(['acls', index], () => this.acls.define(wordsOf(line))),
    );
  }

  /** A condition on a request, which starts with "if" or "unless". */
  condition(text: string): Condition {
    return this.acls.compile(wordsOf(text), 'request');
  }

  /** Null if there is no rule. */
  ruleSets(): RuleSets | null {
    if (Object.values(FIELDS).every((field) => !this.source[field]?.length)) return null;
    return {
      request: this.ruleSet('request'),
      response: this.ruleSet('response'),
      'after-response': this.ruleSet('after-response'),
    };
  }

  private ruleSet(phase: Phase): Step {
    const field = FIELDS[phase];
    const rules = (this.source[field] ?? []).map((line, index) =>
      within([field, index], () =>
        this.rule(line, phase, `${this.owner}.${snakeCase(field)}[${index}]`),
      ),
    );
    return (context) => {
      for (let i = 0; i < rules.length; i++) {
        const outcome = rules[i](context);
        if (outcome !== Outcome.Next) return outcome;
      }
      return Outcome.Next;
    };
  }

  private rule(line: string, phase: Phase, label: string): Step {
    const words = new Words(wordsOf(line));
    const first = words.take('the action');
    const [{ name, args }, ...more] = parseCalls(first);
    const action = ACTIONS.get(name);
    if (more.length > 0 || (args.length > 0 && !action.args.startsWith('(')))
      throw new Error(`"${first}" is not an action`);
    if (!action.phases.includes(phase))
      throw new Error(`"${name}" cannot be used in ${phase} rules`);
    const step = action.compile(words, { phase, args, label });
    if (words.rest().length === 0) return step;
    const holds = this.acls.compile(words.rest(), phase);
    return (context) => (holds(context) ? step(context) : Outcome.Next);
  }
}
