// The sidecar's fetches and converters, as `txn.f`, `txn.sf`, `txn.c` and `txn.sc` offer them.
import { Ip } from '../../../net/ip.js';
import type { RuleContext, Site } from '../../../rules/context.js';
import { compileExpression, CONVERTERS, FETCHES } from '../../../rules/expression.js';
import { checkArity } from '../../../rules/keyword.js';
import { toText, type Sample } from '../../../rules/sample.js';
import type { Args } from '../vm/args.js';
import type { LuaClass, Methods, Value } from '../vm/values.js';
import type { Script } from '../script.js';
import type { Txn } from './txn.js';

/** Compiled uses that are kept for each script. */
const MAX_COMPILED = 1000;

const compiled = new WeakMap<Script, Map<string, unknown>>();

/** Compiles it unless that has been done under this key. */
export function remembered<T>(script: Script, key: readonly unknown[], compile: () => T): T {
  let known = compiled.get(script);
  if (known === undefined || known.size >= MAX_COMPILED) compiled.set(script, (known = new Map()));
  const text = JSON.stringify(key);
  if (text.length > 1000) return compile();
  if (!known.has(text)) known.set(text, compile());
  return known.get(text) as T;
}

export function fromSample(sample: Sample | undefined, script: Script): Value {
  if (typeof sample === 'boolean' && script.integerBooleans) return Number(sample);
  return sample instanceof Ip ? sample.toString() : sample;
}

export function toSample(value: Value): Sample | undefined {
  if (typeof value === 'number') return Number.isFinite(value) ? Math.trunc(value) : undefined;
  return typeof value === 'object' ? undefined : value;
}

function asText(sample: Sample | undefined): Value {
  return Buffer.isBuffer(sample) ? sample : toText(sample ?? '');
}

function wordsOf(args: Args, from: number): string[] {
  const values = args.rest(from);
  while (values.length > 0 && values.at(-1) === undefined) values.pop();
  return values.map((value) => String(value ?? ''));
}

function siteOf({ script, owner }: Txn, keyword: string): Site {
  // What it names is looked for as it runs.
  return { phase: 'after-response', local: script.local, owner, keyword, need: () => {} };
}

/** In Lua the dots and dashes of a name are underscores. */
function spelled(registry: typeof FETCHES | typeof CONVERTERS): Map<string, string> {
  const names = registry.keywords.flatMap((keyword) => keyword.names);
  return new Map(names.map((name) => [name.replace(/[.+-]/g, '_'), name]));
}

const FETCH_NAMES = spelled(FETCHES);
const CONVERTER_NAMES = spelled(CONVERTERS);

function fetcher(name: string, give: typeof fromSample): Methods<Txn>[string] {
  return (txn, given) => {
    const args = wordsOf(given, 1);
    const { one } = remembered(txn.script, ['fetch', txn.owner, name, args], () =>
      compileExpression([{ name, args }], siteOf(txn, name)),
    );
    return give(one(txn.context), txn.script);
  };
}

function converter(name: string, give: typeof fromSample): Methods<Txn>[string] {
  return (txn, given) => {
    const args = wordsOf(given, 2);
    const convert: (sample: Sample, context: RuleContext) => Sample | undefined = remembered(
      txn.script,
      ['converter', txn.owner, name, args],
      () => {
        checkArity(CONVERTERS.get(name), args);
        return CONVERTERS.get(name).compile(args, siteOf(txn, name));
      },
    );
    const input = toSample(given.value(1));
    return give(input === undefined ? undefined : convert(input, txn.context), txn.script);
  };
}

function classOf(
  name: string,
  names: Map<string, string>,
  make: typeof fetcher,
  give: typeof fromSample,
): LuaClass<Txn> {
  return {
    name,
    methods: {},
    findMethod(method) {
      const keyword = names.get(method);
      return keyword === undefined ? undefined : make(keyword, give);
    },
  };
}

export const SAMPLE_CLASSES = new Map([
  ['f', classOf('Fetches', FETCH_NAMES, fetcher, fromSample)],
  ['sf', classOf('Fetches', FETCH_NAMES, fetcher, asText)],
  ['c', classOf('Converters', CONVERTER_NAMES, converter, fromSample)],
  ['sc', classOf('Converters', CONVERTER_NAMES, converter, asText)],
]);
