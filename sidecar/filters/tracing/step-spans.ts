// The spans of filters and rule sets, and the naming of the one that ended a stream.
import type { FailureKind } from '../../http/failure.js';
import type { RuleInfo, RuleSetInfo } from '../../rules/observer.js';
import type { Stream } from '../../stream/stream.js';
import type { Attributes, Span } from '../../telemetry/traces/recent.js';
import type { Ids } from './ids.js';
import { markError, newSpan } from './span.js';
import { Step, type Steps } from './steps.js';

/** These befall a stream while a step holds it, and are not that step's doing. */
const INTERRUPTIONS = new Set<FailureKind | undefined>([
  'client_aborted',
  'client_timeout',
  'deadline_exceeded',
  'killed',
]);

/** Not its text, which may hold a secret. */
function describeRule({ label, action, place }: RuleInfo): Attributes {
  const attributes: Attributes = { 'pillion.rule': label, 'pillion.rule.action': action };
  if (place.file !== label) attributes['pillion.rule.place'] = `${place.file}:${place.line}`;
  return attributes;
}

/** The step that refused, failed or answered the stream, if any did. */
export function endingStep(stream: Stream, { list, entered }: Steps): Step | undefined {
  const { failure, attempt, response } = stream;
  if (INTERRUPTIONS.has(failure?.kind)) return undefined;
  if (entered.length > 0) return entered.at(-1);
  // A filter that answers as a server would has left its hook by then.
  if (failure === null && attempt === null && response !== null && !stream.ownResponse)
    return list.findLast(({ hook }) => hook === 'request');
  // It was outside the hooks that are observed, as in attaching or in a transform.
  const name = /^(?:by )?filter ([\w.-]+)/.exec(failure?.detail ?? '')?.[1];
  return name === undefined ? undefined : new Step({ name }, 'send', stream.clock.now);
}

export function describeEnding({ attributes }: Span, { subject, hook, acting }: Step): void {
  if (hook !== null) {
    attributes['pillion.ended_by'] = `filter ${subject.name}`;
    attributes['pillion.filter'] = subject.name;
  } else if (acting !== null) {
    attributes['pillion.ended_by'] = `rule ${acting.label}`;
    Object.assign(attributes, describeRule(acting));
  } else {
    attributes['pillion.ended_by'] = `rules ${subject.name}`;
  }
}

function spanOf(step: Step, id: string, root: Span, epoch: number): Span {
  const { subject, hook, applied } = step;
  const start = epoch + step.start;
  const end = step.end < 0 ? root.end : epoch + step.end;
  if (hook !== null) {
    const attributes = { 'pillion.filter': subject.name, 'pillion.filter.hook': hook };
    return newSpan('internal', `filter ${subject.name}`, id, root.id, start, end, attributes);
  }
  const span = newSpan('internal', `rules ${subject.name}`, id, root.id, start, end, {
    'pillion.rules.owner': (subject as RuleSetInfo).owner,
    'pillion.rules.tried': step.tried,
  });
  for (const rule of applied ?? [])
    span.events.push({ name: 'rule', time: start, attributes: describeRule(rule) });
  return span;
}

export function stepSpans(
  { failure, clock }: Stream,
  { list }: Steps,
  ending: Step | undefined,
  root: Span,
  ids: Ids,
): Span[] {
  // Most `send` hooks only finish what their filter began, and would double its spans.
  const repeats = (step: Step): boolean =>
    step.hook === 'send' && list.find(({ subject }) => subject === step.subject) !== step;
  const shown = list.filter((step) => step === ending || !repeats(step));
  if (ending !== undefined && !list.includes(ending)) shown.push(ending);
  return shown.map((step) => {
    const span = (step.span = spanOf(step, ids.span(), root, clock.epoch));
    if (step !== ending) return span;
    describeEnding(span, step);
    if (failure !== null) markError(span, failure.kind, failure.detail);
    return span;
  });
}
