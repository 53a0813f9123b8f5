// `use-service`, which has the sidecar itself answer a request.
import { lookUp } from '../../base/suggest.js';
import { ownHead } from '../../http/message.js';
import { waitActions } from '../actions/waits.js';
import { Outcome, type Step } from '../context.js';
import { KeywordTable, Words, type Action } from '../keyword.js';
import { ADDED_FEATURES } from './added.js';
import type { RuleFeature, ServiceFamily } from './feature.js';
import { parseStatsOptions } from './stats-options.js';

const BODY_TIMEOUT = '10s';

/** Throws if the arguments are wrong, so that the rule is refused before any request meets it. */
type Check = (args: readonly string[], local: boolean) => { needsBody: boolean };

/** What answers for each is in `shared.services`. */
const SERVICES: Record<string, Check> = {
  stats: (args, local) => ({ needsBody: parseStatsOptions(args, local).admin }),
  'prometheus-exporter'(args) {
    if (args.length > 0) throw new Error(`unexpected "${args[0]}"`);
    return { needsBody: false };
  },
};

const LOGGED_NAMES: Record<string, string> = { stats: 'STATS', 'prometheus-exporter': 'PROMEX' };

function logged(name: string, step: Step): Step {
  return (context) => {
    const { state } = context;
    const former = state.service;
    // A service may answer, and the stream be logged, before the step returns.
    state.service ??= name;
    const outcome = step(context);
    if (outcome === Outcome.Next) state.service = former;
    return outcome;
  };
}

function familyOf(name: string): ServiceFamily | undefined {
  const families = ADDED_FEATURES.flatMap((load) => load().services ?? []);
  return families.find(({ prefix }) => name.startsWith(prefix));
}

const useService: Action = {
  names: ['use-service'],
  args: 'stats|prometheus-exporter|SERVICE [OPTION]...',
  summary:
    "Answers with the stats page, with metrics under HAProxy's names, or by an extension's service.",
  phases: ['request', 'content'],
  compile(words, site) {
    const name = words.take('the service');
    const args: string[] = [];
    while (!words.atCondition) args.push(words.take('an option'));
    const family = familyOf(name);
    if (family !== undefined) return logged(name, family.compile(name, args, site));
    if (site.origin !== 'http-req')
      throw new Error(`"${name}" is a service for http-request rules`);
    const { needsBody } = lookUp(SERVICES, name, 'service')(args, site.local);
    const awaitBody = needsBody
      ? new KeywordTable('action', waitActions)
          .get('wait-for-body')
          .compile(new Words(['time', BODY_TIMEOUT]), site)
      : null;
    return logged(LOGGED_NAMES[name], (context) => {
      if (context.dry) {
        context.respond(ownHead(200, []));
        return Outcome.Stop;
      }
      const service = context.listener.shared.services.get(name);
      if (service === undefined) throw new Error(`the service "${name}" is not running`);
      const outcome = awaitBody?.(context) ?? Outcome.Next;
      return outcome === Outcome.Next ? service(context, args, site.local) : outcome;
    });
  },
};

export const services: RuleFeature = { actions: [useService], fetches: [], converters: [] };
