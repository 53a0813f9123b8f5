// Compiles the rule strings of one listener or cluster into closures.
import type { Cluster, Listener } from '../model/generated/types.js';
import { snakeCase, within } from '../model/resource.js';
import { toByteString } from '../net/latin1.js';
import { headerActions } from './actions/headers.js';
import { normalizeUri } from './actions/normalize.js';
import { rewriteActions } from './actions/rewrites.js';
import { compilePage, verdictActions } from './actions/verdicts.js';
import { Acls } from './conditions.js';
import { Outcome, type Condition, type Phase, type RuleSets, type Step } from './context.js';
import { compileFormat, type Format } from './format.js';
import { compileAddressHeader } from './forwarding.js';
import { Registry, Words } from './keyword.js';
import { parseBounded } from './sample.js';
import { parseCalls, splitWords } from './syntax.js';

export const ACTIONS = new Registry('action', [
  ...verdictActions,
  ...headerActions,
  ...rewriteActions,
  normalizeUri,
]);

const MAX_RULE_LENGTH = 128 * 1024;

export type RuleSource = Listener & Cluster;
type RuleField = Extract<keyof RuleSource, `http${string}` | `tcp${string}`>;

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

  /** A condition for routing, which starts with "if" or "unless". */
  condition(text: string): Condition {
    return this.acls.compile(wordsOf(text), this.requestPhase);
  }

  format(text: string): Format {
    return compileFormat(toByteString(text), this.requestPhase);
  }

  ruleSets(): RuleSets {
    const { errorPages = [], forwardedFor, originalTo } = this.source;
    const pages = errorPages.map(({ status = 0, reply }, index) =>
      within(['errorPages', index], () => {
        parseBounded(String(status), 200, 599);
        return [
          status,
          reply === undefined ? null : compilePage(new Words(wordsOf(reply)), status),
        ] as const;
      }),
    );
    return {
      connection: this.ruleSet('tcpRequestConnection', 'connection'),
      session: this.ruleSet('tcpRequestSession', 'connection'),
      requestContent: this.ruleSet('tcpRequestContent', this.requestPhase),
      request: this.ruleSet('httpRequest', 'request'),
      responseContent: this.ruleSet('tcpResponseContent', 'response'),
      response: this.ruleSet('httpResponse', 'response'),
      afterResponse: this.ruleSet('httpAfterResponse', 'after-response'),
      pages: new Map(pages),
      forwardedFor:
        forwardedFor && within(['forwardedFor'], () => compileAddressHeader(forwardedFor)),
      originalTo: originalTo && within(['originalTo'], () => compileAddressHeader(originalTo)),
    };
  }

  private get requestPhase(): Phase {
    return this.source.mode === 'tcp' ? 'connection' : 'request';
  }

  private ruleSet(field: RuleField, phase: Phase): Step {
    const rules = (this.source[field] ?? []).map((line, index) =>
      within([field, index], () =>
        this.rule(line, phase, `${this.owner}.${snakeCase(field)}[${index}]`),
      ),
    );
    return (context) => {
      for (let i = 0; i < rules.length; i++) {
        const outcome = rules[i](context);
        if (outcome > Outcome.Next) return outcome;
        i -= outcome;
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
