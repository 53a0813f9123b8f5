// The settings and the state of one source of traces, which decide whether an event is reported.
import { TRACE_LEVELS, type Criterion, type SourceKind } from './sources.js';

export const TRIGGERS = ['event', 'start', 'stop', 'pause'] as const;

/** What an event is about, by each criterion that it has. */
export type Subjects = Partial<Record<Criterion, unknown>>;

export class TraceSource {
  state: 'stopped' | 'waiting' | 'running' = 'stopped';
  sink = 'none';
  level = 'user';
  verbosity = 'clean';
  criterion: Criterion = 'nothing';
  followed: TraceSource | null = null;
  /** What it has locked on. */
  locked: unknown = undefined;
  /** The events that are reported, and those that start, stop and pause it. */
  readonly triggers: Record<(typeof TRIGGERS)[number], Set<string>>;

  constructor(
    readonly name: string,
    readonly kind: SourceKind,
  ) {
    this.triggers = {
      event: new Set(kind.events),
      start: new Set(),
      stop: new Set(),
      pause: new Set(),
    };
  }

  moveTo(state: TraceSource['state']): void {
    this.state = state;
    this.locked = undefined;
  }

  /** Goes through what the event triggers, and tells whether it is reported. */
  admits(event: string, level: string, subjects: Subjects): boolean {
    const { triggers, followed } = this;
    const wanted =
      triggers.event.has(event) && TRACE_LEVELS.indexOf(level) <= TRACE_LEVELS.indexOf(this.level);
    if (followed?.locked !== undefined && subjects[followed.criterion] === followed.locked)
      return wanted;
    if (this.state === 'waiting' && triggers.start.has(event)) this.state = 'running';
    if (this.state !== 'running') return false;
    const subject = subjects[this.criterion];
    this.locked ??= subject;
    if (this.locked !== subject) return false;
    if (triggers.stop.has(event)) this.moveTo('stopped');
    else if (triggers.pause.has(event)) this.moveTo('waiting');
    return wanted;
  }
}
