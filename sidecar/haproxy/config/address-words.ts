// Variables in addresses, which are expanded even where they stand outside of quotes.
import type { Environment } from '../../rules/syntax.js';

/** By keyword: which word of the line is an address. */
const POSITIONS = new Map([
  ...'bind dgram-bind dispatch log source'.split(' ').map((name) => [name, 1] as const),
  ...'mailer nameserver peer server'.split(' ').map((name) => [name, 2] as const),
  ['server-template', 3],
]);
const WITH_OPTIONS = 'default-server http-check server server-template source tcp-check'.split(' ');
const OPTIONS = ['addr', 'agent-addr', 'socks4', 'source', 'usesrc'];

function isAddress(words: readonly string[], at: number): boolean {
  if (words[0] === 'stats') return words[1] === 'socket' && at === 2;
  if (POSITIONS.get(words[0]) === at) return true;
  return WITH_OPTIONS.includes(words[0]) && OPTIONS.includes(words[at - 1]);
}

export function expandAddresses(words: readonly string[], env: Environment): string[] {
  const expand = (word: string): string =>
    word.replace(/\$(?:\{(\w+)}|(\w+))/g, (_, braced?: string, bare?: string) => {
      return env(braced ?? bare ?? '') ?? '';
    });
  return words.map((word, at) => (isAddress(words, at) ? expand(word) : word));
}
