// What the families of fetches are built from.
import type { Fetch, Read } from '../keyword.js';
import type { SampleType } from '../sample.js';

/** A fetch with no arguments. Several names are separated by spaces. */
export function plain(names: string, type: SampleType, summary: string, read: Read): Fetch {
  return { names: names.split(' '), args: '', type, summary, compile: () => read };
}

type Marks = Pick<Fetch, 'needsHttp' | 'needsResponse' | 'standalone' | 'local'>;

export function marked(marks: Marks, fetches: readonly Fetch[]): Fetch[] {
  return fetches.map((fetch) => ({ ...fetch, ...marks }));
}

/** The value that an argument stands for. */
export function choose<T>(what: string, word: string, choices: Record<string, T>): T {
  if (Object.hasOwn(choices, word)) return choices[word];
  const known = Object.keys(choices).filter((choice) => choice !== '');
  throw new Error(
    `the ${what} can be ${known.map((one) => `"${one}"`).join(' or ')}, not "${word}"`,
  );
}

/** Returns what turns milliseconds into whole units. */
export function dateIn(unit = ''): (milliseconds: number) => number {
  const microseconds = choose('unit', unit, { '': 1e6, s: 1e6, ms: 1e3, us: 1 });
  return (milliseconds) => Math.floor((milliseconds * 1000) / microseconds);
}
