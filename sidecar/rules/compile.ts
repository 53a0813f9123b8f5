// Compiles the rule strings of one resource into closures.
import { messageOf } from '../base/diagnostics.js';
import type { Cluster, Listener, Settings } from '../model/generated/types.js';
import { FieldError, snakeCase, within, type FieldPath, type Need } from '../model/resource.js';
import { toByteString } from '../net/latin1.js';
import { dispatchActions } from './actions/dispatch.js';
import { checkFieldName, fieldValueOf, headerActions, oddNameSteps } from './actions/headers.js';
import { normalizeUri } from './actions/normalize.js';
import { packedHeaderActions } from './actions/packed-headers.js';
import { resolveAction } from './actions/resolve.js';
import { rewriteActions } from './actions/rewrites.js';
import { sendingHints, signalActions } from './actions/signals.js';
import { compilePage, verdictActions } from './actions/verdicts.js';
import { bodyAtHand, waitActions } from './actions/waits.js';
import { captureAction, CaptureSlots } from './captures.js';
import { Acls, Truth } from './conditions.js';
import {
  Outcome,
  type Condition,
  type Direction,
  type Page,
  type Phase,
  type RuleContext,
  type RulePlace,
  type RuleSetName,
  type RuleSets,
  type Site,
  type Step,
} from './context.js';
import { compileExpression } from './expression.js';
import { FEATURES } from './features/index.js';
import { compileFormat, type Format } from './format.js';
import { compileAddressHeader, compileForwarded } from './forwarding.js';
import { directionOf, KeywordTable, Words, type ActionSite, type Read } from './keyword.js';
import { patternActions } from './patterns/keywords.js';
import { routesReadBody } from './routed-body.js';
import { inspecting, ruleSetOf } from './rule-set.js';
import { parseBounded } from './sample.js';
import { standingRules, type AnalysedRule } from './standing.js';
import { parseCalls, splitWords, type Call } from './syntax.js';
import { tableActions } from './tables/actions.js';
import { compileStick, type StickRule } from './tables/stick.js';

export const ACTIONS = new KeywordTable(
  'action',
  [
    ...verdictActions,
    ...headerActions,
    ...packedHeaderActions,
    ...rewriteActions,
    ...waitActions,
    ...signalActions,
    ...dispatchActions,
    ...patternActions,
    ...tableActions,
    ...FEATURES.flatMap(({ actions }) => actions),
    normalizeUri,
    captureAction,
    resolveAction,
  ],
  ({ actions }) => actions,
);

const MAX_RULE_LENGTH = 1024 * 1024;

/** Each field that is a rule set, with its name in logs. */
const ORIGINS = {
  tcpRequestConnection: 'tcp-req-conn',
  tcpRequestSession: 'tcp-req-sess',
  tcpRequestContent: 'tcp-req-cont',
  tcpResponseContent: 'tcp-res-cont',
  httpRequest: 'http-req',
  httpResponse: 'http-res',
  httpAfterResponse: 'http-after-res',
  variables: '',
};

export interface RuleSource {
  readonly kind: string;
  readonly spec: Listener & Cluster & Settings;
  readonly locate?: (field: FieldPath) => string;
  readonly onWarning?: (field: FieldPath, message: string) => void;
  /** Is told of each fetch and converter. */
  readonly onCall?: (field: FieldPath, call: Call) => void;
}

function wordsOf(line: string): string[] {
  if (line.length > MAX_RULE_LENGTH)
    throw new Error(`a rule can have at most ${MAX_RULE_LENGTH} characters`);
  return splitWords(toByteString(line));
}

/** A connection that these rules let in is a session, for the entries that it tracks. */
function countingSessions(rules: Step): Step {
  return (context) => {
    const outcome = rules(context);
    if (outcome !== Outcome.Stop) context.trackers?.countSession();
    return outcome;
  };
}

/** Gives the stream's `beforeRules` hooks their turn first. */
function afterHooks(set: RuleSetName, ofListener: boolean, rules: Step): Step {
  return (context) => {
    const hooks = context.state.beforeRules;
    if (hooks === null) return rules(context);
    for (const hook of hooks) if (hook(set, ofListener) === Outcome.Wait) return Outcome.Wait;
    return rules(context);
  };
}

