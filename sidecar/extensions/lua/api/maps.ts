// Pattern sets: the Map class, and the functions of `core` that edit them.
import { loadPart } from '../../../base/load.js';
import { atOnce } from '../../../base/slices.js';
import { readTextSync } from '../../../base/text.js';
import { Lookup, PatternSet } from '../../../rules/patterns/set.js';
import type { Args } from '../vm/args.js';
import { decode, handle } from '../vm/values.js';
import type { HostFunction, LuaClass, Value } from '../vm/values.js';
import type { Script } from '../script.js';
import { toSample } from './samples.js';

const METHODS = ['int', 'ip', 'str', 'beg', 'sub', 'dir', 'dom', 'end', 'reg'];

/** As `Map._str`, and as `Map.str`. */
export const MAP_METHODS = Object.fromEntries(
  METHODS.flatMap((method, index) => [method, `_${method}`].map((name) => [name, index])),
);

interface LuaMap {
  /** The newest version. */
  readonly set: () => PatternSet;
  readonly lookup: Lookup;
}

export function setNamed({ patternSets }: Script, name: string): PatternSet {
  const set = patternSets.get(name);
  if (set === undefined) throw new Error(`there is no pattern set "${name}"`);
  return set;
}

function readSet(name: string): PatternSet {
  const { parsePatterns } = loadPart(() => import('../../../haproxy/config/pattern-files.js'));
  const text = name.startsWith('virt@') ? '' : readTextSync(name);
  return atOnce(PatternSet.build(parsePatterns(text, true)));
}

export function newMap(script: Script, args: Args): Value {
  const name = decode(args.text(1));
  const method = METHODS[args.integer(2, MAP_METHODS.str)];
  if (method === undefined) throw new Error('argument 2 must be a method, such as Map._str');
  const lookup = new Lookup(method, false, null);
  const sets = script.patternSets;
  // A pushed script's set may come later than the script.
  if (!sets.has(name) && script.local) sets.set(name, readSet(name));
  sets.get(name)?.index(lookup);
  return handle(MAP, { set: () => setNamed(script, name), lookup });
}

function find({ set, lookup }: LuaMap, args: Args): string | undefined {
  const key = toSample(args.value(1));
  if (key === undefined) throw new Error('argument 1 must be a string or a number');
  return set().index(lookup).find(key)?.value;
}

export const MAP: LuaClass<LuaMap> = {
  name: 'Map',
  methods: { lookup: find, slookup: (map, args) => find(map, args) ?? '' },
};

export function patternFunctions(script: Script): Record<string, HostFunction> {
  const setOf = (args: Args): PatternSet => setNamed(script, decode(args.text(1)));
  const remove: HostFunction = (args) => {
    const set = setOf(args);
    for (const entry of set.withKey(args.text(2))) set.remove(entry);
  };
  return {
    add_acl(args) {
      const set = setOf(args);
      if (set.withKey(args.text(2)).length === 0) set.add(args.text(2), '');
    },
    set_map(args) {
      const set = setOf(args);
      const entries = set.withKey(args.text(2));
      if (entries.length === 0) set.add(args.text(2), args.text(3));
      for (const entry of entries) set.setValue(entry, args.text(3));
    },
    del_acl: remove,
    del_map: remove,
  };
}
