// HAProxy's forms of addresses and times, and the lookup of keywords.
import { isIP } from 'node:net';
import { didYouMean } from '../../base/suggest.js';
import { parseDuration } from '../../model/duration.js';
import type { Words } from '../../rules/keyword.js';
import { textOf, tolerate } from './lines.js';

const MAX_PORT = 65_535;

/** In whole milliseconds, rounded up. A number with no unit is in milliseconds. */
export function takeTime(words: Words): number {
  const text = words.take('the time');
  const parts = /^(\d+)(?:(us|ms|s|m|h|d)(.*))?$/s.exec(text);
  if (parts === null)
    throw new Error(`"${text}" is not a time; give a whole number, and us, ms, s, m, h or d`);
  if (parts[3]) tolerate(words, `the time "${text}" has "${parts[3]}" after its unit`);
  const time = Math.ceil(parseDuration(parts[1] + (parts[2] ?? 'ms')));
  if (time >= 2 ** 31) throw new Error(`${text} is longer than 24.8 days`);
  return time;
}

/** C's resolver takes fewer than four numbers, of which the last fills the rest: "0", "127.1". */
function widenShortIpv4(host: string): string {
  if (!/^(0|[1-9]\d*)(\.(0|[1-9]\d*)){0,2}$/.test(host)) return host;
  const bytes = host.split('.').map(Number);
  let last = bytes.pop() ?? 0;
  const filled: number[] = [];
  while (bytes.length + filled.length < 4) {
    filled.unshift(last % 256);
    last = Math.floor(last / 256);
  }
  return last === 0 ? [...bytes, ...filled].join('.') : host;
}

/** `version` is "4" or "6" where a prefix demands one. */
function hostOf(text: string, version: string): string {
  const host = widenShortIpv4(text.replace(/^\[(.*)]$/, '$1'));
  if (/^\*?$/.test(host)) return version === '6' ? '[::]' : host;
  // A name stands for its IPv4 address where it has one, so it cannot be held to IPv6.
  if (version !== '' && String(isIP(host) || 4) !== version)
    throw new Error(`"${host}" is not an IPv${version} address`);
  return host.includes(':') ? `[${host}]` : host;
}

function ipAddressesOf(text: string, version: string): string[] {
  if (/:[+-]\d+$/.test(text)) throw new Error(`the port of "${text}" cannot be an offset`);
  const parts = /^(.*):(\d+)(?:-(\d+))?$/.exec(text);
  if (parts === null) throw new Error(`"${text}" needs a port`);
  const host = hostOf(parts[1], version);
  const first = Number(parts[2]);
  const count = Number(parts[3] ?? first) - first + 1;
  if (count < 1 || (count > 1 && first + count - 1 > MAX_PORT))
    throw new Error(`a range of ports goes upwards, and ends at ${MAX_PORT} at most`);
  return Array.from({ length: count }, (_, step) => `${host}:${first + step}`);
}

/** Whether an address is one of QUIC, and the address as `addressesOf` takes it. */
export function splitQuic(word: string): [quic: boolean, rest: string] {
  const rest = word.replace(/^quic([46])@/, 'ipv$1@').replace(/^quic\+/, '');
  return [rest !== word, rest];
}

/** In the model's form. A range of ports gives one address for each. */
export function addressesOf(word: string): string[] {
  const parts = /^(?:stream\+)?(?:([a-z\d+]+)@)?(.*)$/s.exec(textOf(word)) as RegExpExecArray;
  const rest = parts[2];
  const prefix = parts[1] ?? (rest.startsWith('/') ? 'unix' : 'ip');
  if (prefix === 'fd') {
    if (!/^\d+$/.test(rest)) throw new Error(`"${rest}" is not the number of a file descriptor`);
    return [`fd:${rest}`];
  }
  if (prefix === 'rhttp') return [`reverse:${rest}`];
  if (prefix === 'abns') return [`unix:abns@${rest}`];
  if (prefix === 'abnsz') return [`unix:@${rest}`];
  if (prefix === 'unix' || prefix === 'uxst')
    return [/^(abns)?@/.test(rest) ? `unix:./${rest}` : `unix:${rest}`];
  // A peer of MPTCP falls back to plain TCP by itself.
  if (/^(ip|ipv[46]|(mp)?tcp[46]?)$/.test(prefix))
    return ipAddressesOf(rest, prefix.replace(/\D/g, ''));
  throw new Error(`addresses of the form ${prefix}@ are not supported here`);
}

/** Takes the longest keyword of the table that the words start with. */
export function takeKeyword<T>(table: Record<string, T>, words: Words): [name: string, entry: T] {
  const ahead = words.rest();
  for (let length = Math.min(ahead.length, 3); length > 0; length--) {
    const name = ahead.slice(0, length).join(' ');
    // A family, whose name ends in ".*", reads its last word by itself.
    const dot = name.indexOf('.', name.lastIndexOf(' '));
    const family = dot < 0 ? name : `${name.slice(0, dot)}.*`;
    const key = [family, name].find((one) => Object.hasOwn(table, one));
    if (key === undefined) continue;
    for (let taken = Number(key.endsWith('.*')); taken < length; taken++) words.take('');
    return [name, table[key]];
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
    words.splitArgument();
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