export class RuleCompiler {
  private readonly acls = new Acls();
  private readonly spec: RuleSource['spec'];
  private readonly slots: CaptureSlots;
  /** Kept until `finish`, so that every faulty line is reported at once. */
  private readonly faults: FieldError[] = [];
  /** The fetches and converters of the rule that is being compiled. */
  private calls: Call[] | null = null;
  private readonly bodiesRead = new Set<Direction>();
  /** By their fields, the `tcp_request` rules, until the standing rules have been made of them. */
  private readonly admitting = new Map<keyof typeof ORIGINS, AnalysedRule[]>();

  /** Adds to `needs` each resource that the rules name. */
  constructor(
    private readonly source: RuleSource,
    private readonly needs: Need[],
  ) {
    this.spec = source.spec;
    this.slots = new CaptureSlots(this.spec.captures ?? []);
    this.each('acls', (line, field) =>
      this.acls.define(wordsOf(line), this.site(field, 'after-response')),
    );
  }

  /** A condition for routing, which starts with "if" or "unless". */
  condition(field: FieldPath, text: string): Condition {
    return this.attempt(field, () => this.conditionOf(field, wordsOf(text))) ?? (() => false);
  }

  format(field: FieldPath, text: string, phase = this.requestPhase): Format {
    return (
      this.attempt(field, () => compileFormat(toByteString(text), this.site(field, phase))) ??
      (() => '')
    );
  }

  expression(field: FieldPath, text: string, phase = this.requestPhase): Read {
    return (
      this.attempt(field, () => this.actionSite(field, phase).expression(toByteString(text))) ??
      (() => undefined)
    );
  }

  /** Where an expression in this field stands. */
  site(field: FieldPath, phase: Phase): Site {
    const site: Site = {
      phase,
      acl: (name) => this.acls.test(name, site),
      local: this.source.locate !== undefined,
      owner: ['listener', 'cluster'].includes(this.source.kind) ? this.spec.name : undefined,
      asHaproxy: this.spec.haproxyRules,
      warn: (message) => this.source.onWarning?.(field, message),
      onCall: (call) => this.noteCall(field, call),
      need: (need) => void this.needs.push({ ...need, field }),
    };
    return site;
  }

  /** A rule set that stands within the resource, at `field`. */
  ruleList(
    field: FieldPath,
    key: keyof typeof ORIGINS,
    lines: readonly string[],
    phase: Phase,
  ): Step {
    const rules = lines.map((line, index) =>
      this.attempt([...field, key, index], () => this.rule(line, [...field, key, index], phase)),
    );
    return ruleSetOf(
      { name: snakeCase(key), owner: this.labelOf(field) },
      rules.filter((rule) => rule !== undefined),
    );
  }

  processRules(): Step {
    return this.ruleSet('variables', 'process');
  }

  ruleSets(): RuleSets {
    const { spec, slots } = this;
    const { forwardedFor, originalTo, uniqueId, timeouts } = spec;
    const ofListener = this.source.kind === 'listener';
    const stepsOf = (set: RuleSetName, phase: Phase, delay = 0): Step[] =>
      this.ifAny(set, phase)
        .map((step) => (delay > 0 ? inspecting(step, directionOf(phase), delay) : step))
        .map((step) => afterHooks(set, ofListener, step));
    return {
      connection: this.ruleSet('tcpRequestConnection', 'connection'),
      session: countingSessions(this.ruleSet('tcpRequestSession', 'connection')),
      request: this.afterBodyAtHand('request', [
        ...slots.steps('request'),
        ...stepsOf('tcpRequestContent', this.requestPhase, timeouts?.inspect),
        ...stepsOf('httpRequest', 'request'),
        ...oddNameSteps(spec.oddHeaderNames),
      ]),
      response: this.afterBodyAtHand('response', [
        ...slots.steps('response'),
        ...stepsOf('tcpResponseContent', 'response', timeouts?.responseInspect),
        ...stepsOf('httpResponse', 'response'),
      ]),
      afterResponse: this.ruleSet('httpAfterResponse', 'after-response'),
      pages: this.pages(),
      forwardedFor:
        forwardedFor && this.attempt(['forwardedFor'], () => compileAddressHeader(forwardedFor)),
      originalTo:
        originalTo && this.attempt(['originalTo'], () => compileAddressHeader(originalTo)),
      finishRequest: this.lastChanges(),
      captureLengths: slots.lengths,
      makeUniqueId: uniqueId
        ? this.format(['uniqueId', 'format'], uniqueId.format ?? '', 'request')
        : null,
      chooseServer: this.serverChoice(),
      standing: this.standing(),
    };
  }

