// The TLS options of `bind`.
import type { ClientAuth, ListenerTls, ServedCertificate } from '../../../model/generated/types.js';
import type { Words } from '../../../rules/keyword.js';
import type { BindTerms, GlobalTls, ListEntry, Terms } from '../gathered/tls.js';
import { note, textOf } from '../lines.js';
import type { LineSite } from '../proxy.js';
import { oneOf, type LineOptions } from '../values.js';
import {
  addParts,
  bundleSecrets,
  fileAt,
  folderSecrets,
  inOneBundle,
  loadCertificate,
  under,
} from './files.js';
import { CERTIFICATE_OPTIONS, readList } from './lists.js';
import { layOver, optionsOf, PROTOCOL_OPTIONS } from './terms.js';

export const BIND_DEFAULT_OPTIONS: LineOptions<BindTerms, LineSite> = {
  ...PROTOCOL_OPTIONS,
  'prefer-client-ciphers': (_, terms) => (terms.preferClientCiphers = true),
  'strict-sni': (_, terms) => (terms.strictSni = true),
  'no-strict-sni': (_, terms) => (terms.strictSni = false),
};

function takeCertificates(
  words: Words,
  site: LineSite,
  isDefault: boolean,
): (ListEntry | string)[] {
  const { lists, crtBase } = site.whole.global.tls;
  const given = textOf(words.take('the file'));
  const inFolder = folderSecrets(given, site);
  const entries = (inFolder ?? bundleSecrets(given, site)).map((secret) => ({ secret }));
  const list = under(crtBase, given).replace(/(?<=.)\/+$/, '');
  if (inFolder !== null)
    lists.set(
      list,
      entries.map((entry) => ({ ...entry, line: 0 })),
    );
  if (isDefault) return entries.map((entry) => ({ ...entry, isDefault }));
  return inFolder === null ? entries : [list];
}

function add(terms: BindTerms, entries: readonly (ListEntry | string)[]): void {
  terms.entries = [...(terms.entries ?? []), ...entries];
}

const IGNORABLE: Record<string, string | undefined> = {
  all: 'all',
  9: 'not_yet_valid',
  10: 'expired',
  X509_V_ERR_CERT_NOT_YET_VALID: 'not_yet_valid',
  X509_V_ERR_CERT_HAS_EXPIRED: 'expired',
};

function ignorable(error: string): string {
  if (Object.hasOwn(IGNORABLE, error)) return IGNORABLE[error] as string;
  throw new Error(
    `error ${error} cannot be ignored alone, as it may hide others; give 9, 10 or "all", and judge by ssl_c_verify`,
  );
}

export const BIND_TLS_OPTIONS: LineOptions<BindTerms, LineSite> = {
  ...CERTIFICATE_OPTIONS,
  ...BIND_DEFAULT_OPTIONS,
  ssl: (_, terms) => (terms.ssl = true),
  crt: (words, terms, site) => add(terms, takeCertificates(words, site, false)),
  'default-crt': (words, terms, site) => add(terms, takeCertificates(words, site, true)),
  'crt-ignore-err': (words, terms) =>
    (terms.ignoreErrors = words.take('the errors').split(',').map(ignorable)),
  'ca-ignore-err': (words, terms) => (terms.ignoreCaErrors = oneOf(words, ['all']) === 'all'),
  'generate-certificates': (_, terms) => (terms.generates = true),
  'ca-sign-file': (words, terms, { whole }) =>
    (terms.signer = under(whole.global.tls.caBase, textOf(words.take('the file')))),
  'ca-sign-pass': (words, terms) => (terms.signerPassphrase = textOf(words.take('the passphrase'))),
  'tls-ticket-keys'(words, terms, site) {
    const name = textOf(words.take('the file'));
    terms.ticketKeys = addParts(name, { ticketKeysFile: fileAt(name, site) }, site);
  },
  'crt-list'(words, terms, site) {
    const path = textOf(words.take('the file'));
    site.whole.global.tls.lists.set(path, readList(path, site));
    add(terms, [path]);
  },
};

function clientAuthOf(terms: Terms): ClientAuth | undefined {
  const { verify = 'none', extraCa, ca = extraCa, crl, ignoreErrors, ignoreCaErrors } = terms;
  if (verify === 'none') return undefined;
  if (ca === undefined) throw new Error(`"verify ${verify}" needs a ca-file`);
  return {
    ca,
    extraCa: extraCa === ca ? undefined : extraCa,
    crl,
    optional: verify === 'optional',
    ignoreErrors,
    ignoreCaErrors,
    requireRoot: true,
  };
}

