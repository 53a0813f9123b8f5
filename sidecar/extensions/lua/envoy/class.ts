// What the objects of Envoy's API have in common.
import type { Args } from '../vm/args.js';
import type { LuaClass, Methods, Value } from '../vm/values.js';
import { UNSUPPORTED } from './prelude.js';
import type { Run } from './run.js';

/** Its objects serve only the call that got them. Each of `missing` is a method of Envoy's that raises an error. */
export function envoyClass(name: string, given: Methods<Run>, missing = ''): LuaClass<Run> {
  const methods: Methods<Run> = {};
  for (const [key, method] of Object.entries(given)) {
    methods[key] = (run, args) => {
      if (args.job !== run.job) throw new Error('object used outside of proper scope');
      return method(run, args);
    };
  }
  for (const key of missing.match(/\w+/g) ?? []) {
    methods[key] = () => {
      throw new Error(`this method of Envoy's ${name} ${UNSUPPORTED}`);
    };
  }
  return { name, methods };
}

/** LuaJIT has one kind of number, and writes 10 / 2 as "5". */
export function textOf(value: Value): string {
  if (typeof value === 'string') return value;
  if (typeof value === 'number' || typeof value === 'bigint') return String(value);
  throw new Error('it needs a string');
}

export function textAt(args: Args, at: number): string {
  const value = args.value(at);
  return typeof value === 'number' ? textOf(value) : args.text(at);
}
