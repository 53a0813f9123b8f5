// What rules and filters have of a module. A stream keeps the version that it has met first.
import { Outcome, type RuleContext } from '../../rules/context.js';
import { fromBytes } from '../../rules/fetches/define.js';
import type { Sample } from '../../rules/sample.js';
import { Admission } from '../../stream/admission.js';
import { Stream } from '../../stream/stream.js';
import type { ModuleHandle } from './rules.js';
import { fromModule, toModule } from './values.js';
import type { Version } from './version.js';
import { Call, Visit } from './visit.js';

/** A listener that has been replaced may still have streams, and these may name what the module has since lost. */
function memberOf<T>(group: Readonly<Record<string, T>> | undefined, name: string): T {
  if (group?.[name] === undefined) throw new Error('this version does not have it');
  return group[name];
}

/** Whether there is still a stream or a connection for an exception to end. */
function canFail(context: RuleContext): boolean {
  return context instanceof Stream ? !context.over : context instanceof Admission;
}

export class Handle implements ModuleHandle {
  current: Version | null = null;
  private readonly visits = new WeakMap<RuleContext, Visit>();
  /** For each stream that waits for an action, the end of its inspect delay, which goes on afterwards. */
  private readonly deadlines = new WeakMap<RuleContext, number>();

  visitOf(context: RuleContext): Visit {
    const known = this.visits.get(context);
    if (known !== undefined) return known;
    const visit = new Visit(this.current as Version, context);
    if (visit.stream !== null) this.visits.set(context, visit);
    return visit;
  }

  act(context: RuleContext, name: string, args: () => string[], canWait: boolean): Outcome {
    const visit = this.visitOf(context);
    const { stream, view, version } = visit;
    if (stream === null) return Outcome.Next;
    const { state } = stream;
    const resumes = canWait && this.deadlines.has(context);
    if (!resumes) {
      const call = new Call(`action ${name}`, canWait ? (stream.response ?? stream.request) : null);
      const given = args().map(fromBytes);
      const wake = (): void => stream.guard(() => stream.wake());
      visit.begin(
        call,
        () => memberOf(version.module.actions, name)(view, ...given),
        canWait ? wake : null,
      );
    }
    if (visit.call?.pending) {
      if (!resumes) this.deadlines.set(context, state.deadline);
      state.deadline = Infinity;
      return Outcome.Wait;
    }
    if (resumes) state.deadline = this.deadlines.get(context) as number;
    this.deadlines.delete(context);
    return visit.conclude() ? Outcome.Next : Outcome.Stop;
  }

  fetch(context: RuleContext, name: string, args: readonly string[]): Sample | undefined {
    const visit = this.visitOf(context);
    return this.sample(visit, `fetch ${name}`, () =>
      memberOf(visit.version.module.fetches, name)(visit.view, ...args.map(fromBytes)),
    );
  }

  convert(
    context: RuleContext,
    name: string,
    input: Sample,
    args: readonly string[],
  ): Sample | undefined {
    const visit = this.visitOf(context);
    return this.sample(visit, `converter ${name}`, () =>
      memberOf(visit.version.module.converters, name)(toModule(input), ...args.map(fromBytes)),
    );
  }

  private sample(
    { version, context }: Visit,
    what: string,
    work: () => unknown,
  ): Sample | undefined {
    try {
      return fromModule(work());
    } catch (error) {
      // Giving no sample would let a request past a rule that should deny it.
      if (canFail(context)) throw new Error(version.describe(what, error), { cause: error });
      version.report(what, error);
      return undefined;
    }
  }
}