function servedOf({ secret, terms = {}, filters }: ListEntry, bind: Terms): ServedCertificate {
  const all = layOver(bind, terms);
  const ownAuth = (terms.verify ?? terms.ca ?? terms.extraCa ?? terms.crl) !== undefined;
  return {
    secret,
    serverNames: filters?.length ? [...filters] : undefined,
    clientAuth: ownAuth ? (clientAuthOf(all) ?? {}) : undefined,
    options: optionsOf(terms) && optionsOf(all),
  };
}

/** The first certificate, with the rest of its bundle, is a default beside those that are marked so. */
function withDefaults(entries: readonly ListEntry[]): ListEntry[] {
  const marked = (entry: ListEntry): boolean => entry.filters?.includes('*') ?? false;
  const [first] = entries;
  const isFirst = (entry: ListEntry): boolean =>
    entry === first || (entry.line === undefined && inOneBundle(entry.secret, first.secret));
  const defaults = entries.filter((entry) => entry.isDefault || marked(entry) || isFirst(entry));
  if (defaults.length === 1) return [...entries];
  return entries.flatMap((entry) =>
    defaults.includes(entry) && !marked(entry) ? [entry, { ...entry, filters: ['*'] }] : [entry],
  );
}

function withoutDefaults(entries: readonly ListEntry[]): ListEntry[] {
  return entries
    .filter(({ filters = [] }) => filters.length === 0 || filters.some((name) => name !== '*'))
    .map((entry) => ({ ...entry, filters: entry.filters?.filter((name) => name !== '*') }));
}

type FrontendSite = LineSite & { proxy: { name: string } };

function sourcesOf({ entries = [] }: BindTerms, { proxy }: FrontendSite): (ListEntry | string)[] {
  return [...entries, `@${proxy.name}`];
}

/** The names of the lists that it serves. */
export function listsOf(own: BindTerms, site: FrontendSite): string[] {
  return own.ssl ? sourcesOf(own, site).filter((source) => typeof source === 'string') : [];
}

function generationOf(terms: BindTerms, site: LineSite): ListenerTls['generate'] {
  const { generates, signer, signerPassphrase } = terms;
  const { secrets, generatedCacheSize } = site.whole.global.tls;
  if (!generates) return undefined;
  if (signer === undefined) throw new Error('"generate-certificates" needs a ca-sign-file');
  if (secrets.get(signer)?.value.certificateFile === undefined)
    loadCertificate(signer, signer, undefined, site);
  return {
    ca: addParts(signer, { keyPassphrase: signerPassphrase }, site),
    cacheSize: generatedCacheSize,
  };
}

/** Without tickets, sessions still resume by their ids, unless the cache has no room. */
function resumptionOf(
  terms: BindTerms,
  { sessionCacheSize, sessionLifetime }: GlobalTls,
): ListenerTls {
  return {
    ticketKeys: terms.ticketKeys,
    sessionCacheSize: terms.noResumption && sessionCacheSize > 0 ? sessionCacheSize : undefined,
    sessionLifetime,
  };
}

/** Call it once the whole frontend has been read, as `ssl-f-use` may follow the `bind`. */
export function listenerTlsOf(own: BindTerms, site: FrontendSite): ListenerTls | undefined {
  const { global, notices } = site.whole;
  if (!own.ssl) {
    if (Object.keys(own).length > 0)
      notices.push(note(site.place, 'without "ssl", the TLS options of this bind have no effect'));
    return undefined;
  }
  const all = layOver(global.tls.bind, own);
  const resumption = resumptionOf(all, global.tls);
  const terms = resumption.sessionCacheSize ? { ...all, noResumption: undefined } : all;
  const given = sourcesOf(own, site).flatMap((source) =>
    typeof source === 'string' ? (global.tls.lists.get(source) ?? []) : source,
  );
  if (given.length === 0 && !terms.strictSni)
    throw new Error('"ssl" needs a certificate: crt, crt-list or ssl-f-use');
  const entries = terms.strictSni ? withoutDefaults(given) : withDefaults(given);
  return {
    certificates: entries.map((entry) => servedOf(entry, terms)),
    clientAuth: clientAuthOf(terms),
    options: optionsOf(terms),
    strictSni: terms.strictSni,
    generate: generationOf(terms, site),
    ...resumption,
    allowAlpnMismatch: true,
    preferEcdsa: true,
    preferChacha: true,
  };
}
