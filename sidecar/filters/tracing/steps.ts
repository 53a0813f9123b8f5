// Notes which filters and rule sets a stream has been through, and when.
import type { Clock } from '../../base/clock.js';
import type { Hook, Observer, RuleInfo, RuleSetInfo } from '../../rules/observer.js';
import { RulesFilter } from '../../stream/rules-filter.js';
import type { Attributes, AttributeValue, Span } from '../../telemetry/traces/recent.js';

const MAX_NOTES = 64;
const MAX_STEPS = 64;
const MAX_RULES = 16;

interface Named {
  readonly name: string;
}

/** One run of a filter's hook, or of a rule set. */
export class Step {
  /** -1 while the stream is in it. */
  end = -1;
  tried = 0;
  /** The first rules whose conditions held, and the last one if nothing was tried after it. */
  applied: RuleInfo[] | null = null;
  acting: RuleInfo | null = null;
  /** Set at the stream's end, if it gets one. */
  span: Span | null = null;

  constructor(
    readonly subject: Named | RuleSetInfo,
    /** Null for a rule set. */
    readonly hook: Hook | null,
    readonly start: number,
  ) {}
}

/** What a module has said, and in which step. */
interface Note {
  readonly step: Step | undefined;
  writeTo(span: Span): void;
}

export class Steps implements Observer {
  notes: Note[] | null = null;
  readonly list: Step[] = [];
  /** They nest when a step answers, and the answer passes others on its way out. */
  readonly entered: Step[] = [];

  constructor(
    private readonly clock: Clock,
    private readonly tracing: Named,
  ) {}

  enterFilter(filter: Named, hook: Hook): void {
    if (filter !== this.tracing && !(filter instanceof RulesFilter)) this.enter(filter, hook);
  }

  leaveFilter(filter: Named): void {
    this.leave(filter);
  }

  enterRules(set: RuleSetInfo): void {
    this.enter(set, null);
  }

  leaveRules(set: RuleSetInfo): void {
    this.leave(set);
  }

  onRule(rule: RuleInfo, holds: boolean): void {
    const step = this.entered.at(-1);
    if (step === undefined) return;
    step.tried++;
    step.acting = holds ? rule : null;
    if (holds && (step.applied ??= []).length < MAX_RULES) step.applied.push(rule);
  }

  onAttribute(name: string, value: AttributeValue): void {
    this.note((span) => (span.attributes[name] = value));
  }

  onEvent(name: string, attributes: Attributes): void {
    const time = this.clock.epoch + this.clock.tick();
    this.note((span) => span.events.push({ name, time, attributes }));
  }

  private note(writeTo: Note['writeTo']): void {
    if ((this.notes ??= []).length < MAX_NOTES)
      this.notes.push({ step: this.entered.at(-1), writeTo });
  }

  private enter(subject: Named, hook: Hook | null): void {
    const step = new Step(subject, hook, this.clock.tick());
    if (this.list.length < MAX_STEPS) this.list.push(step);
    this.entered.push(step);
  }

  private leave(subject: Named): void {
    const step = this.entered.at(-1);
    if (step?.subject !== subject) return;
    step.end = this.clock.tick();
    this.entered.pop();
  }
}
