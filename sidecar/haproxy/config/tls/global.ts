// What a haproxy.cfg says of TLS as a whole: the global keywords, and `crt-store` sections.
import type { Ocsp } from '../../../model/generated/types.js';
import { pemBlocks } from '../../../net/tls/pem.js';
import type { Words } from '../../../rules/keyword.js';
import { parseBounded } from '../../../rules/sample.js';
import type { GlobalTls } from '../gathered/tls.js';
import { onGlobal } from '../global/keyword.js';
import { textOf } from '../lines.js';
import type { Keywords, LineSite, SectionKind } from '../proxy.js';
import { oneOf, takeLineOptions, takeOptions } from '../values.js';
import { BIND_DEFAULT_OPTIONS } from './binds.js';
import { addOcsp, fileAt, loadCertificate, readSmallFile, under } from './files.js';
import { SERVER_DEFAULT_OPTIONS } from './servers.js';
import { SourceTerms } from './sources.js';
import { ALGORITHM_FIELDS } from './terms.js';

const EXTRA_FILES = ['bundle', 'sctl', 'ocsp', 'issuer', 'key'];

export function newGlobalTls(): GlobalTls {
  return {
    bind: {},
    server: {},
    extraFiles: EXTRA_FILES,
    dropsEnding: false,
    ocsp: {},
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

/** They size caches, buffers and records, which Node does for itself. */
const WITHOUT_EFFECT = `cachesize capture-buffer-size capture-cipherlist-size default-dh-param
  force-private-cache hard-maxrecord lifetime maxrecord ssl-ctx-cache-size`.split(/\s+/);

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
  'crt-base': onGlobal((words, { tls }) => (tls.crtBase = takePath(words))),
  'key-base': onGlobal((words, { tls }) => (tls.keyBase = takePath(words))),
  'ca-base': onGlobal((words, { tls }) => (tls.caBase = takePath(words))),
  'ssl-load-extra-files': onGlobal((words, { tls }) => (tls.extraFiles = takeExtraFiles(words))),
  'ssl-load-extra-del-ext': onGlobal((_, { tls }) => (tls.dropsEnding = true)),
};

export const storeSection: SectionKind = (header, { whole }) => {
  const prefix = header.rest().length > 0 ? `@${textOf(header.take('the name'))}/` : '';
  const { tls } = whole.global;
  let { crtBase, keyBase } = tls;
  return {
    'crt-base': (words) => (crtBase = takePath(words)),
    'key-base': (words) => (keyBase = takePath(words)),
    load(words, site) {
      const given: { crt?: string; key?: string; alias?: string } = {};
      const source = new SourceTerms();
      const ocsp: Ocsp = {};
      takeOptions(words, {
        crt: () => (given.crt = takePath(words)),
        key: () => (given.key = under(keyBase, takePath(words))),
        alias: () => (given.alias = textOf(words.take('the alias'))),
        ocsp: () => (ocsp.responseFile = fileAt(under(crtBase, takePath(words)), site)),
        issuer: () => (ocsp.issuerFile = fileAt(under(crtBase, takePath(words)), site)),
        'ocsp-update': () => (ocsp.update = takeSwitch(words)),
        ...source.options(words),
      });
      if (given.crt === undefined) throw new Error('"load" needs a crt');
      const path = under(crtBase, given.crt);
      const usualName = prefix === '' ? path : given.crt;
      const name = prefix + (given.alias ?? usualName);
      if (tls.secrets.has(name)) throw new Error(`"${name}" is loaded already`);
      const fromSource = source.load({ name, path, keyPath: given.key }, site);
      if (fromSource === undefined) loadCertificate(name, path, given.key, site);
      addOcsp(name, ocsp, site);
    },
  };
};
