// The keywords named `lua.*`. Which script has one is looked up at each use, so that a push swaps it.
import { ownHead } from '../../http/message.js';
import type { Need } from '../../model/resource.js';
import { Outcome, type RuleContext, type Site, type Step } from '../../rules/context.js';
import type { RuleFeature } from '../../rules/features/feature.js';
import type { Action, ActionSite, Converter, Fetch } from '../../rules/keyword.js';
import type { Sample } from '../../rules/sample.js';

export type LuaSort = 'action' | 'fetch' | 'converter' | 'service' | 'filter';

/** What a script has registered. Each sort has its own few of these. `set` is as in "http-req". */
export interface LuaKeyword {
  /** Throws if it cannot be used so. */
  check?(set: string, args: readonly string[]): void;
  act?(context: RuleContext, args: readonly string[], set: string): Outcome;
  sample?(context: RuleContext, args: readonly string[], input?: Sample): Sample | undefined;
  /** It returns a filter's hooks, which only the layers above know. */
  attach?(context: RuleContext, args: readonly string[]): object | null;
  /** Likewise, a command of the CLI. */
  readonly command?: object;
}

/** Declares the use, and returns how to get at the keyword's newest version. */
export function useLua(
  sort: LuaSort,
  keyword: string,
  need: (need: Omit<Need, 'field'>) => void,
  set = '',
  args: readonly string[] = [],
): (context: RuleContext) => LuaKeyword {
  const name = `${sort} ${keyword}`;
  need({ kind: 'luaScript', name, prepare: (found: LuaKeyword) => found.check?.(set, args) });
  return ({ listener }) => {
    const found = listener.shared.luaKeywords.get(name);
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

export function compileLuaService(keyword: string, args: string[], site: ActionSite): Step {
  return compileStep('service', keyword, args, site);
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

export const lua: RuleFeature = { actions: [action], fetches: [fetch], converters: [converter] };
