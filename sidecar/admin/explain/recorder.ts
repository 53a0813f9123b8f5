// Writes down each step of a dry run, with why it was taken and what it did to the request.
import type { RequestHead } from '../../http/message.js';
import type { Observer, RuleInfo } from '../../rules/observer.js';
import { toText, type Sample } from '../../rules/sample.js';
import type { Listener } from '../../stream/listener.js';
import type { Message, Step } from './report.js';

const CREDENTIALS = /^(authorization|proxy-authorization|cookie|set-cookie|x-api-key)$/;
const NAMES_CREDENTIAL = /auth|cook|jwt|token|secret|api-key/i;
const PATTERN_EDITS = ['add-acl', 'del-acl', 'set-map', 'del-map'];
/** They only carry rules or logs, which have steps of their own or none. */
const UNLISTED = ['rules', 'log', 'access-log', 'tracing', 'hello'];
const MAX_SAMPLES = 10;
const MAX_SAMPLE_LENGTH = 200;
/** A listener may have thousands of routes. */
const MAX_MISSES = 200;

export function pairsOf(fields: readonly string[]): Message['headers'] {
  return fields.flatMap((name, at) =>
    at % 2 === 0 ? [[name, CREDENTIALS.test(name) ? '(redacted)' : fields[at + 1]] as const] : [],
  );
}

export function messageOf(request: RequestHead | null): Message {
  return {
    method: request?.method ?? '',
    target: request?.target ?? '',
    headers: pairsOf(request?.headers.fields ?? []),
  };
}

function differences(before: Message, after: Message): string[] {
  const linesOf = ({ headers }: Message): string[] =>
    headers.map(([name, value]) => `${name}: ${value}`);
  const [gone, added] = [linesOf(before), [] as string[]];
  for (const line of linesOf(after)) {
    if (gone.includes(line)) gone.splice(gone.indexOf(line), 1);
    else added.push(`+ ${line}`);
  }
  return [
    ...(['method', 'target'] as const)
      .filter((part) => before[part] !== after[part])
      .map((part) => `${part} ${before[part]} becomes ${after[part]}`),
    ...gone.map((line) => `- ${line}`),
    ...added,
  ];
}

export class Recorder implements Observer {
  readonly steps: Step[] = [];
  /** The rule or filter that is acting. */
  current: Step | null = null;
  private reasons: string[] = [];
  private seen: Message;
  private misses = 0;

  constructor(
    private readonly listener: Listener,
    private readonly request: RequestHead | null,
  ) {
    this.seen = messageOf(request);
  }

  enterFilter({ name }: { name: string }, hook: string): void {
    if (hook === 'request' && !UNLISTED.includes(name))
      this.current = this.add('filter', `filter ${name}`, name, 'passed');
  }

  leaveFilter(): void {
    this.settle();
  }

  skip(name: string): void {
    if (UNLISTED.includes(name)) return;
    this.add('filter', `filter ${name}`, name, 'skipped').reasons.push('a dry run does not try it');
  }

  enterRules(): void {}

  leaveRules(): void {
    this.settle();
  }

  onRule({ label, text, action, place }: RuleInfo, holds: boolean): void {
    const where = place.file === label ? undefined : `${place.file}:${place.line}`;
    const step = this.add('rule', label, text, holds ? 'matched' : 'not matched', where);
    if (holds && PATTERN_EDITS.includes(action))
      step.reasons.push('a dry run leaves the set as it is');
    if (holds) this.current = step;
  }

  onReason(text: string): void {
    this.current?.reasons.push(text);
  }

  onAcl(text: string, samples: readonly Sample[], matches: boolean): void {
    const shown = samples
      .slice(0, MAX_SAMPLES)
      .map((sample) => JSON.stringify(toText(sample).slice(0, MAX_SAMPLE_LENGTH)));
    const hidden = NAMES_CREDENTIAL.test(text.split(' ', 1)[0]);
    this.reasons.push(
      `{ ${text} } is ${matches} for ${shown.length === 0 ? 'no value' : hidden ? 'its value' : shown.join(', ')}`,
    );
  }

  onRoute(index: number, mismatch: string | null): void {
    const { name, settings } = this.listener;
    const route = settings.router.routes[index];
    if (mismatch !== null && ++this.misses > MAX_MISSES) {
      this.reasons = [];
      if (this.misses === MAX_MISSES + 1)
        this.add('route', `listeners[${name}].routes`, 'further routes', 'not matched');
      return;
    }
    const target = route.shares
      .map(({ cluster, weight }) => (route.shares.length > 1 ? `${cluster} (${weight})` : cluster))
      .join(', ');
    const other = route.clusterFormat === null ? 'no cluster' : 'the cluster that a format names';
    const step = this.add(
      'route',
      `listeners[${name}].routes[${index}]`,
      `${route.name} to ${target || other}`.trim(),
      mismatch === null ? 'matched' : 'not matched',
      route.origin || undefined,
    );
    if (mismatch !== null) step.reasons.unshift(`it wants ${mismatch}`);
  }

  /** Gives what has changed to the step that is acting, or else to a step for the settings. */
  settle(): void {
    const now = messageOf(this.request);
    const changes = differences(this.seen, now);
    const { current } = this;
    this.seen = now;
    this.current = null;
    if (changes.length > 0)
      (current ?? this.add('filter', 'settings', 'forwarding fields', 'passed')).changes.push(
        ...changes,
      );
  }

  private add(
    kind: Step['kind'],
    label: string,
    text: string,
    result: Step['result'],
    place?: string,
  ): Step {
    this.settle();
    const step = { kind, label, place, text, result, reasons: this.reasons.splice(0), changes: [] };
    this.steps.push(step);
    return step;
  }
}