  stickRules(): StickRule[] {
    return this.each('stick', (line, field) =>
      compileStick(
        new Words(wordsOf(line)),
        (phase = this.requestPhase) => this.actionSite(field, phase),
        (words, phase) => this.conditionOf(field, words, phase),
      ),
    );
  }

  /** Throws every fault found so far. */
  finish(): void {
    const [first, ...others] = this.faults;
    if (first !== undefined) throw new FieldError(first.field, first.message, others);
  }

  private noteCall(field: FieldPath, call: Call): void {
    this.calls?.push(call);
    this.source.onCall?.(field, call);
    if (call.name.startsWith('req.body')) this.bodiesRead.add('request');
    if (call.name.startsWith('res.body')) this.bodiesRead.add('response');
  }

  /** HAProxy's rules see as much of a body as came along with its head. */
  private afterBodyAtHand(direction: Direction, steps: Step[]): Step[] {
    // Routes are compiled later than rules.
    const forRoutes = direction === 'request' && routesReadBody(this.spec);
    const waits = forRoutes || (this.spec.haproxyRules && this.bodiesRead.has(direction));
    return waits ? [bodyAtHand(direction), ...steps] : steps;
  }

  private get requestPhase(): Phase {
    return this.spec.mode === 'tcp' ? 'content' : 'request';
  }

  private attempt<T>(field: FieldPath, work: () => T): T | undefined {
    try {
      return within(field, work);
    } catch (error) {
      this.faults.push(
        error instanceof FieldError ? error : new FieldError(field, messageOf(error)),
      );
      return undefined;
    }
  }

  private each<T>(
    key: keyof typeof ORIGINS | 'acls' | 'useServer' | 'stick',
    compile: (line: string, field: FieldPath) => T,
  ): T[] {
    const results = (this.spec[key] ?? []).map((line, index) =>
      this.attempt([key, index], () => compile(line, [key, index])),
    );
    return results.filter((result) => result !== undefined);
  }

  private conditionOf(
    field: FieldPath,
    words: readonly string[],
    phase = this.requestPhase,
  ): Condition {
    const question = this.acls.compile(words, this.site(field, phase));
    return (context) => question(context) === Truth.Yes;
  }

  private actionSite(
    field: FieldPath,
    phase: Phase,
    action = '',
    args: readonly string[] = [],
  ): ActionSite {
    const site = this.site(field, phase);
    const { kind } = this.source;
    return {
      ...site,
      action,
      args,
      label: this.labelOf(field),
      filters: this.spec.filters ?? [],
      origin: ORIGINS[field.at(-2) as keyof typeof ORIGINS],
      addCapture:
        kind === 'listener' ? (direction, length) => this.slots.add(direction, length) : null,
      format: (text, use) =>
        compileFormat(text, { ...site, encodesSamples: site.asHaproxy && use === 'head' }),
      expression: (text) => compileExpression(parseCalls(text), site).one,
    };
  }

  private pages(): Map<number, Page | null> {
    const pages = new Map<number, Page | null>();
    this.spec.errorPages?.forEach(({ status = 0, reply }, index) =>
      this.attempt(['errorPages', index], () => {
        const site = this.actionSite(['errorPages', index], 'after-response');
        parseBounded(String(status), 200, 599);
        pages.set(
          status,
          reply === undefined ? null : compilePage(new Words(wordsOf(reply)), site, status),
        );
      }),
    );
    return pages;
  }

