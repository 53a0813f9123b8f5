// Fetches of the certificates of a connection: the client's, our own, and the server's.
import type { X509Certificate } from 'node:crypto';
import { lookUp } from '../../base/suggest.js';
import { toByteString } from '../../net/latin1.js';
import { signatureAlgorithm, validityOf, versionOf } from '../../net/tls/certificate.js';
import { alternativeNames } from '../../net/tls/identity.js';
import type { TlsInfo } from '../../net/tls/info.js';
import { entriesOf, rfc2253Name, slashedName } from '../../net/tls/names.js';
import { pathOf } from '../../net/tls/trust.js';
import { sentIssuers } from '../../net/tls/verdict.js';
import type { RuleContext } from '../context.js';
import type { Fetch } from '../keyword.js';
import { parseBounded, type Sample, type SampleType } from '../sample.js';
import { marked } from './define.js';
import { clientTls, serverTls, type TlsOf } from './tls.js';

type CertificateOf = (context: RuleContext) => X509Certificate | undefined;
type Part = (certificate: X509Certificate) => Sample | undefined;

const NONE: readonly Sample[] = [];
const MAX_OCCURRENCE = 1000;

/** A connection asks the same of its certificate at each request, and parsing it is slow. */
function remembered<T>(
  certificateOf: CertificateOf,
  read: (certificate: X509Certificate) => T,
): (context: RuleContext) => T | undefined {
  const known = new WeakMap<X509Certificate, T>();
  return (context) => {
    const certificate = certificateOf(context);
    if (certificate === undefined) return undefined;
    if (!known.has(certificate)) known.set(certificate, read(certificate));
    return known.get(certificate);
  };
}

const fromHex = (digits: string): Buffer => Buffer.from(digits.replaceAll(':', ''), 'hex');
const bytesOf = (text: string | undefined): string | undefined =>
  text ? toByteString(text) : undefined;

/** As OpenSSL names them. */
const KEY_ALGORITHMS: Record<string, string | undefined> = {
  rsa: 'rsaEncryption',
  'rsa-pss': 'rsassaPss',
  ec: 'id-ecPublicKey',
  ed25519: 'ED25519',
  ed448: 'ED448',
};

const PARTS: Record<string, [SampleType, what: string, Part]> = {
  der: ['bin', 'The DER', ({ raw }) => raw],
  sha1: ['bin', 'The SHA-1 fingerprint', ({ fingerprint }) => fromHex(fingerprint)],
  serial: [
    'bin',
    'The serial number',
    ({ serialNumber }) => fromHex(serialNumber.length % 2 ? `0${serialNumber}` : serialNumber),
  ],
  notbefore: ['str', 'The start, as YYMMDDhhmmssZ,', (one) => validityOf(one)[0]],
  notafter: ['str', 'The end, as YYMMDDhhmmssZ,', (one) => validityOf(one)[1]],
  version: ['int', 'The X.509 version', versionOf],
  sig_alg: ['str', 'The signature algorithm', signatureAlgorithm],
  key_alg: [
    'str',
    'The key algorithm',
    ({ publicKey }) => KEY_ALGORITHMS[publicKey.asymmetricKeyType ?? ''],
  ],
  san: ['str', 'The list of alternative names', ({ subjectAltName }) => bytesOf(subjectAltName)],
};

function compileName([entry = '', occurrence = '', format = '']: readonly string[]): (
  name: string | undefined,
) => string | undefined {
  const number = parseBounded(occurrence || '1', -MAX_OCCURRENCE, MAX_OCCURRENCE);
  const write = format === '' ? slashedName : lookUp({ rfc2253: rfc2253Name }, format, 'format');
  if (entry === '') return write;
  return (name) =>
    entriesOf(name)
      .filter(([type]) => type.toLowerCase() === entry.toLowerCase())
      .at(number > 0 ? number - 1 : number)?.[1];
}

function family(prefix: string, whose: string, certificateOf: CertificateOf): Fetch[] {
  const parts = Object.entries(PARTS).map(([part, [type, what, read]]): Fetch => ({
    names: [`${prefix}_${part}`],
    args: '',
    type,
    summary: `${what} of ${whose} certificate.`,
    compile: () => remembered(certificateOf, read),
  }));
  const names = (['subject', 'issuer'] as const).map((field): Fetch => ({
    names: [`${prefix}_${field[0]}_dn`],
    args: '[entry],[occurrence],[format]',
    type: 'str',
    summary: `The ${field} of ${whose} certificate, or one entry of it such as \`CN\`. The format may be \`rfc2253\`.`,
    compile(args) {
      const read = compileName(args);
      return remembered(certificateOf, (certificate) => bytesOf(read(certificate[field])));
    },
  }));
  return [...parts, ...names];
}

/** Anybody can write an id into a certificate, so one that was not verified has none. */
function identities(name: string, whose: string, tlsOf: TlsOf): Fetch {
  const verified = (tls: TlsInfo | null | undefined): X509Certificate | undefined =>
    tls?.verified ? tls.peerCertificate : undefined;
  return {
    names: [name],
    args: '',
    type: 'str',
    summary: `A URI name, such as the SPIFFE id, of ${whose} certificate if that was verified. A condition tries each.`,
    compile() {
      const read = remembered(
        (context) => verified(tlsOf(context)),
        (certificate) => alternativeNames(certificate, 'URI').map(toByteString),
      );
      return { one: (context) => read(context)?.[0], all: (context) => read(context) ?? NONE };
    },
  };
}

const ROOTS = new WeakMap<TlsInfo, X509Certificate | undefined>();

function rootOf(tls: TlsInfo | null | undefined): X509Certificate | undefined {
  if (!tls?.verified || !tls.trust || !tls.peerCertificate) return undefined;
  const issuers = tls.knownIssuers ?? sentIssuers(tls.peerCertificate);
  if (!ROOTS.has(tls))
    ROOTS.set(tls, pathOf(tls.peerCertificate, [...tls.trust.authorities, ...issuers]).at(-1));
  return ROOTS.get(tls);
}

export const certificateFetches: Fetch[] = [
  {
    names: ['ssl_c_r_dn'],
    args: '[entry],[occurrence],[format]',
    type: 'str',
    summary: "As ssl_c_s_dn, of the root that the client's certificate was verified by.",
    compile(args) {
      const read = compileName(args);
      return remembered(
        (context) => rootOf(clientTls(context)),
        ({ subject }) => bytesOf(read(subject)),
      );
    },
  },
  ...family('ssl_c', "the client's", (context) => clientTls(context)?.peerCertificate),
  ...family('ssl_f', 'our own', (context) => clientTls(context)?.ownCertificate),
  {
    names: ['ssl_c_dns'],
    args: '',
    type: 'str',
    summary: "A DNS name of the client's certificate if that was verified. A condition tries each.",
    compile() {
      const all = (context: RuleContext): string[] => {
        const tls = clientTls(context);
        const names = (tls?.verified && tls.peerCertificate?.subjectAltName) || '';
        // Node puts in quotes any name that could be mistaken for two.
        return names
          .replace(/"(?:[^"\\]|\\.)*"/g, '')
          .split(', ')
          .flatMap((name) => /^DNS:(.+)/.exec(name)?.[1] ?? []);
      };
      return { one: (context) => all(context)[0], all };
    },
  },
  identities('ssl_c_uri', "the client's", clientTls),
  ...marked({ needsResponse: true }, [
    ...family('ssl_s', "the server's", (context) => serverTls(context)?.peerCertificate),
    identities('ssl_s_uri', "the server's", serverTls),
  ]),
];
