// What a haproxy.cfg says of TLS as a whole: the global keywords, and `crt-store` sections.
import { statSync } from 'node:fs';
import { pemBlocks } from '../../../net/tls/pem.js';
import type { Words } from '../../../rules/keyword.js';
import { parseBounded } from '../../../rules/sample.js';
import type { GlobalTls } from '../gathered/tls.js';
import { onGlobal } from '../global/keyword.js';
import { textOf } from '../lines.js';
import type { Keywords, LineSite, SectionKind } from '../proxy.js';
import { oneOf, takeLineOptions, takeOptions, takeTime } from '../values.js';
import { BIND_DEFAULT_OPTIONS } from './binds.js';
import { fileAt, readSmallFile } from './files.js';
import { Loading } from './loading.js';
import { SERVER_DEFAULT_OPTIONS } from './servers.js';
import { ALGORITHM_FIELDS } from './terms.js';

const EXTRA_FILES = ['bundle', 'sctl', 'ocsp', 'issuer', 'key'];

export function newGlobalTls(): GlobalTls {
  return {
    bind: {},
    server: {},
    extraFiles: EXTRA_FILES,
    dropsEnding: false,
    ocsp: {},
    sessionCacheSize: 20_000,
    secrets: new Map(),
    lists: new Map(),
    listUsers: [],
    turnedOff: new Map(),
  };
}

const takePath = (words: Words): string => textOf(words.take('the path'));
const takeSwitch = (words: Words): boolean => oneOf(words, ['on', 'off']) === 'on';
const takeSeconds = (words: Words): number =>
  1000 * parseBounded(words.take('the seconds'), 1, 2_000_000);

function takeExtraFiles(words: Words): string[] {
  const kinds: string[] = [];
  do kinds.push(oneOf(words, ['none', 'all', ...EXTRA_FILES]));
  while (words.rest().length > 0);
  return kinds.includes('all') ? EXTRA_FILES : kinds;
}

const takeCount = (words: Words): number => parseBounded(words.take('the number'), 0, 2 ** 31 - 1);
const takeNames = (words: Words): string[] => words.take('the list').split(':');

/** They size buffers and records, which Node does for itself. */
const WITHOUT_EFFECT = `capture-buffer-size capture-cipherlist-size default-dh-param
  force-private-cache hard-maxrecord maxrecord`.split(/\s+/);

export const tlsKeywords: Keywords<LineSite> = {
  ...Object.fromEntries(WITHOUT_EFFECT.map((name) => [`tune.ssl.${name}`, null])),
  'ssl-mode-async': null,
  ...Object.fromEntries(
    (['bind', 'server'] as const).flatMap((side) =>
      Object.entries(ALGORITHM_FIELDS).map(([name, field]) => [
        `ssl-default-${side}-${name}`,
        onGlobal((words, { tls }) => (tls[side][field] = words.take('the list'))),
      ]),
    ),
  ),
  'ssl-default-bind-options': (words, site) =>
    takeLineOptions(words, BIND_DEFAULT_OPTIONS, site.whole.global.tls.bind, site),
  'ssl-default-server-options': (words, site) =>
    takeLineOptions(words, SERVER_DEFAULT_OPTIONS, site.whole.global.tls.server, site),
  'ssl-server-verify': onGlobal(
    (words, { tls }) => (tls.server.verify = oneOf(words, ['none', 'required'] as const)),
  ),
  ...Object.fromEntries(
    ['ocsp-update', 'tune.ssl.ocsp-update'].flatMap((prefix) => [
      [
        `${prefix}.mindelay`,
        onGlobal((words, { tls }) => (tls.ocsp.minDelay = takeSeconds(words))),
      ],
      [
        `${prefix}.maxdelay`,
        onGlobal((words, { tls }) => (tls.ocsp.maxDelay = takeSeconds(words))),
      ],
    ]),
  ),
  'ocsp-update.mode': onGlobal((words, { tls }) => (tls.ocsp.update = takeSwitch(words))),
  'ocsp-update.disable': onGlobal((words, { tls }) => (tls.ocspDisabled = takeSwitch(words))),
  'httpclient.ssl.ca-file'(words, site) {
    const path = takePath(words);
    site.whole.global.tls.httpClientCa = path === '@system-ca' ? undefined : fileAt(path, site);
  },
  'ssl-dh-param-file'(words, site) {
    const pem = readSmallFile(fileAt(takePath(words), site)).toString('latin1');
    // Only this block, as the file may have a key too.
    const [parameters] = pemBlocks(pem, 'DH PARAMETERS');
    if (parameters === undefined) throw new Error('the file has no PEM Diffie-Hellman parameters');
    site.whole.global.tls.bind.dhParameters = parameters;
  },
  'tune.ssl.cachesize': onGlobal(
    (words, { tls }) => (tls.sessionCacheSize = Math.min(takeCount(words), 1_000_000)),
  ),
  'tune.ssl.ssl-ctx-cache-size': onGlobal(
    (words, { tls }) => (tls.generatedCacheSize = Math.min(Math.max(takeCount(words), 1), 100_000)),
  ),
  'tune.ssl.lifetime': onGlobal((words, { tls }) => {
    const inSeconds = /^\d+$/.test(words.rest()[0] ?? '');
    tls.sessionLifetime = (inSeconds ? 1000 * takeCount(words) : takeTime(words)) || undefined;
  }),
  'ssl-security-level': onGlobal((words, { tls }) => {
    tls.bind.securityLevel = tls.server.securityLevel = parseBounded(words.take('the level'), 0, 5);
  }),
  maxsslconn: onGlobal(
    (words, { settings }) => (settings.maxTlsConnections = takeCount(words) || undefined),
  ),
  maxsslrate: onGlobal(
    (words, { settings }) => (settings.maxTlsRate = takeCount(words) || undefined),
  ),
  'ssl-skip-self-issued-ca': onGlobal((_, { tls }) => (tls.omitsRoot = true)),
  'issuers-chain-path'(words, site) {
    const folder = fileAt(takePath(words), site);
    if (!statSync(folder, { throwIfNoEntry: false })?.isDirectory())
      throw new Error(`there is no folder ${folder}`);
    site.whole.global.tls.issuersFolder = folder;
  },
  'jwt.decrypt_alg_list': onGlobal(
    (words, { settings }) => (settings.jweAlgorithms = takeNames(words)),
  ),
  'jwt.decrypt_enc_list': onGlobal(
    (words, { settings }) => (settings.jweEncryptions = takeNames(words)),
  ),
  'crt-base': onGlobal((words, { tls }) => (tls.crtBase = takePath(words))),
  'key-base': onGlobal((words, { tls }) => (tls.keyBase = takePath(words))),
  'ca-base': onGlobal((words, { tls }) => (tls.caBase = takePath(words))),
  'ssl-load-extra-files': onGlobal((words, { tls }) => (tls.extraFiles = takeExtraFiles(words))),
  'ssl-load-extra-del-ext': onGlobal((_, { tls }) => (tls.dropsEnding = true)),
};

export const storeSection: SectionKind = (header, { whole }) => {
  const store = header.rest().length > 0 ? textOf(header.take('the name')) : '';
  let { crtBase, keyBase } = whole.global.tls;
  return {
    'crt-base': (words) => (crtBase = takePath(words)),
    'key-base': (words) => (keyBase = takePath(words)),
    load(words, site) {
      const loading = new Loading({ crtBase, keyBase });
      takeOptions(words, loading.options(words));
      loading.forStore(store, site);
    },
  };
};
