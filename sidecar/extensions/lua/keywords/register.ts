// `core.register_*`: how a script offers its functions to the configuration.
import { toText, type Sample } from '../../../rules/sample.js';
import { toSample } from '../api/samples.js';
import { TXN, Txn } from '../api/txn.js';
import type { Args } from '../vm/args.js';
import { handle, type HostFunction, type Ref, type Value } from '../vm/values.js';
import type { Script } from '../script.js';
import { LuaAction } from './action.js';
import { commandOf } from './command.js';
import { filterOf } from './filter.js';
import { serviceOf } from './service.js';
import type { LuaKeyword, LuaSort } from './table.js';

const MAX_KEYWORDS = 10_000;

/** As in HAProxy, nil and whatever else is no sample count as false. */
function sampleOf(script: Script, key: string, callee: Ref, args: Value[]): Sample | undefined {
  const call = (): Sample => toSample(script.call(callee, args, script.timeouts.session)) ?? false;
  return script.orSkip<Sample | undefined>(key, undefined, call);
}

function fetchOf(script: Script, key: string, callee: Ref): LuaKeyword {
  return {
    sample(context, args) {
      const txn = handle(TXN, new Txn(script, context, 'fetch'));
      return sampleOf(script, key, callee, [txn, ...args]);
    },
  };
}

function converterOf(script: Script, key: string, callee: Ref): LuaKeyword {
  return {
    sample(_, args, input = '') {
      const text = Buffer.isBuffer(input) ? input : toText(input);
      return sampleOf(script, key, callee, [text, ...args]);
    },
  };
}

export function registrations(script: Script): Record<string, HostFunction> {
  const checkLoading = (): void => {
    if (script.phase !== 'loading') throw new Error('it can be called only as the script loads');
  };
  const add = (key: string, keyword: LuaKeyword): void => {
    checkLoading();
    if (script.keywords.has(key)) throw new Error(`the ${key} is already registered`);
    if (script.keywords.size >= MAX_KEYWORDS) throw new Error('it has registered too much');
    script.keywords.set(key, keyword);
  };
  const register =
    (sort: LuaSort, make: (args: Args, key: string) => LuaKeyword): HostFunction =>
    (args) => {
      const key = `${sort} lua.${args.text(1)}`;
      add(key, make(args, key));
    };
  return {
    register_action(args) {
      checkLoading();
      const key = `action lua.${args.text(1)}`;
      const known = script.keywords.get(key);
      const action = known instanceof LuaAction ? known : new LuaAction(script, key);
      action.add(args.list(2), args.callback(3), args.integer(4, 0));
      if (known === undefined) add(key, action);
    },
    register_fetches: register('fetch', (args, key) => fetchOf(script, key, args.callback(2))),
    register_converters: register('converter', (args, key) =>
      converterOf(script, key, args.callback(2)),
    ),
    register_service: register('service', (args) =>
      serviceOf(script, args.text(2), args.callback(3)),
    ),
    register_filter: register('filter', (args) => filterOf(script, args.keep(2), args.callback(3))),
    register_cli(args) {
      const path = args.list(1);
      add(`command ${path.join(' ')}`, commandOf(script, path, args.text(2), args.callback(3)));
    },
    register_init(args) {
      checkLoading();
      script.inits.push(args.callback(1));
    },
    register_task(args) {
      const given = Array.from({ length: args.count - 1 }, (_, index) => args.keep(index + 2));
      script.startTask(args.callback(1), given);
    },
  };
}
