// haproxy.cfg's `cache` section, and the filters that its rules imply.
import type { Cache, Filter } from '../../../model/generated/types.js';
import type { Words } from '../../../rules/keyword.js';
import { parseBounded } from '../../../rules/sample.js';
import { splitWords } from '../../../rules/syntax.js';
import type { Whole } from '../proxy.js';
import { oneOf } from '../values.js';
import type { Feature } from './feature.js';

interface Section {
  mib: number;
  objectBytes?: number;
  seconds: number;
  varies: boolean;
  variants: number;
}

function sectionsOf({ global }: Whole): Map<string, Section> {
  return (global.features.cache ??= new Map()) as Map<string, Section>;
}

function filterFor(store: string, whole: Whole): Filter {
  const section = sectionsOf(whole).get(store);
  if (section === undefined) throw new Error(`there is no cache section "${store}"`);
  if (section.mib === 0) throw new Error(`the cache "${store}" needs a total-max-size`);
  const { mib, objectBytes = mib * 4096, seconds, varies, variants } = section;
  const cache: Cache = {
    store,
    maxMemoryMib: mib,
    maxObjectBytes: objectBytes,
    // In the model zero is no limit.
    maxAge: 1000 * seconds || 1,
    defaultAge: 1000 * seconds,
    maxVariants: varies ? variants : 0,
    collapseTimeout: 0,
    byRules: true,
    asHaproxy: true,
  };
  return { name: `cache-${store.replace(/[^\w.-]/g, '_')}`.slice(0, 64), cache };
}

export const cache: Feature = {
  sections: {
    cache(header, { whole }) {
      const name = header.take("the cache's name");
      const section: Section = { mib: 0, seconds: 60, varies: false, variants: 10 };
      const number = (words: Words, most: number): number =>
        parseBounded(words.take('the number'), 1, most);
      if (sectionsOf(whole).has(name)) throw new Error(`the cache "${name}" is already defined`);
      sectionsOf(whole).set(name, section);
      return {
        'total-max-size': (words) => (section.mib = number(words, 4095)),
        'max-object-size': (words) => (section.objectBytes = number(words, 2 ** 30)),
        'max-age': (words) =>
          (section.seconds = parseBounded(words.take('the number'), 0, 2 ** 31)),
        'process-vary': (words) => (section.varies = oneOf(words, ['on', 'off']) === 'on'),
        'max-secondary-entries': (words) =>
          (section.variants = Math.min(number(words, 2 ** 31), 100)),
      };
    },
  },
  filters: { cache: (words, { whole }) => filterFor(words.take("the cache's name"), whole) },
  finish({ rules, defaults, filters }, whole) {
    const lines = [rules, defaults?.rules].flatMap((one) => [
      ...(one?.httpRequest ?? []),
      ...(one?.httpResponse ?? []),
    ]);
    for (const { value, place } of lines.filter((line) => /^cache-(use|store) /.test(line.value))) {
      const [, store] = splitWords(value);
      try {
        if (!filters.some((one) => one.value.cache?.store === store))
          filters.push({ value: filterFor(store, whole), place });
      } catch (error) {
        whole.problems.push(`${place}  ${(error as Error).message}`);
      }
    }
  },
};
