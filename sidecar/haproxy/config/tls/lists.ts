// Certificates with options of their own: the lines of a crt-list, and `ssl-f-use`.
import { messageOf } from '../../../base/diagnostics.js';
import { unmarked } from '../../../base/text.js';
import { Words } from '../../../rules/keyword.js';
import type { ListEntry, Terms } from '../gathered/tls.js';
import { textOf } from '../lines.js';
import { only, type Keywords, type LineSite, type ProxySite } from '../proxy.js';
import { oneOf, takeLineOptions, type LineOptions } from '../values.js';
import { addOcsp, bundleSecrets, fileAt, readSmallFile, trustSecret, under } from './files.js';
import { SourceTerms } from './sources.js';
import { TERM_OPTIONS } from './terms.js';

/** Those that both a `bind` and one of its certificates can have. */
export const CERTIFICATE_OPTIONS: LineOptions<Terms, LineSite> = {
  ...TERM_OPTIONS,
  'ca-verify-file': (words, terms, site) => (terms.extraCa = trustSecret('caFile', words, site)),
  ecdhe: (words, terms) => (terms.ecdhe = words.take('the curve')),
  verify: (words, terms) =>
    (terms.verify = oneOf(words, ['none', 'optional', 'required'] as const)),
};

interface EntryTerms extends Terms {
  crt?: string;
  key?: string;
  ocsp?: string;
  issuer?: string;
  update?: boolean;
}

const ENTRY_OPTIONS: LineOptions<EntryTerms, LineSite> = {
  ...CERTIFICATE_OPTIONS,
  crt: (words, terms) => (terms.crt = textOf(words.take('the file'))),
  key: (words, terms) => (terms.key = textOf(words.take('the file'))),
  ocsp: (words, terms) => (terms.ocsp = textOf(words.take('the file'))),
  issuer: (words, terms) => (terms.issuer = textOf(words.take('the file'))),
  'ocsp-update': (words, terms) => (terms.update = oneOf(words, ['on', 'off']) === 'on'),
};

function takeEntries(words: Words, file: string | undefined, site: LineSite): ListEntry[] {
  const text = textOf(words.rest().join(' ')).replace(/^crt \S+ ?/, '');
  const given: EntryTerms = { crt: file };
  const source = new SourceTerms();
  takeLineOptions(words, { ...ENTRY_OPTIONS, ...source.options(words) }, given, site);
  const { crt, key, ocsp, issuer, update, ...terms } = given;
  if (crt === undefined) throw new Error('give a crt');
  const { crtBase, keyBase } = site.whole.global.tls;
  const path = under(crtBase, crt);
  const keyPath = key && under(keyBase, key);
  const fromSource = source.load({ name: path, path, keyPath }, site);
  const secrets = fromSource === undefined ? bundleSecrets(crt, site, key) : [fromSource];
  const responseFile = ocsp && fileAt(under(crtBase, ocsp), site);
  const issuerFile = issuer && fileAt(under(crtBase, issuer), site);
  for (const secret of secrets) addOcsp(secret, { responseFile, issuerFile, update }, site);
  return secrets.map((secret) => ({ secret, terms, text }));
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
