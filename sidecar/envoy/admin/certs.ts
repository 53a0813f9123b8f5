// The page at /certs: the certificates of the secrets in use.
import { X509Certificate } from 'node:crypto';
import { jsonPage, type Page } from '../../admin/port/page.js';
import type { Part } from '../config/part.js';
import type { StandIn } from './stand-in.js';
import { partOf } from './upstreams.js';

const DAY = 86_400_000;
const NAME_KINDS = new Map([
  ['DNS', 'dns'],
  ['URI', 'uri'],
  ['IP Address', 'ip_address'],
]);

/** Of a chain or a bundle, the first. Undefined for one that is in a file, or cannot be read. */
function certificateIn(source: Part | undefined): X509Certificate | undefined {
  const text = source?.text('inline_bytes') ?? source?.text('inline_string');
  try {
    return text === undefined ? undefined : new X509Certificate(text);
  } catch {
    return undefined;
  }
}

function certificatesOf(standIn: StandIn, field: string, source: string): X509Certificate[] {
  return [...standIn.resources('secret')].flatMap(
    ({ message }) => certificateIn(partOf(message).part(field)?.part(source)) ?? [],
  );
}

const chainsOf = (standIn: StandIn): X509Certificate[] =>
  certificatesOf(standIn, 'tls_certificate', 'certificate_chain');
const authoritiesOf = (standIn: StandIn): X509Certificate[] =>
  certificatesOf(standIn, 'validation_context', 'trusted_ca');

function daysLeft({ validTo }: X509Certificate): number {
  return Math.max(0, Math.floor((Date.parse(validTo) - Date.now()) / DAY));
}

/** Undefined if there is no certificate. */
export function daysUntilFirstExpiry(standIn: StandIn): number | undefined {
  const days = [...chainsOf(standIn), ...authoritiesOf(standIn)].map(daysLeft);
  return days.length > 0 ? Math.min(...days) : undefined;
}

function namesOf({ subjectAltName }: X509Certificate): object[] {
  return (subjectAltName?.split(', ') ?? []).flatMap((name): object[] => {
    const colon = name.indexOf(':');
    const kind = NAME_KINDS.get(name.slice(0, colon));
    return kind === undefined ? [] : [{ [kind]: name.slice(colon + 1) }];
  });
}

function detailsOf(certificate: X509Certificate): object {
  const time = (text: string): string => new Date(text).toISOString().replace('.000', '');
  return {
    path: '<inline>',
    serial_number: certificate.serialNumber.toLowerCase(),
    subject_alt_names: namesOf(certificate),
    days_until_expiration: String(daysLeft(certificate)),
    valid_from: time(certificate.validFrom),
    expiration_time: time(certificate.validTo),
  };
}

/** Envoy repeats these for every listener and cluster that uses them. Here each is given once. */
export function certsPage(standIn: StandIn): Page {
  const authorities = authoritiesOf(standIn).map(detailsOf);
  const chains = chainsOf(standIn).map(detailsOf);
  const any = authorities.length + chains.length > 0;
  return jsonPage({ certificates: any ? [{ ca_cert: authorities, cert_chain: chains }] : [] }, 1);
}
