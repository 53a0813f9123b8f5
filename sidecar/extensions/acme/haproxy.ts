// haproxy.cfg's `acme` section, and the certificates that name one.
import { existsSync } from 'node:fs';
import { lookUp } from '../../base/suggest.js';
import type { CertificateLine, Feature } from '../../haproxy/config/features/feature.js';
import type { Global } from '../../haproxy/config/gathered/global.js';
import { onGlobal } from '../../haproxy/config/global/keyword.js';
import { note, textOf } from '../../haproxy/config/lines.js';
import type { LineSite, SectionKind } from '../../haproxy/config/proxy.js';
import {
  addParts,
  fileAt,
  loadCertificate,
  readSmallFile,
} from '../../haproxy/config/tls/files.js';
import { oneOf, takeTime } from '../../haproxy/config/values.js';
import type { Acme, ExternalAccount } from '../../model/generated/types.js';
import type { Words } from '../../rules/keyword.js';

interface Section {
  readonly acme: Acme;
  keytype: string;
  curves: string;
  bits: string;
  readonly binding: ExternalAccount;
}

interface Gathered {
  readonly sections: Map<string, Section>;
  /** From `acme.scheduler`. */
  manual?: boolean;
}

const takeText = (words: Words): string => textOf(words.take('the value'));

const takeList = (words: Words): string[] => takeText(words).split(',');
const CHALLENGES = { 'http-01': 'http', 'dns-01': 'dns', 'dns-persist-01': 'dns_persist' } as const;

/** An empty file gives undefined. */
function takeCredential(words: Words, site: LineSite): string | undefined {
  const text = readSmallFile(fileAt(takeText(words), site)).toString();
  return text.replace(/\r?\n$/, '') || undefined;
}

function acmeOf({ acme, binding, keytype, bits, curves }: Section): Acme {
  const byDns = (acme.challenge ?? 'http') !== 'http';
  return {
    ...acme,
    keyType: keytype === 'RSA' ? `RSA-${bits}` : curves,
    externalAccount: (binding.keyId ?? binding.hmacKey) === undefined ? undefined : binding,
    ...(byDns ? { resolver: 'default' } : { dnsDelay: undefined }),
  };
}

function gatheredIn({ features }: Global): Gathered {
  features.acme ??= { sections: new Map() };
  return features.acme as Gathered;
}

const acmeSection: SectionKind = (header, { whole, place }) => {
  const name = textOf(header.take("the section's name"));
  const { sections } = gatheredIn(whole.global);
  if (sections.has(name)) throw new Error(`there is already an acme section "${name}"`);
  const acme: Acme = { label: name };
  const binding: ExternalAccount = {};
  const section: Section = { acme, binding, keytype: 'ECDSA', curves: 'P-384', bits: '2048' };
  sections.set(name, section);
  whole.finishers.push(() => {
    if (acme.directory === undefined)
      throw new Error(`${place}  an acme section needs a directory`);
    return [];
  });
  return {
    directory: (words) => (acme.directory = takeText(words)),
    contact: (words) => (acme.contacts = [...(acme.contacts ?? []), takeText(words)]),
    challenge(words) {
      const type = takeText(words).toLowerCase();
      acme.challenge = lookUp(CHALLENGES, type, 'challenge');
    },
    'account-key'(words, site) {
      const file = fileAt(takeText(words), site);
      if (existsSync(file)) acme.accountKeyFile = file;
      else
        whole.notices.push(
          note(site.place, `there is no ${file}, so the sidecar makes its own key`),
        );
    },
    keytype: (words) => (section.keytype = oneOf(words, ['ECDSA', 'RSA'])),
    curves: (words) => (section.curves = oneOf(words, ['P-256', 'P-384', 'P-521'])),
    bits: (words) => (section.bits = oneOf(words, ['2048', '3072', '4096'])),
    'reuse-key': (words) => (acme.reuseKey = oneOf(words, ['on', 'off']) === 'on'),
    'dns-delay': (words) => (acme.dnsDelay = takeTime(words)),
    'dns-timeout': (words) => (acme.dnsTimeout = takeTime(words)),
    'challenge-ready': (words) => (acme.ready = takeList(words)),
    profile: (words) => (acme.profile = takeText(words)),
    'eab-key-id': (words, site) => (binding.keyId = takeCredential(words, site)),
    'eab-mac-key': (words, site) => (binding.hmacKey = takeCredential(words, site)),
    'eab-mac-alg': (words) => (binding.algorithm = oneOf(words, ['HS256', 'HS384', 'HS512'])),
    // They are only passed on to HAProxy's Data Plane API.
    'acme-vars': null,
    'provider-name': null,
    'dns-hook': (words, site) => (acme.dnsHook = fileAt(takeText(words), site)),
    // Listeners answer challenges before their rules, so no rule needs the map.
    map: null,
  };
};

/** Its file need not be there yet. The section may stand further down. */
function loadAcmeCertificate(
  { name, path, keyPath }: CertificateLine,
  values: ReadonlyMap<string, string>,
  site: LineSite,
): string {
  const { whole, place } = site;
  const sectionName = values.get('acme') ?? '';
  const [domains, ips] = ['domains', 'ips'].map((option) =>
    values
      .get(option)
      ?.split(',')
      .map((item) => item.trim()),
  );
  if ((domains ?? ips) === undefined) throw new Error('"acme" needs "domains" or "ips"');
  if (existsSync(fileAt(path, site))) loadCertificate(name, path, keyPath, site);
  whole.finishers.push(() => {
    const { sections, manual } = gatheredIn(whole.global);
    const section = sections.get(sectionName);
    if (section === undefined)
      throw new Error(`${place}  there is no acme section "${sectionName}"`);
    const directoryCaFile = whole.global.tls.httpClientCa;
    addParts(name, { acme: { ...acmeOf(section), domains, ips, manual, directoryCaFile } }, site);
    return [];
  });
  return addParts(name, { acme: {} }, site);
}

export const acmeFeature: Feature = {
  sections: { acme: acmeSection },
  globalKeywords: {
    'acme.scheduler': onGlobal((words, global) => {
      gatheredIn(global).manual = oneOf(words, ['auto', 'off']) === 'off';
    }),
  },
  certificateSource: { keyword: 'acme', options: ['domains', 'ips'], load: loadAcmeCertificate },
};
