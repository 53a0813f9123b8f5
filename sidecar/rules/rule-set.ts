// Runs a list of rules, which may stop half-way to wait for payload.
import { RewriteError } from './actions/headers.js';
import { Truth, type Question } from './conditions.js';
import { Outcome, type Direction, type RuleContext, type Step } from './context.js';
import type { RuleInfo, RuleSetInfo } from './observer.js';

export interface Rule extends RuleInfo {
  readonly step: Step;
  readonly condition: Question | null;
}

/** In `resumeAt`: the rule's condition has held, and it is its action that waits. */
const IN_ACTION = 0.5;

function forgiving(rule: Rule): Rule {
  const step: Step = (context) => {
    try {
      return rule.step(context);
    } catch (error) {
      if (context.state.strictRewrites || !(error instanceof RewriteError)) throw error;
      return Outcome.Next;
    }
  };
  return { ...rule, step };
}

export function ruleSetOf(info: RuleSetInfo, rules: readonly Rule[]): Step {
  if (rules.length === 0) return () => Outcome.Next;
  if (!rules.some(({ action }) => action === 'strict-mode')) return inOrder(info, rules);
  const run = inOrder(info, rules.map(forgiving));
  return (context) => {
    if (!context.state.waits) context.state.strictRewrites = true;
    return run(context);
  };
}

function inOrder(info: RuleSetInfo, rules: readonly Rule[]): Step {
  return (context: RuleContext) => {
    const { state, observer } = context;
    const { resumeAt } = state;
    if (observer && !state.waits) observer.enterRules(info);
    let outcome = Outcome.Next;
    state.resumeAt = 0;
    for (let i = Math.floor(resumeAt); i < rules.length && outcome === Outcome.Next; i++) {
      const { step, condition, place } = rules[i];
      const truth =
        condition === null || resumeAt === i + IN_ACTION ? Truth.Yes : condition(context);
      if (observer && truth !== Truth.NotYet && resumeAt !== i + IN_ACTION)
        observer.onRule(rules[i], truth === Truth.Yes);
      if (truth === Truth.No) continue;
      state.running = place;
      const result = truth === Truth.NotYet ? Outcome.Wait : step(context);
      if (result === Outcome.Wait) {
        state.resumeAt = truth === Truth.Yes ? i + IN_ACTION : i;
        state.waitingRule = place;
      }
      if (result === Outcome.Allow) state.lastRule = place;
      if (result < 0) i -= result;
      else outcome = result;
    }
    state.running = null;
    state.waits = outcome === Outcome.Wait;
    if (!state.waits) state.lookalikes?.drop(context);
    if (observer && !state.waits) observer.leaveRules(info);
    if (state.hints !== null) context.sendHints();
    return outcome;
  };
}

/** Lets content rules wait this long in all, while there can be more payload. */
export function inspecting(rules: Step, direction: Direction, delay: number): Step {
  return (context) => {
    const { state, clock } = context;
    if (state.deadline < 0) state.deadline = clock.now + delay;
    // The end of an HTTP message is not the end of its connection, so it does not cut the delay short.
    context.mayWait =
      clock.now < state.deadline &&
      (context.mode === 'http' || !context.payload(direction).complete);
    const outcome = rules(context);
    context.mayWait = false;
    if (outcome !== Outcome.Wait) state.deadline = -1;
    return outcome;
  };
}
