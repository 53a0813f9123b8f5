// The three kinds of file that the `ssl` commands know, each of which is a part of a Secret.
import { X509Certificate } from 'node:crypto';
import { createSecureContext } from 'node:tls';
import type * as spec from '../../model/generated/types.js';
import { derItems, keyAlgorithm, signatureName, timeText } from '../../net/tls/certificate.js';
import { derEntries, slashedName } from '../../net/tls/names.js';
import { pemBlocks } from '../../net/tls/pem.js';
import type { Secret } from '../../net/tls/secret.js';
import { sourceFields } from '../../runtime/certificates/sources.js';
import { NO_CERTIFICATE } from './secret-uses.js';

/** What a description has beside the part itself. */
interface Shown {
  readonly title: string;
  readonly status: string;
  /** Of the only item to show, from 1. */
  readonly index: number | undefined;
  readonly stored: spec.Secret | undefined;
  readonly inForce: Secret | undefined;
}

export interface SecretKind {
  /** As messages name it. */
  readonly noun: string;
  readonly created: string;
  readonly notFound: string;
  readonly transactionFor: (verb: string) => string;
  readonly badPayload: (name: string) => string[];
  readonly isIn: (secret: Secret) => boolean;
  /** The part as it is in force, in PEM. */
  readonly partOf: (secret: Secret) => spec.Secret;
  /** The fields that hold it, all unset. */
  readonly cleared: spec.Secret;
  /** The fields that only go with it, all unset. */
  readonly extras?: spec.Secret;
  /** Takes only the blocks that belong, so that a key cannot end up in a field that is shown. */
  readonly read: (pem: string, companion?: string) => spec.Secret;
  readonly describe: (part: spec.Secret, shown: Shown) => Iterable<string>;
  readonly countOf?: (part: spec.Secret) => string;
}

function certificatesIn(pem: string | undefined): X509Certificate[] {
  return pemBlocks(pem, 'CERTIFICATE').map((block) => new X509Certificate(block));
}

function* describeCertificate(certificate: X509Certificate): Generator<string> {
  const { serialNumber, validFrom, validTo, subjectAltName, fingerprint } = certificate;
  yield `Serial: ${serialNumber}`;
  yield `notBefore: ${validFrom}`;
  yield `notAfter: ${validTo}`;
  yield `Subject Alternative Name: ${subjectAltName ?? ''}`;
  yield `Algorithm: ${keyAlgorithm(certificate)}`;
  yield `SHA1 FingerPrint: ${fingerprint.replaceAll(':', '')}`;
  yield `Subject: ${slashedName(certificate.subject)}`;
  yield `Issuer: ${slashedName(certificate.issuer)}`;
}

const DER_SEQUENCE = 0x30;
const DER_TIMES = [0x17, 0x18];

function* describeRevocations(block: string): Generator<string> {
  const der = Buffer.from(block.replace(/-----.*/g, ''), 'base64');
  const fields = derItems(derItems(derItems(der)[0].value)[0].value);
  const [last, next] = fields.filter(({ tag }) => DER_TIMES.includes(tag));
  const [algorithm, issuer, entries] = fields.filter(({ tag }) => tag === DER_SEQUENCE);
  const names = derEntries(issuer.value).map(([type, value]) => `/${type}=${value}`);
  yield `Version ${fields[0] === algorithm ? 1 : fields[0].value[0] + 1}`;
  yield `Signature Algorithm: ${signatureName(algorithm)}`;
  yield `Issuer: ${names.join('')}`;
  yield `Last Update: ${timeText(last)}`;
  yield `Next Update: ${next ? timeText(next) : 'NONE'}`;
  yield entries ? 'Revoked Certificates:' : 'No Revoked Certificates.';
  for (const entry of entries ? derItems(entries.value) : []) {
    const [serial, date] = derItems(entry.value);
    yield `    Serial Number: ${serial.value
      .toString('hex')
      .toUpperCase()
      .replace(/^00(?=.)/, '')}`;
    yield `        Revocation Date: ${timeText(date)}`;
  }
}

function* describeItems(
  label: string,
  items: readonly Iterable<string>[],
  shown: Shown,
): Generator<string> {
  const { title, status, index } = shown;
  if (index !== undefined && !(index - 1 in items)) return;
  yield* [title, status];
  for (const [at, lines] of items.entries())
    if (index === undefined || index === at + 1) yield* [' ', `${label} #${at + 1}:`, ...lines];
}

