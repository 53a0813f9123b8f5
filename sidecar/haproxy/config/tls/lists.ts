// Certificates with options of their own: the lines of a crt-list, and `ssl-f-use`.
import { messageOf } from '../../../base/diagnostics.js';
import { unmarked } from '../../../base/text.js';
import { Words } from '../../../rules/keyword.js';
import type { ListEntry, Terms } from '../gathered/tls.js';
import { textOf } from '../lines.js';
import { only, type Keywords, type LineSite, type ProxySite } from '../proxy.js';
import { oneOf, takeLineOptions, type LineOptions } from '../values.js';
import { fileAt, readSmallFile, trustSecret } from './files.js';
import { Loading } from './loading.js';
import { TERM_OPTIONS } from './terms.js';

/** Those that both a `bind` and one of its certificates can have. */
export const CERTIFICATE_OPTIONS: LineOptions<Terms, LineSite> = {
  ...TERM_OPTIONS,
  'ca-verify-file': (words, terms, site) => (terms.extraCa = trustSecret('caFile', words, site)),
  ecdhe: (words, terms) => (terms.ecdhe = words.take('the curve')),
  verify: (words, terms) =>
    (terms.verify = oneOf(words, ['none', 'optional', 'required'] as const)),
};

function takeEntries(words: Words, file: string | undefined, site: LineSite): ListEntry[] {
  const text = textOf(words.rest().join(' ')).replace(/^crt \S+ ?/, '');
  const terms: Terms = {};
  const loading = new Loading(site.whole.global.tls, file);
  takeLineOptions(words, { ...loading.options(words), ...CERTIFICATE_OPTIONS }, terms, site);
  return loading.forList(site).map((secret) => ({ secret, terms, text }));
}

const wordsOf = (text = ''): string[] => text.match(/\S+/g) ?? [];

export function entriesOfLine(text: string, site: LineSite): ListEntry[] {
  const parts = /^\s*([^\s[\]]+)\s*(?:\[([^[\]]*)])?([^[\]]*)$/.exec(text);
  if (parts === null) throw new Error('expected a file, then [options], then names');
  const entries = takeEntries(new Words(wordsOf(parts[2])), textOf(parts[1]), site);
  return entries.map((entry) => ({ ...entry, filters: wordsOf(parts[3]) }));
}

export function readList(path: string, site: LineSite): ListEntry[] {
  const lines = unmarked(readSmallFile(fileAt(path, site)))
    .toString('latin1')
    .split('\n');
  return lines.flatMap((text, index) => {
    if (/^\s*(#|$)/.test(text)) return [];
    try {
      return entriesOfLine(text, site).map((entry) => ({ ...entry, line: index + 1 }));
    } catch (error) {
      throw new Error(`${path}:${index + 1}: ${messageOf(error)}`, { cause: error });
    }
  });
}

export const certificateKeywords: Keywords<ProxySite> = {
  'ssl-f-use': only(['frontend', 'listen'], (words, site) => {
    const { lists } = site.whole.global.tls;
    const name = `@${site.proxy.name}`;
    lists.set(name, [...(lists.get(name) ?? []), ...takeEntries(words, undefined, site)]);
  }),
};
