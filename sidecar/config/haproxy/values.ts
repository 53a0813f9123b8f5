// HAProxy's forms of addresses and times, and the lookup of keywords.
import { didYouMean } from '../../base/suggest.js';
import { parseDuration } from '../../model/duration.js';
import type { Words } from '../../rules/keyword.js';
import { textOf } from './lines.js';

const MAX_RANGE = 4096;

/** A number with no unit is in milliseconds. */
export function takeTime(words: Words): number {
  const text = words.take('the time');
  const time = parseDuration(/^\d+$/.test(text) ? `${text}ms` : text);
  if (time >= 2 ** 31) throw new Error(`${text} is longer than 24.8 days`);
  return time;
}

/** In the model's form. A range of ports gives one address for each. */
export function addressesOf(word: string): string[] {
  const [, prefix, rest] = /^(?:([a-z\d]+)@)?(.*)$/s.exec(textOf(word)) as (string | undefined)[];
  if (prefix === 'fd') return [`fd:${rest}`];
  if (prefix === 'abnsz') return [`unix:@${rest}`];
  if (prefix === 'unix' || prefix === 'uxst' || (prefix === undefined && rest?.startsWith('/')))
    return [`unix:${rest}`];
  if (prefix !== undefined && !/^(ip|ipv[46]|tcp[46]?)$/.test(prefix))
    throw new Error(`addresses of the form ${prefix}@ are not supported`);
  const parts = /^\[?(.*?)]?:(\d+)(?:-(\d+))?$/.exec(rest ?? '');
  if (parts === null) throw new Error(`"${rest}" needs a port`);
  const host = prefix?.endsWith('6') && /^\*?$/.test(parts[1]) ? '::' : parts[1];
  const count = Number(parts[3] ?? parts[2]) - Number(parts[2]) + 1;
  if (count < 1 || count > MAX_RANGE)
    throw new Error(`a range can have from 1 to ${MAX_RANGE} ports`);
  return Array.from(
    { length: count },
    (_, step) => `${host.includes(':') ? `[${host}]` : host}:${Number(parts[2]) + step}`,
  );
}

/** Takes the longest keyword of the table that the words start with. */
export function takeKeyword<T>(table: Record<string, T>, words: Words): [name: string, entry: T] {
  const ahead = words.rest();
  for (let length = Math.min(ahead.length, 3); length > 0; length--) {
    const name = ahead.slice(0, length).join(' ');
    if (!Object.hasOwn(table, name)) continue;
    for (let taken = 0; taken < length; taken++) words.take('');
    return [name, table[name]];
  }
  const names = Object.keys(table);
  let length = 1;
  while (
    length < ahead.length &&
    names.some((name) => name.startsWith(`${ahead.slice(0, length).join(' ')} `))
  )
    length++;
  const name = ahead.slice(0, length).join(' ');
  throw new Error(`unknown or unsupported keyword "${name}"${didYouMean(name, names)}`);
}

/** Reads options up to the end of the line. */
export function takeOptions(words: Words, options: Record<string, () => unknown>): void {
  while (words.rest().length > 0) takeKeyword(options, words)[1]();
}

/** The options of a line. A number marks one without effect here, and says how many words follow it. */
export type LineOptions<T, S> = Record<
  string,
  ((words: Words, target: T, site: S) => unknown) | number
>;

export function takeLineOptions<T, S extends { whole: { withoutEffect: Set<string> } }>(
  words: Words,
  options: LineOptions<T, S>,
  target: T,
  site: S,
): void {
  while (words.rest().length > 0) {
    const [name, option] = takeKeyword(options, words);
    if (typeof option !== 'number') {
      option(words, target, site);
      continue;
    }
    site.whole.withoutEffect.add(name);
    for (let taken = 0; taken < option; taken++) words.take(`the value of "${name}"`);
  }
}

export function oneOf<T extends string>(words: Words, choices: readonly T[]): T {
  const word = words.take('the value') as T;
  if (!choices.includes(word))
    throw new Error(`"${word}" is not supported; there is ${choices.join(', ')}`);
  return word;
}
