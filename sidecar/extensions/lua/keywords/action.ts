// A script's function as the action of a rule.
import { Failure } from '../../../http/failure.js';
import { Outcome, type Direction, type RuleContext } from '../../../rules/context.js';
import { TXN, Txn } from '../api/txn.js';
import type { Args } from '../vm/args.js';
import { Job } from '../vm/job.js';
import { handle, type Ref } from '../vm/values.js';
import type { Script } from '../script.js';
import type { LuaKeyword } from './table.js';

export const ACTION_CODES = {
  CONTINUE: 0,
  STOP: 1,
  YIELD: 2,
  ERROR: 3,
  DONE: 4,
  DENY: 5,
  ABORT: 6,
  INVALID: 7,
};
const RULE_SETS = ['tcp-req', 'tcp-res', 'http-req', 'http-res', 'http-after-res'];

/** An action that has begun, and not ended. */
interface Run {
  readonly txn: Txn;
  /** Null between a YIELD and the next call. */
  job: Job | null;
  /** The deadline that the rule set had. */
  readonly deadline: number;
}

const runs = new WeakMap<RuleContext, Run>();

/** `act.wake_time` and `filter.wake_time`. Both are called with a dot or a colon. */
export function setWakeTime(args: Args): void {
  args.job.wakeTime = args.number(args.count);
}

function failureFor(code: unknown, direction: Direction): Failure | null {
  const isRequest = direction === 'request';
  switch (code) {
    case ACTION_CODES.DENY:
      return new Failure('denied', 'by a script', 'answered', isRequest ? 403 : 502);
    case ACTION_CODES.ABORT:
      return new Failure('denied', 'aborted by a script', 'answered', 0);
    case ACTION_CODES.INVALID:
      return new Failure(isRequest ? 'bad_request' : 'bad_response', 'says a script');
    case ACTION_CODES.ERROR:
      return new Failure('internal_error', 'says a script');
    default:
      return null;
  }
}

function conclude(txn: Txn, code: unknown, direction: Direction): Outcome {
  const failure = failureFor(code, direction);
  if (txn.ending !== null) txn.ending();
  else if (failure !== null) txn.context.fail(failure);
  else if (code === ACTION_CODES.STOP || code === ACTION_CODES.DONE) return Outcome.Allow;
  else return Outcome.Next;
  return Outcome.Stop;
}

/** One name can stand for another function in each rule set. */
export class LuaAction implements LuaKeyword {
  private readonly bySet = new Map<string, { readonly callee: Ref; readonly count: number }>();

  constructor(
    private readonly script: Script,
    private readonly name: string,
  ) {}

  add(sets: readonly string[], callee: Ref, count: number): void {
    for (const set of sets) {
      if (!RULE_SETS.includes(set))
        throw new Error(`"${set}" is not a rule set; there is ${RULE_SETS.join(', ')}`);
      if (this.bySet.has(set)) throw new Error(`the ${this.name} is already registered for ${set}`);
      this.bySet.set(set, { callee, count });
    }
  }

  check(set: string, args: readonly string[]): void {
    const { count } = this.functionFor(set);
    if (args.length !== count) throw new Error(`it takes ${count} arguments, not ${args.length}`);
  }

  act(context: RuleContext, args: readonly string[], set: string): Outcome {
    return this.script.orSkip(this.name, Outcome.Next, () => this.run(context, args, set));
  }

  private functionFor(set: string): { callee: Ref; count: number } {
    const found = this.bySet.get(set);
    if (found !== undefined) return found;
    throw new Error(`it is registered only for ${[...this.bySet.keys()].join(', ')}`);
  }

  private run(context: RuleContext, args: readonly string[], set: string): Outcome {
    const { script } = this;
    const { callee } = this.functionFor(set);
    const { state, clock } = context;
    const mayWait = set !== 'http-after-res';
    const waiting = mayWait ? runs.get(context) : undefined;
    const run = waiting ?? {
      txn: new Txn(script, context, 'action'),
      job: null,
      deadline: state.deadline,
    };
    const job = (run.job ??= new Job(script.vm, callee, [handle(TXN, run.txn), ...args], {
      timeout: script.timeouts.session,
      onWake: mayWait ? () => context.wake() : undefined,
    }));
    if (mayWait) runs.delete(context);
    state.deadline = run.deadline;
    const ended = job.run();
    // A content rule is called again only until its time to inspect is up.
    const patient = mayWait && (set.startsWith('http') || context.mayWait);
    if (ended && !(job.result === ACTION_CODES.YIELD && patient))
      return conclude(run.txn, job.result, set.endsWith('req') ? 'request' : 'response');
    if (ended) run.job = null;
    if (waiting === undefined) state.onEnd(() => run.job?.cancel());
    runs.set(context, run);
    const last = run.deadline < 0 ? Infinity : run.deadline;
    state.deadline = ended ? Math.min(clock.now + job.wakeTime, last) : Infinity;
    return Outcome.Wait;
  }
}
