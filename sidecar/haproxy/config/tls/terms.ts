// The TLS options that `bind`, `server` and the lines of a crt-list have in common.
import { DEFAULT_CIPHERS } from 'node:tls';
import type { TlsOptions } from '../../../model/generated/types.js';
import type { Words } from '../../../rules/keyword.js';
import type { Terms } from '../gathered/tls.js';
import type { LineSite } from '../proxy.js';
import { oneOf, type LineOptions } from '../values.js';
import { trustSecret } from './files.js';

/** Oldest first, each with its ending in `no-*` and `force-*`. */
const VERSIONS = {
  TLSv1: 'tlsv10',
  'TLSv1.1': 'tlsv11',
  'TLSv1.2': 'tlsv12',
  'TLSv1.3': 'tlsv13',
};
const USUAL_VERSIONS = ['TLSv1.2', 'TLSv1.3'];
const VERSION_WORDS = ['TLSv1.0', 'TLSv1.1', 'TLSv1.2', 'TLSv1.3'];

/** Node has no SSLv3, so as a floor it means the oldest that there is. */
function takeVersion(words: Words, choices: readonly string[]): string {
  return oneOf(words, choices).replace(/SSLv3|TLSv1\.0/, 'TLSv1');
}

/** Those that `ssl-default-bind-options` and `ssl-default-server-options` both take. */
export const PROTOCOL_OPTIONS: LineOptions<Terms, LineSite> = {
  'ssl-min-ver': (words, terms) =>
    (terms.minVersion = takeVersion(words, ['SSLv3', ...VERSION_WORDS])),
  'ssl-max-ver': (words, terms) => (terms.maxVersion = takeVersion(words, VERSION_WORDS)),
  ...Object.fromEntries(
    Object.entries(VERSIONS).flatMap(([version, ending]) => [
      [`no-${ending}`, (_: Words, terms: Terms) => (terms.without ??= []).push(version)],
      [
        `force-${ending}`,
        (_: Words, terms: Terms) => (terms.minVersion = terms.maxVersion = version),
      ],
    ]),
  ),
  'no-sslv3': 0,
  'no-tls-tickets': (_, terms) => (terms.noResumption = true),
  'tls-tickets': (_, terms) => (terms.noResumption = false),
};

/** Each also has a global `ssl-default-bind-` and `ssl-default-server-` keyword. */
export const ALGORITHM_FIELDS = {
  ciphers: 'ciphers',
  ciphersuites: 'cipherSuites',
  curves: 'curves',
  sigalgs: 'signatureAlgorithms',
} as const;

export const TERM_OPTIONS: LineOptions<Terms, LineSite> = {
  ...PROTOCOL_OPTIONS,
  ...Object.fromEntries(
    Object.entries(ALGORITHM_FIELDS).map(([name, field]) => [
      name,
      (words: Words, terms: Terms) => (terms[field] = words.take('the list')),
    ]),
  ),
  alpn: (words, terms) =>
    Object.assign(terms, { alpn: words.take('the protocols').split(','), noAlpn: false }),
  'no-alpn': (_, terms) => Object.assign(terms, { alpn: undefined, noAlpn: true }),
  npn(words, terms, { whole }) {
    words.take('the protocols');
    whole.withoutEffect.add('npn');
    terms.npn = true;
  },
  'ca-file': (words, terms, site) => (terms.ca = trustSecret('caFile', words, site)),
  'crl-file': (words, terms, site) => (terms.crl = trustSecret('crlFile', words, site)),
  // Early data is declined, and the peer sends it again after the handshake.
  'allow-0rtt': 0,
  ktls: 1,
};

/** Either bound makes HAProxy disregard `no-tlsv*`. */
function versionsOf({ minVersion, maxVersion, without }: Terms): TlsOptions {
  if ((minVersion ?? maxVersion) !== undefined || without === undefined)
    return { minVersion, maxVersion };
  const allowed = Object.keys(VERSIONS).filter((version) => !without.includes(version));
  const usual = allowed.filter((version) => USUAL_VERSIONS.includes(version));
  const versions = usual.length > 0 ? usual : allowed;
  if (versions.length === 0) throw new Error('every version of TLS is turned off');
  return { minVersion: versions[0], maxVersion: versions.at(-1) };
}

export function layOver<T extends Terms>(inherited: Terms, own: T): T {
  const without = [...(inherited.without ?? []), ...(own.without ?? [])];
  return { ...inherited, ...own, without: without.length > 0 ? without : undefined };
}

/** OpenSSL takes its security level as an item of a cipher list. */
function ciphersOf({ ciphers, securityLevel }: Terms): string | undefined {
  if (securityLevel === undefined) return ciphers;
  const usual = DEFAULT_CIPHERS.split(':').filter((name) => !name.startsWith('TLS_'));
  return `${ciphers ?? usual.join(':')}:@SECLEVEL=${securityLevel}`;
}

/** Undefined if all is as usual. */
export function optionsOf(terms: Terms): TlsOptions | undefined {
  const options: TlsOptions = {
    ...versionsOf(terms),
    ciphers: ciphersOf(terms),
    cipherSuites: terms.cipherSuites,
    curves: terms.curves ?? terms.ecdhe,
    signatureAlgorithms: terms.signatureAlgorithms,
    dhParameters: terms.dhParameters,
    alpn: terms.alpn,
    noAlpn: terms.noAlpn ?? terms.npn,
    noResumption: terms.noResumption,
    preferClientCiphers: terms.preferClientCiphers,
  };
  return Object.values(options).some(Boolean) ? options : undefined;
}

/** The same options, for a line whose target is something else. */
export function optionsOn<T, P>(
  partOf: (target: T) => P,
  options: LineOptions<P, LineSite>,
): LineOptions<T, LineSite> {
  return Object.fromEntries(
    Object.entries(options).map(([name, option]) => [
      name,
      typeof option === 'number'
        ? option
        : (words: Words, target: T, site: LineSite) => option(words, partOf(target), site),
    ]),
  );
}
