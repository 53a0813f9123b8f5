// The part of a listener's admission rules by which an open connection can be judged again.
//
// A rule on a rate, a count, the time or the payload is about the moment of connecting, and an
// action such as tracking must happen once. So only verdicts on what a connection is are kept, and
// where a rule that is left out might have let the client in, the client has the benefit of the doubt.
import { Outcome, type StandingRules, type Step } from './context.js';
import { ruleSetOf, type Rule } from './rule-set.js';
import type { Call } from './syntax.js';

/** A rule, with its action's arguments, and the fetches and converters that it uses. */
export interface AnalysedRule extends Rule {
  readonly args: readonly string[];
  readonly calls: readonly Call[];
}

/** Fetches and converters that give the same for as long as a connection lasts. */
const LASTING = [
  /^(fc_)?(src|dst)(_port|_is_local)?$/,
  /^(ssl_c_\w+|ssl_fc(_\w+)?|fc_pp_\w+|fc_rcvd_proxy|so_id|so_name|fe_name|fe_id)$/,
  /^(always_true|always_false|acl|var|str|int|bool|bin|ipv4|ipv6|env)$/,
  /^(map(_\w+)?|lower|upper|ipmask|field|word|regsub|concat|strcmp|bytes|length|not)$/,
  /^(hex|base64|sha1|sha2|digest)$/,
];
/** These last too, where the session remembers its hello. */
const OF_HELLO = /^req[._]ssl_(sni|hello_type)$/;
const VARIABLE = /^(proc|sess|txn|req|res)\./;
const REFUSES = /^(reject|close|silent-drop)$/;
const ACCEPTS = /^(accept|allow)$/;
const MAY_END_SET = /^(accept|allow|skip|switch-mode|use-service)$/;
const SETS_ADDRESS = /^set-(src|dst)(-port)?$/;

const goOn: Step = () => Outcome.Next;

class Sieve {
  /** No rule that is left out sets an address. */
  addressesKnown = true;
  /** The variables that only rules which are kept have written. */
  private readonly known = new Set<string>();
  private readonly unknown = new Set<string>();

  constructor(private readonly lasting: readonly RegExp[]) {}

  sift(rules: readonly AnalysedRule[]): Step {
    let reached = true;
    const kept = rules.map((rule): Rule => {
      const step = this.stepOf(rule, reached && this.isLasting(rule));
      if (step !== null) return { ...rule, step };
      if (MAY_END_SET.test(rule.action)) reached = false;
      // It keeps its place, as `skip` counts rules.
      return { ...rule, step: goOn, condition: null };
    });
    return ruleSetOf({ name: 'standing', owner: '' }, kept);
  }

  private isLasting({ calls }: AnalysedRule): boolean {
    const isKnown = (arg: string): boolean =>
      !VARIABLE.test(arg) || (this.known.has(arg) && !this.unknown.has(arg));
    const lasts = ({ name, args }: Call): boolean =>
      this.lasting.some((names) => names.test(name)) && args.every(isKnown);
    return this.addressesKnown && calls.every(lasts);
  }

  /** Null leaves the rule out. */
  private stepOf({ action, args, step }: AnalysedRule, lasting: boolean): Step | null {
    const variable = args.find((arg) => VARIABLE.test(arg));
    if (variable !== undefined) {
      const repeats = lasting && /^(un)?set-var$/.test(action) && !variable.startsWith('proc.');
      (repeats ? this.known : this.unknown).add(variable);
      return repeats ? step : null;
    }
    if (SETS_ADDRESS.test(action)) this.addressesKnown &&= lasting;
    if (!lasting) return null;
    if (ACCEPTS.test(action) || SETS_ADDRESS.test(action) || action === 'skip') return step;
    return REFUSES.test(action) ? () => Outcome.Stop : null;
  }
}

export function standingRules(
  connection: readonly AnalysedRule[],
  session: readonly AnalysedRule[],
  content: readonly AnalysedRule[],
): StandingRules {
  const sieve = new Sieve(LASTING);
  const helloSieve = new Sieve([...LASTING, OF_HELLO]);
  // It must know the variables that the earlier rules set.
  helloSieve.sift(connection);
  helloSieve.sift(session);
  return {
    connection: sieve.sift(connection),
    session: sieve.sift(session),
    content: sieve.sift(content),
    contentByHello: helloSieve.sift(content),
    addressesKnown: sieve.addressesKnown,
  };
}
