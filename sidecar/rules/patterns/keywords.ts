// How rules use pattern sets: the map converters, and the actions that edit sets.
import { messageOf } from '../../base/diagnostics.js';
import { Ip } from '../../net/ip.js';
import { Outcome, type RuleContext, type Site } from '../context.js';
import type { Format } from '../format.js';
import type { Action, Converter } from '../keyword.js';
import { compileRegex, type RuleRegex } from '../regex/index.js';
import { parseInteger, toText, type Sample, type SampleType } from '../sample.js';
import type { Entry } from './indexes.js';
import { Lookup, type PatternSet } from './set.js';

/** Declares the use, and returns how to get at the set's newest version. */
function useSet(
  word: string,
  site: Site,
  lookup: Lookup | null,
  asMap: boolean,
): (context: RuleContext) => PatternSet {
  const given = Buffer.from(word, 'latin1').toString('utf8');
  const name = given.replace(site.asHaproxy ? /^(file|opt)@/ : /^file@/, '');
  const optional = lookup === null || given.startsWith('opt@');
  if (name === '') throw new Error('the name of the pattern set is missing');
  // A log may read it at the end of a stream that has outlived it by any time.
  let last: PatternSet | undefined;
  const prepare = (set: PatternSet): void => {
    if (lookup) set.index(lookup);
    last = set;
  };
  const prepareUnused = lookup ? (set: PatternSet) => set.buildIndex(lookup) : undefined;
  site.need({ kind: 'patternSet', name, asMap, optional, prepare, prepareUnused });
  return ({ listener }) => {
    const set = listener.shared.patternSets.get(name) ?? last;
    // To go on as if it were empty could let through what a list of denials would stop.
    if (set === undefined) throw new Error(`there is no pattern set "${name}"`);
    return set;
  };
}

export type Finder = (sample: Sample, context: RuleContext) => Entry | undefined;

export function compileFinder(name: string, site: Site, lookup: Lookup, asMap: boolean): Finder {
  const setOf = useSet(name, site, lookup, asMap);
  return (sample, context) => setOf(context).index(lookup).find(sample);
}

function parseIp(text: string): Ip {
  const address = Ip.parse(text);
  if (address === undefined) throw new Error(`"${text}" is not an IP address`);
  return address;
}

const OUTPUTS: Record<string, { type: SampleType; parse(text: string): Sample }> = {
  '': { type: 'str', parse: (text) => text },
  _int: { type: 'int', parse: parseInteger },
  _ip: { type: 'ip', parse: parseIp },
  _key: { type: 'str', parse: (text) => text },
};
const MAP_METHODS = ['str', 'beg', 'sub', 'dir', 'dom', 'end', 'reg', 'int', 'ip'];

function mapConverter(method: string, suffix: string): Converter {
  const { type, parse } = OUTPUTS[suffix];
  const givesKey = suffix === '_key';
  return {
    names: [`map_${method}${suffix}`, ...(method === 'str' && suffix === '' ? ['map'] : [])],
    args: givesKey ? 'set' : 'set[,default]',
    type,
    summary: `The ${givesKey ? 'key' : 'value'} of the entry that matches by \`${method}\`.`,
    compile([name, given], site) {
      const find = compileFinder(
        name,
        site,
        new Lookup(method, false, { type, check: parse }, site.asHaproxy),
        true,
      );
      const fallback = given === undefined ? undefined : parse(given);
      return (sample, context) => {
        const entry = find(sample, context);
        return entry === undefined ? fallback : givesKey ? entry.key : parse(entry.value);
      };
    },
  };
}

export const mapConverters: Converter[] = [
  ...MAP_METHODS.flatMap((method) =>
    Object.keys(OUTPUTS).map((suffix) => mapConverter(method, suffix)),
  ),
  {
    names: ['map_regm'],
    args: 'set[,default]',
    type: 'str',
    summary: 'As `map_reg`, with \\1 to \\9 in the value filled from the match.',
    compile([name, fallback], site) {
      const find = compileFinder(
        name,
        site,
        new Lookup('reg', false, { type: 'str', check: String }, site.asHaproxy),
        true,
      );
      const compiled = new WeakMap<Entry, RuleRegex>();
      return (sample, context) => {
        const entry = find(sample, context);
        if (entry === undefined) return fallback;
        if (!compiled.has(entry))
          compiled.set(entry, compileRegex(entry.key, false, site.asHaproxy));
        return compiled.get(entry)?.rewrite(toText(sample), entry.value);
      };
    },
  },
];

type Edit = (set: PatternSet, key: string, value: string) => void;

function editor(name: string, summary: string, edit: Edit): Action {
  const takesValue = name === 'set-map';
  return {
    names: [name],
    args: `(SET) KEY${takesValue ? ' VALUE' : ''}`,
    summary,
    phases: ['request', 'response', 'after-response'],
    compile(words, site) {
      const setOf = useSet(site.args[0] ?? '', site, null, name.endsWith('map'));
      const key = site.format(words.take('the key'));
      const value: Format = takesValue ? site.format(words.take('the value')) : () => '';
      return (context) => {
        if (context.dry) return Outcome.Next;
        const set = setOf(context);
        try {
          edit(set, key(context), value(context));
        } catch (error) {
          context.listener.diagnostics.debug(
            'rules',
            `${site.label}: ${messageOf(error).replace(/".*"/s, 'a sample')}`,
          );
        }
        return Outcome.Next;
      };
    },
  };
}

const removeKey: Edit = (set, key) => set.withKey(key).forEach((entry) => set.remove(entry));

export const patternActions: Action[] = [
  editor('add-acl', 'Adds a pattern to a set that lacks it.', (set, key) => {
    if (set.withKey(key).length === 0) set.add(key, '');
  }),
  editor('set-map', "Sets a key's value, adding the key if need be.", (set, key, value) => {
    const entries = set.withKey(key);
    if (entries.length === 0) set.add(key, value);
    for (const entry of entries) set.setValue(entry, value);
  }),
  editor('del-acl', 'Removes a pattern.', removeKey),
  editor('del-map', 'Removes a key.', removeKey),
];
