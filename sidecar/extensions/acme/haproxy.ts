// haproxy.cfg's `acme` section, and the certificates that name one.
import { existsSync } from 'node:fs';
import type { CertificateLine, Feature } from '../../haproxy/config/features/feature.js';
import type { Global } from '../../haproxy/config/gathered/global.js';
import { onGlobal } from '../../haproxy/config/global/keyword.js';
import { note, textOf } from '../../haproxy/config/lines.js';
import type { LineSite, SectionKind } from '../../haproxy/config/proxy.js';
import { addParts, fileAt, loadCertificate } from '../../haproxy/config/tls/files.js';
import { oneOf, takeTime } from '../../haproxy/config/values.js';
import type { Acme } from '../../model/generated/types.js';
import type { Words } from '../../rules/keyword.js';

interface Section {
  readonly acme: Acme;
  keytype: string;
  curves: string;
  bits: string;
}

interface Gathered {
  readonly sections: Map<string, Section>;
  /** From `acme.scheduler`. */
  manual?: boolean;
}

const takeText = (words: Words): string => textOf(words.take('the value'));

function gatheredIn({ features }: Global): Gathered {
  features.acme ??= { sections: new Map() };
  return features.acme as Gathered;
}

const acmeSection: SectionKind = (header, { whole, place }) => {
  const name = textOf(header.take("the section's name"));
  const { sections } = gatheredIn(whole.global);
  if (sections.has(name)) throw new Error(`there is already an acme section "${name}"`);
  const acme: Acme = {};
  const section: Section = { acme, keytype: 'ECDSA', curves: 'P-384', bits: '2048' };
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
      const type = oneOf(words, ['http-01', 'dns-01', 'HTTP-01', 'DNS-01']);
      acme.challenge = type.toLowerCase() === 'dns-01' ? 'dns' : 'http';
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
    curves: (words) => (section.curves = oneOf(words, ['P-256', 'P-384'])),
    bits: (words) => (section.bits = oneOf(words, ['2048', '3072', '4096'])),
    'reuse-key': (words) => (acme.reuseKey = oneOf(words, ['on', 'off']) === 'on'),
    'dns-delay': (words) => (acme.dnsDelay = takeTime(words)),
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
  const domains = values
    .get('domains')
    ?.split(',')
    .map((domain) => domain.trim());
  if (domains === undefined) throw new Error('"acme" needs "domains"');
  if (existsSync(fileAt(path, site))) loadCertificate(name, path, keyPath, site);
  whole.finishers.push(() => {
    const { sections, manual } = gatheredIn(whole.global);
    const section = sections.get(sectionName);
    if (section === undefined)
      throw new Error(`${place}  there is no acme section "${sectionName}"`);
    const keyType = section.keytype === 'RSA' ? `RSA-${section.bits}` : section.curves;
    const directoryCaFile = whole.global.tls.httpClientCa;
    addParts(name, { acme: { ...section.acme, domains, keyType, manual, directoryCaFile } }, site);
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
  certificateSource: { keyword: 'acme', options: ['domains'], load: loadAcmeCertificate },
};