function* describeFiles({ certificateFile, privateKeyFile, ocsp }: spec.Secret): Generator<string> {
  if (certificateFile === undefined) return;
  yield `Crt filename: ${certificateFile}`;
  yield `Key filename: ${privateKeyFile ?? certificateFile}`;
  if (ocsp?.responseFile) yield `OCSP filename: ${ocsp.responseFile}`;
  if (ocsp?.issuerFile) yield `OCSP Issuer filename: ${ocsp.issuerFile}`;
}

function readCompanion(text: string, companion: string): spec.Secret {
  if (companion === 'issuer') {
    const issuer = certificatesIn(text).join('');
    return issuer === '' ? {} : { ocsp: { issuer, issuerFile: undefined } };
  }
  const der = Buffer.from(text, 'base64');
  if (der[0] !== DER_SEQUENCE || text.includes('-----')) return {};
  return { ocsp: { response: der.toString('base64'), responseFile: undefined } };
}

function trustWording(
  initials: string,
): Pick<SecretKind, 'noun' | 'created' | 'notFound' | 'transactionFor' | 'badPayload'> {
  return {
    noun: `${initials} file`,
    created: `New ${initials} file created`,
    notFound: `Can't display the ${initials} file : Not found!`,
    transactionFor: (verb) => `transaction ${verb} for ${initials}`,
    badPayload: () => ['Invalid payload'],
  };
}

export const SECRET_KINDS: Record<'cert' | 'ca-file' | 'crl-file', SecretKind> = {
  cert: {
    noun: 'certificate',
    created: 'New empty certificate store',
    notFound: NO_CERTIFICATE,
    transactionFor: (verb) => `Transaction ${verb} for certificate`,
    badPayload: (name) => [
      `unable to load certificate from file '${name}': no start line.`,
      "Can't load the payload",
    ],
    extras: { ocsp: undefined, jwt: undefined, issuersFile: undefined, omitRoot: undefined },
    isIn: ({ chain }) => chain.length > 0,
    partOf: ({ chain, key }) => ({ certificateChain: chain.join(''), privateKey: key }),
    cleared: {
      ...Object.fromEntries(sourceFields().map((field) => [field, undefined])),
      certificateChain: undefined,
      certificateFile: undefined,
      privateKey: undefined,
      privateKeyFile: undefined,
      keyPassphrase: undefined,
    },
    read(pem, companion = 'key') {
      if (companion !== 'key') return readCompanion(pem, companion);
      const certificateChain = certificatesIn(pem).join('');
      const [privateKey] = pemBlocks(pem, '[A-Z ]*PRIVATE KEY');
      return { ...(certificateChain && { certificateChain }), ...(privateKey && { privateKey }) };
    },
    *describe({ certificateChain }, { title, status, stored = {}, inForce }) {
      yield title;
      yield* describeFiles(stored);
      yield `Option: ocsp-update ${stored.ocsp?.update ? 'on' : 'off'}`;
      yield `Option: jwt ${stored.jwt === 'on' ? 'on' : 'off'}`;
      yield status;
      const [leaf, ...issuers] = certificatesIn(certificateChain);
      if (leaf !== undefined) yield* describeCertificate(leaf);
      for (const { subject, issuer } of issuers)
        yield* [`Chain Subject: ${slashedName(subject)}`, `Chain Issuer: ${slashedName(issuer)}`];
      yield `OCSP Response Key: ${inForce?.staple?.id ?? ''}`;
    },
  },
  'ca-file': {
    ...trustWording('CA'),
    isIn: ({ authorities }) => authorities.length > 0,
    partOf: ({ authorities }) => ({ trustedCa: authorities.join('') }),
    cleared: { trustedCa: undefined, caFile: undefined },
    read(pem) {
      const trustedCa = certificatesIn(pem).join('');
      return trustedCa === '' ? {} : { trustedCa };
    },
    describe: ({ trustedCa }, shown) =>
      describeItems('Certificate', certificatesIn(trustedCa).map(describeCertificate), shown),
    countOf: ({ trustedCa }) => ` - ${pemBlocks(trustedCa, 'CERTIFICATE').length} certificate(s)`,
  },
  'crl-file': {
    ...trustWording('CRL'),
    isIn: ({ revocations }) => revocations.length > 0,
    partOf: ({ revocations }) => ({ crl: revocations.join('') }),
    cleared: { crl: undefined, crlFile: undefined },
    read(pem) {
      const crl = pemBlocks(pem, 'X509 CRL');
      if (crl.length === 0) return {};
      createSecureContext({ crl, ca: [] });
      return { crl: crl.join('') };
    },
    describe: ({ crl }, shown) =>
      describeItems(
        'Certificate Revocation List',
        pemBlocks(crl, 'X509 CRL').map(describeRevocations),
        shown,
      ),
  },
};
