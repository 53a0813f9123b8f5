// What the scripts of one engine have registered.
import type { Command, Commands } from '../../../haproxy/cli/command.js';
import type { Outcome, RuleContext } from '../../../rules/context.js';
import type { Sample } from '../../../rules/sample.js';
import type { EngineView } from '../../../rules/views.js';
import type { FilterHooks } from '../../../stream/filter.js';

export type LuaSort = 'action' | 'fetch' | 'converter' | 'service' | 'filter';

/** What a script has registered. Each sort has its own few of these. `set` is as in "http-req". */
export interface LuaKeyword {
  /** Throws if it cannot be used so. */
  check?(set: string, args: readonly string[]): void;
  act?(context: RuleContext, args: readonly string[], set: string): Outcome;
  sample?(context: RuleContext, args: readonly string[], input?: Sample): Sample | undefined;
  attach?(context: RuleContext, args: readonly string[]): FilterHooks | null;
  readonly command?: Command;
}

const newTable = (): Map<string, LuaKeyword> => new Map();

/** By sort and name, as in "action lua.hello". */
export function keywordsOf(shared: EngineView): Map<string, LuaKeyword> {
  return shared.part('lua-keywords', newTable);
}

export function commandsOf(shared: EngineView): Commands {
  const commands: [string, Command][] = [];
  for (const [key, { command }] of keywordsOf(shared)) {
    if (command !== undefined) commands.push([key.slice('command '.length), command]);
  }
  return Object.fromEntries(commands);
}
