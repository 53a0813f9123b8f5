// The keywords of users' modules: js.MODULE.NAME.
import type { Outcome, RuleContext, Site } from '../../rules/context.js';
import type { RuleFeature } from '../../rules/features/feature.js';
import type { ActionSite, Words } from '../../rules/keyword.js';
import type { Sample } from '../../rules/sample.js';

export type KeywordGroup = 'actions' | 'fetches' | 'converters';

/** What rules have of a Module resource. It stays good through updates of that resource. */
export interface ModuleHandle {
  /** `args` is asked once, when the action begins. */
  act(context: RuleContext, name: string, args: () => string[], canWait: boolean): Outcome;
  fetch(context: RuleContext, name: string, args: readonly string[]): Sample | undefined;
  convert(
    context: RuleContext,
    name: string,
    input: Sample,
    args: readonly string[],
  ): Sample | undefined;
}

/** One version of a Module resource. */
export interface ModuleItem {
  readonly handle: ModuleHandle;
  /** Throws if it has no such keyword. */
  checkKeyword(group: KeywordGroup, name: string): void;
}

interface Binding {
  readonly name: string;
  /** A user serves only once its modules are there, so by then this is set. */
  handle?: ModuleHandle;
}

function bind(group: KeywordGroup, site: Site, keyword = ''): Binding {
  const [, module, name] = /^js\.([\w-]+)\.([\w-]+)$/.exec(keyword) ?? [];
  if (name === undefined) throw new Error(`"${keyword}" must have the form js.MODULE.NAME`);
  if (site.phase === 'connection' || site.phase === 'process')
    throw new Error(`"${keyword}" needs a stream`);
  const binding: Binding = { name };
  site.need({
    kind: 'module',
    name: module,
    prepare(item: ModuleItem) {
      item.checkKeyword(group, name);
      binding.handle = item.handle;
    },
  });
  return binding;
}

function handleOf({ handle, name }: Binding): ModuleHandle {
  if (handle === undefined) throw new Error(`the module of "${name}" cannot be used here`);
  return handle;
}

export const modules: RuleFeature = {
  actions: [
    {
      names: ['js.*'],
      args: '[FORMAT]...',
      summary:
        'Runs an action of a [module](extensions.md), as `js.MODULE.NAME`, and waits for it.',
      phases: ['content', 'response-content', 'request', 'response', 'after-response'],
      compile(words: Words, site: ActionSite) {
        const binding = bind('actions', site, site.action);
        const formats: ((context: RuleContext) => string)[] = [];
        while (!words.atCondition) formats.push(site.format(words.take('an argument')));
        const canWait = site.phase !== 'after-response';
        return (context) => {
          const args = (): string[] => formats.map((format) => format(context));
          return handleOf(binding).act(context, binding.name, args, canWait);
        };
      },
    },
  ],
  fetches: [
    {
      names: ['js.*'],
      args: '[argument...]',
      type: 'any',
      summary: 'What a fetch of a [module](extensions.md) gives, as `js.MODULE.NAME`.',
      compile(args: readonly string[], site: Site) {
        const binding = bind('fetches', site, site.keyword);
        return (context) => handleOf(binding).fetch(context, binding.name, args);
      },
    },
  ],
  converters: [
    {
      names: ['js.*'],
      args: '[argument...]',
      type: 'any',
      summary: 'What a converter of a [module](extensions.md) gives, as `js.MODULE.NAME`.',
      compile(args: readonly string[], site: Site) {
        const binding = bind('converters', site, site.keyword);
        return (sample, context) => handleOf(binding).convert(context, binding.name, sample, args);
      },
    },
  ],
};