  private lastChanges(): RuleSets['finishRequest'] {
    const { forwarded, uniqueId } = this.spec;
    const header =
      uniqueId?.header &&
      this.attempt(['uniqueId', 'header'], () => checkFieldName(uniqueId.header ?? ''));
    const { expression } = this.actionSite(['forwarded'], 'request');
    const addId = (context: RuleContext): void => {
      context.request?.headers.add(header ?? '', fieldValueOf(context.uniqueId ?? ''));
      context.vouchFor?.(header ?? '');
    };
    return [
      header ? addId : undefined,
      forwarded &&
        this.attempt(['forwarded'], () =>
          compileForwarded(forwarded, (text) => expression(toByteString(text))),
        ),
    ].filter((change) => change !== undefined);
  }

  private standing(): RuleSets['standing'] {
    const { admitting } = this;
    const rules = standingRules(
      admitting.get('tcpRequestConnection') ?? [],
      admitting.get('tcpRequestSession') ?? [],
      admitting.get('tcpRequestContent') ?? [],
    );
    admitting.clear();
    return rules;
  }

  private serverChoice(): RuleSets['chooseServer'] {
    const choices = this.each('useServer', (line, field) => {
      const [name = '', ...condition] = wordsOf(line);
      const holds: Condition =
        condition.length === 0 ? () => true : this.conditionOf(field, condition);
      return {
        name: compileFormat(name, this.site(field, 'request')),
        holds,
        dynamic: name.includes('%'),
      };
    });
    if (choices.length === 0) return null;
    return (context) => {
      for (const { name, holds, dynamic } of choices) {
        if (!holds(context)) continue;
        const server = context.cluster?.servers.get(name(context));
        if (server?.up) return server;
        if (server === undefined && dynamic) break;
      }
      return null;
    };
  }

  private ifAny(key: keyof typeof ORIGINS, phase: Phase): Step[] {
    if (this.spec[key] === undefined) return [];
    const step = this.ruleSet(key, phase);
    // A cluster may serve TCP sessions too, which have no messages for these.
    return [
      key.startsWith('http')
        ? (context) => (context.mode === 'http' ? step(context) : Outcome.Next)
        : step,
    ];
  }

  private ruleSet(key: keyof typeof ORIGINS, phase: Phase): Step {
    const info = { name: snakeCase(key), owner: this.labelOf([]) };
    const rules = this.each(key, (line, field) => this.rule(line, field, phase));
    if (this.source.kind === 'listener' && key.startsWith('tcpRequest'))
      this.admitting.set(key, rules);
    return ruleSetOf(info, this.spec.haproxyRules ? rules.map(sendingHints) : rules);
  }

  private labelOf(field: FieldPath): string {
    const steps = field.map((step) =>
      typeof step === 'number' ? `[${step}]` : `.${snakeCase(step)}`,
    );
    return `${this.source.kind}s[${this.spec.name}]${steps.join('')}`;
  }

  private placeOf(field: FieldPath, label: string): RulePlace {
    const [, file, line] = /^(.*?):(\d+)(?::\d+)?$/.exec(this.source.locate?.(field) ?? '') ?? [];
    return file === undefined
      ? { file: label, line: Number(field.at(-1)) + 1 }
      : { file, line: Number(line) };
  }

  private rule(line: string, field: FieldPath, phase: Phase): AnalysedRule {
    const words = new Words(wordsOf(line));
    const first = words.take('the action');
    const [{ name, args }, ...more] = parseCalls(first);
    const action = ACTIONS.get(name);
    if (more.length > 0 || (args.length > 0 && !action.args.startsWith('(')))
      throw new Error(`"${first}" is not an action`);
    // In content rules a cluster cannot know that there will be a message to act on.
    const acting =
      { tcpRequestContent: 'content', tcpResponseContent: 'response-content' }[field[0]] ?? phase;
    if (!action.phases.includes(acting as Phase))
      throw new Error(`"${name}" cannot be used in ${acting} rules`);
    const site = this.actionSite(field, phase, name, args);
    const calls: Call[] = [];
    this.calls = calls;
    const step = action.compile(words, site);
    const condition = words.rest().length === 0 ? null : this.acls.compile(words.rest(), site);
    this.calls = null;
    return {
      step,
      condition,
      args,
      calls,
      label: site.label,
      text: line,
      action: name,
      place: this.placeOf(field, site.label),
    };
  }
}
