// Reads one scope of an SPOE configuration file.
import { messageOf } from '../../base/diagnostics.js';
import type { TargetLine } from '../../haproxy/config/gathered/logs.js';
import { linesOf, textOf, type Line } from '../../haproxy/config/lines.js';
import { takeTargetLine } from '../../haproxy/config/logs/targets.js';
import type { Keywords, LineSite, Placed, Whole } from '../../haproxy/config/proxy.js';
import { oneOf, takeKeyword, takeTime } from '../../haproxy/config/values.js';
import type { Spoe, SpoeGroup, SpoeMessage } from '../../model/generated/types.js';
import { Words } from '../../rules/keyword.js';
import { parseBounded } from '../../rules/sample.js';
import { joinWords } from '../../rules/syntax.js';
import { EVENTS } from './rules.js';

const EVENT_NAMES = EVENTS.map((event) => `on-${event.replaceAll('_', '-')}`);

/** HAProxy 3.1 and later ignore these too. */
const WITHOUT_EFFECT = [
  'maxconnrate',
  'maxerrrate',
  'option async',
  'no option async',
  'option send-frag-payload',
  'no option send-frag-payload',
];

export class SpoeScope {
  /** Its messages and groups are left to `finish`. */
  readonly spec: Spoe = { timeout: 0 };
  readonly log: TargetLine[] = [];
  private pipelining = true;
  private readonly messages = new Map<string, SpoeMessage>();
  private readonly groups = new Map<string, Placed<string>[]>();
  private readonly usedMessages: Placed<string>[] = [];
  private readonly usedGroups: Placed<string>[] = [];

  constructor(private readonly whole: Whole) {}

  /** With no name, the lines before any scope count. Faults go to the problems. */
  read(file: string, text: string, name: string | undefined): void {
    const { global, problems, notices } = this.whole;
    const sections = {
      'spoe-agent': (words: Words) => this.openAgent(words),
      'spoe-message': (words: Words) => this.openMessage(words),
      'spoe-group': (words: Words) => this.openGroup(words),
    };
    let scope: string | undefined;
    let keywords: Keywords<LineSite> = {};
    const headers = Object.entries(sections).map(([key, open]) => [
      key,
      (words: Words) => (keywords = open(words)),
    ]);
    for (const line of linesOf(file, text, { ...global.env }, problems, notices)) {
      const opened = /^\[(.+)]$/.exec(line.words.join(' '));
      if (opened !== null) scope = textOf(opened[1]);
      else if (scope === name) this.readLine(line, { ...keywords, ...Object.fromEntries(headers) });
    }
  }

  /** Only what the agent names is kept. */
  finish(): Spoe {
    const isKnown = (kind: string, all: ReadonlyMap<string, unknown>) => (one: Placed<string>) => {
      if (all.has(one.value)) return true;
      this.whole.problems.push(`${one.place}  there is no ${kind} "${one.value}" in this scope`);
      return false;
    };
    const messageNames = (names: readonly Placed<string>[] = []): string[] =>
      names.filter(isKnown('spoe-message', this.messages)).map(({ value }) => value);
    const groups = this.usedGroups
      .filter(isKnown('spoe-group', this.groups))
      .map(({ value }): SpoeGroup => ({
        name: value,
        messages: messageNames(this.groups.get(value)),
      }));
    const onEvents = messageNames(this.usedMessages);
    const names = new Set([...onEvents, ...groups.flatMap(({ messages = [] }) => messages)]);
    const messages = [...names].map((name) => ({
      ...this.messages.get(name),
      ...(!onEvents.includes(name) && { event: undefined, condition: undefined }),
    }));
    return { ...this.spec, ...(!this.pipelining && { maxWaitingFrames: 1 }), messages, groups };
  }

  private readLine({ words: all, place }: Line, keywords: Keywords<LineSite>): void {
    const { whole } = this;
    try {
      const words = new Words(all);
      const [name, apply] = takeKeyword(keywords, words);
      if (apply === null) return void whole.withoutEffect.add(name);
      apply(words, { whole, place });
      if (words.rest().length > 0) throw new Error(`unexpected "${words.rest()[0]}"`);
    } catch (error) {
      whole.problems.push(`${place}  ${messageOf(error)}`);
    }
  }

  private openAgent(header: Words): Keywords<LineSite> {
    const { spec, log } = this;
    const takeName = (words: Words): string => textOf(words.take('the name'));
    const takeNumber = (words: Words): number => parseBounded(words.take('the number'), 1, 2 ** 31);
    if (spec.agent !== undefined) throw new Error('a scope has only one spoe-agent');
    spec.agent = takeName(header);
    spec.variablePrefix = spec.agent.replace(/[^\w.]/g, '_');
    return {
      ...Object.fromEntries(WITHOUT_EFFECT.map((name) => [name, null])),
      messages: (words, site) => this.usedMessages.push(...takeNames(words, site)),
      groups: (words, site) => this.usedGroups.push(...takeNames(words, site)),
      'use-backend': (words) => (spec.cluster = takeName(words)),
      log: (words, { place }) => log.push(takeTargetLine(words, place)),
      'no log': () => log.splice(0),
      'max-frame-size': (words) => (spec.maxFrameSize = takeNumber(words)),
      'max-waiting-frames': (words) => (spec.maxWaitingFrames = takeNumber(words)),
      'register-var-names': (words) => (spec.registeredVariables ??= []).push(...words.takeRest()),
      'timeout hello': (words) => (spec.helloTimeout = takeTime(words) || undefined),
      'timeout idle': (words) => (spec.idleTimeout = takeTime(words) || undefined),
      'timeout processing': (words) => (spec.timeout = takeTime(words)),
      'option pipelining': () => (this.pipelining = true),
      'no option pipelining': () => (this.pipelining = false),
      'option dontlog-normal': () => (spec.logErrorsOnly = true),
      'no option dontlog-normal': () => delete spec.logErrorsOnly,
      'option continue-on-error': () => (spec.continueOnError = true),
      'option force-set-var': () => (spec.createVariables = true),
      'option var-prefix': (words) => (spec.variablePrefix = takeName(words)),
      'option set-on-error': (words) => (spec.errorVariable = takeName(words)),
      'option set-process-time': (words) => (spec.processTimeVariable = takeName(words)),
      'option set-total-time': (words) => (spec.totalTimeVariable = takeName(words)),
    };
  }

  private openMessage(header: Words): Keywords<LineSite> {
    const name = newName(header, this.messages);
    const message: SpoeMessage = { name };
    this.messages.set(name, message);
    return {
      acl: (words) => (message.acls ??= []).push(joinWords(words.takeRest())),
      args: (words) => (message.args ??= []).push(...words.takeRest().map(textOf)),
      event(words) {
        message.event = EVENTS[EVENT_NAMES.indexOf(oneOf(words, EVENT_NAMES))];
        message.condition = joinWords(words.takeRest()) || undefined;
      },
    };
  }

  private openGroup(header: Words): Keywords<LineSite> {
    const members: Placed<string>[] = [];
    this.groups.set(newName(header, this.groups), members);
    return { messages: (words, site) => members.push(...takeNames(words, site)) };
  }
}

function takeNames(words: Words, { place }: LineSite): Placed<string>[] {
  return words.takeRest().map((word) => ({ value: textOf(word), place }));
}

function newName(header: Words, taken: ReadonlyMap<string, unknown>): string {
  const name = textOf(header.take('the name'));
  if (taken.has(name)) throw new Error(`"${name}" is already defined`);
  return name;
}
