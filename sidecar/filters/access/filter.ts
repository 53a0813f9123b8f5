// Lets a request or a TCP session pass only if each of a list of policies does.
import { Failure } from '../../http/failure.js';
import type { Access } from '../../model/generated/types.js';
import { FieldError, within } from '../../model/resource.js';
import { CLIENT_HELLO, parseHello } from '../../net/tls/hello.js';
import type { RuleContext } from '../../rules/context.js';
import { Verdict, type Filter, type FilterHooks } from '../../stream/filter.js';
import type { Stream } from '../../stream/stream.js';
import { duration } from '../fields.js';
import type { FilterKind } from '../kind.js';
import { refuseWithText } from '../refusal.js';
import { DECISIONS, type AccessDecision } from './decisions.js';
import { PASSED_NAME } from './facts.js';
import { Policy } from './policy.js';

const HANDSHAKE_RECORD = 0x16;

/** By action, what is counted when a rule matches, and when none does. */
const EVENTS = {
  allow: ['allowed', 'denied'],
  deny: ['denied', 'allowed'],
  audit: ['audited', 'not_audited'],
  select: ['selected', 'not_selected'],
};

function record({ state }: RuleContext, decision: AccessDecision): void {
  const earlier = state.get(DECISIONS);
  if (earlier === undefined) state.set(DECISIONS, [decision]);
  else earlier.push(decision);
}

/** Tools and manuals search debug logs for these words. */
function debugLine({ action, dryRun, allowed, rule }: AccessDecision): string {
  const mode = dryRun || action === 'select' ? 'shadow' : 'enforced';
  const passes = action === 'select' ? rule === null : allowed;
  return `${mode} ${passes ? 'allowed' : 'denied'}, matched policy ${rule?.name ?? 'none'}`;
}

class AccessFilter implements Filter, FilterHooks {
  readonly explains = true;
  readonly events: Record<string, number> = {};
  private readonly policies: readonly Policy[];
  /** For each policy, the events of a match and of none. */
  private readonly eventNames: (readonly [matched: string, unmatched: string])[] = [];
  private readonly connections: boolean;
  /** Null unless it waits for the hello of TLS that passes through. */
  private readonly helloTimeout: number | null;

  constructor(
    readonly name: string,
    readonly access: Access,
  ) {
    const { policies = [], connections = false, helloTimeout } = access;
    if (policies.length === 0) throw new FieldError(['policies'], 'needs at least one');
    let asksName = false;
    const scope = { connections, onServerName: () => void (asksName = true) };
    this.connections = connections;
    this.policies = policies.map((policy, index) => {
      const label = `policy ${policy.name ?? `${index} of filter ${name}`}`;
      return within(['policies', index], () => new Policy(policy, label, scope));
    });
    for (const { action, dryRun } of policies) {
      const prefix = dryRun && action !== 'select' ? `dry_run_${action}_` : '';
      const [matched, unmatched] = EVENTS[action as keyof typeof EVENTS];
      this.eventNames.push([prefix + matched, prefix + unmatched]);
    }
    for (const event of this.eventNames.flat()) this.events[event] = 0;
    const wait = helloTimeout === undefined ? null : duration(['helloTimeout'], helloTimeout);
    this.helloTimeout = asksName ? wait : null;
  }

  attach({ request, mode }: Stream): FilterHooks | null {
    // A request with no head is being refused already.
    return request === null && mode === 'http' ? null : this;
  }

  onRequest(stream: Stream): Verdict {
    if (this.readsHello(stream)) return this.awaitHello(stream);
    this.enforce(stream);
    return Verdict.Continue;
  }

  review(connection: RuleContext, isTcp: boolean): string | null {
    if (!this.connections && !isTcp) return null;
    if (this.readsHello(connection)) {
      const hello = connection.recalledHello;
      // It has yet to come, and the session is judged then.
      if (!hello) return null;
      connection.state.set(PASSED_NAME, hello.serverName ?? '');
    }
    for (const policy of this.policies) {
      const decision = policy.decide(connection);
      record(connection, decision);
      if (!decision.allowed && !decision.dryRun)
        return `it is ${policy.describe(decision, connection)}`;
    }
    return null;
  }

  private readsHello({ mode, session }: RuleContext): boolean {
    return this.helloTimeout !== null && mode === 'tcp' && session.socket.tls === null;
  }

  private awaitHello(stream: Stream): Verdict {
    const deadline = stream.openedAt + (this.helloTimeout as number);
    const { bytes, complete } = stream.payload('request');
    const isOther = bytes.length > 0 && bytes[0] !== HANDSHAKE_RECORD;
    const hello = isOther ? 'invalid' : parseHello(bytes);
    if (hello === 'incomplete' && !complete && stream.clock.now < deadline) {
      stream.awaitPayload(deadline, () => {
        if (this.awaitHello(stream) === Verdict.Continue) stream.resume();
      });
      return Verdict.Pause;
    }
    const isHello = typeof hello !== 'string' && hello.type === CLIENT_HELLO;
    if (isHello || isOther || (bytes.length === 0 && this.access.allowSilence)) {
      stream.session.rememberHello(isHello ? hello : 'invalid');
      stream.state.set(PASSED_NAME, (isHello && hello.serverName) || '');
      this.enforce(stream);
    } else {
      this.deny(stream, `denied by filter ${this.name}, which got no whole TLS hello`);
    }
    return Verdict.Continue;
  }

  private enforce(stream: Stream): void {
    const { diagnostics } = stream.listener;
    const debugs = !stream.dry && diagnostics.levelOf('rbac') === 'debug';
    for (let index = 0; index < this.policies.length; index++) {
      const policy = this.policies[index];
      const decision = policy.decide(stream);
      record(stream, decision);
      const counts = decision.action === 'allow' ? decision.allowed : decision.rule !== null;
      if (!stream.dry) this.events[this.eventNames[index][counts ? 0 : 1]]++;
      if (debugs) diagnostics.debug('rbac', debugLine(decision));
      const denies = !decision.allowed && !decision.dryRun;
      if (!denies && stream.observer === null) continue;
      const outcome = policy.describe(decision, stream);
      if (outcome === null) continue;
      const kind = decision.dryRun ? `dry_run.${decision.action}` : decision.action;
      stream.observer?.onAttribute?.(`pillion.access.${kind}`, outcome);
      stream.observer?.onReason?.(outcome);
      if (denies) return this.deny(stream, outcome);
    }
  }

  private deny(stream: Stream, why: string): void {
    const { denialText } = this.access;
    const answers = stream.mode === 'http' && !this.connections;
    const failure = new Failure('denied', why, 'answered', answers ? 403 : 0);
    if (answers && denialText !== undefined) refuseWithText(stream, failure, denialText);
    else stream.fail(failure);
  }
}

export const create: FilterKind<Access> = (spec, site) => new AccessFilter(site.name, spec);
