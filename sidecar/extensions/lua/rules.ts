// The keywords named `lua.*`. Which script has one is looked up at each use, so that a push swaps it.
import { ownHead } from '../../http/message.js';
import type { Need } from '../../model/resource.js';
import { Outcome, type RuleContext, type Site, type Step } from '../../rules/context.js';
import type { RuleFeature, ServiceFamily } from '../../rules/features/feature.js';
import type { Action, ActionSite, Converter, Fetch } from '../../rules/keyword.js';
import type { Sample } from '../../rules/sample.js';
import { keywordsOf, type LuaKeyword, type LuaSort } from './keywords/table.js';

/** Declares the use, and returns how to get at the keyword's newest version. */
export function useLua(
  sort: LuaSort,
  keyword: string,
  need: (need: Omit<Need, 'field'>) => void,
  set = '',
  args: readonly string[] = [],
): (context: RuleContext) => LuaKeyword {
  const name = `${sort} ${keyword}`;
  const prepare = (found: LuaKeyword): void => found.check?.(set, args);
  need({ kind: 'luaScript', name, label: `Lua ${name}`, prepare });
  return ({ listener }) => {
    const found = keywordsOf(listener.shared).get(name);
    if (found === undefined) throw new Error(`there is no Lua ${name}`);
    return found;
  };
}

function compileStep(sort: LuaSort, keyword: string, args: string[], site: ActionSite): Step {
  const set = site.origin.replace(/-cont$/, '');
  const find = useLua(sort, keyword, site.need, set, args);
  return (context) => {
    if (!context.dry) return find(context).act?.(context, args, set) ?? Outcome.Next;
    if (sort === 'action') return Outcome.Next;
    context.respond(ownHead(200));
    return Outcome.Stop;
  };
}

function compileSample(sort: LuaSort, args: readonly string[], site: Site) {
  const find = useLua(sort, site.keyword ?? '', site.need);
  // A script may change things, so an explanation does not run it.
  return (context: RuleContext, input?: Sample): Sample | undefined =>
    context.dry ? undefined : find(context).sample?.(context, args, input);
}

const action: Action = {
  names: ['lua.*'],
  args: '[ARGUMENT]...',
  summary: 'Runs an action that a Lua script has registered.',
  phases: ['content', 'response-content', 'request', 'response', 'after-response'],
  compile(words, site) {
    const args: string[] = [];
    while (!words.atCondition) args.push(words.take('an argument'));
    return compileStep('action', site.action, args, site);
  },
};

const fetch: Fetch = {
  names: ['lua.*'],
  args: '[argument...]',
  type: 'str',
  summary: 'What a fetch that a Lua script has registered returns.',
  compile(args, site) {
    const sample = compileSample('fetch', args, site);
    return (context) => sample(context);
  },
};

const converter: Converter = {
  names: ['lua.*'],
  args: '[argument...]',
  type: 'str',
  summary: 'What a converter that a Lua script has registered makes of it.',
  compile(args, site) {
    const sample = compileSample('converter', args, site);
    return (input, context) => sample(context, input);
  },
};

const service: ServiceFamily = {
  prefix: 'lua.',
  compile: (name, args, site) => compileStep('service', name, args, site),
};

export const lua: RuleFeature = {
  actions: [action],
  fetches: [fetch],
  converters: [converter],
  services: [service],
};
