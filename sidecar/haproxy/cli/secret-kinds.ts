// The three kinds of file that the `ssl` commands know, each of which is a part of a Secret.
import { X509Certificate } from 'node:crypto';
import { createSecureContext } from 'node:tls';
import type * as spec from '../../model/generated/types.js';
import { derItems, keyAlgorithm } from '../../net/tls/certificate.js';
import { slashedName } from '../../net/tls/names.js';
import { pemBlocks } from '../../net/tls/pem.js';
import type { Secret } from '../../net/tls/secret.js';
import { sourceFields } from '../../runtime/certificates/sources.js';

export interface SecretKind {
  /** As messages name it. */
  readonly noun: string;
  readonly isIn: (secret: Secret) => boolean;
  /** The part as it is in force, in PEM. */
  readonly partOf: (secret: Secret) => spec.Secret;
  /** The fields that hold it, all unset. */
  readonly cleared: spec.Secret;
  /** Takes only the blocks that belong, so that a key cannot end up in a field that is shown. */
  readonly read: (pem: string) => spec.Secret;
  readonly describe: (part: spec.Secret) => Iterable<string>;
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
  // The algorithm and the issuer are the sequences before it.
  const entries = fields.filter(({ tag }) => tag === DER_SEQUENCE).at(2);
  yield `Last Update: ${last.value}`;
  yield `Next Update: ${next?.value ?? 'NONE'}`;
  yield entries ? 'Revoked Certificates:' : 'No Revoked Certificates.';
  for (const entry of entries ? derItems(entries.value) : [])
    yield `    Serial Number: ${derItems(entry.value)[0].value.toString('hex').toUpperCase()}`;
}

export const SECRET_KINDS: Record<'cert' | 'ca-file' | 'crl-file', SecretKind> = {
  cert: {
    noun: 'certificate',
    isIn: ({ chain }) => chain.length > 0,
    partOf: ({ chain, key }) => ({ certificateChain: chain.join(''), privateKey: key }),
    cleared: {
      ...Object.fromEntries(sourceFields().map((field) => [field, undefined])),
      certificateChain: undefined,
      certificateFile: undefined,
      privateKey: undefined,
      privateKeyFile: undefined,
    },
    read(pem) {
      const certificateChain = certificatesIn(pem).join('');
      const [privateKey] = pemBlocks(pem, '[A-Z ]*PRIVATE KEY');
      return { ...(certificateChain && { certificateChain }), ...(privateKey && { privateKey }) };
    },
    *describe({ certificateChain }) {
      const [leaf, ...issuers] = certificatesIn(certificateChain);
      if (leaf !== undefined) yield* describeCertificate(leaf);
      for (const { subject, issuer } of issuers)
        yield* [`Chain Subject: ${slashedName(subject)}`, `Chain Issuer: ${slashedName(issuer)}`];
    },
  },
  'ca-file': {
    noun: 'CA file',
    isIn: ({ authorities }) => authorities.length > 0,
    partOf: ({ authorities }) => ({ trustedCa: authorities.join('') }),
    cleared: { trustedCa: undefined, caFile: undefined },
    read(pem) {
      const trustedCa = certificatesIn(pem).join('');
      return trustedCa === '' ? {} : { trustedCa };
    },
    *describe({ trustedCa }) {
      for (const [index, certificate] of certificatesIn(trustedCa).entries())
        yield* [`Certificate #${index + 1}:`, ...describeCertificate(certificate)];
    },
    countOf: ({ trustedCa }) => ` - ${pemBlocks(trustedCa, 'CERTIFICATE').length} certificate(s)`,
  },
  'crl-file': {
    noun: 'CRL file',
    isIn: ({ revocations }) => revocations.length > 0,
    partOf: ({ revocations }) => ({ crl: revocations.join('') }),
    cleared: { crl: undefined, crlFile: undefined },
    read(pem) {
      const crl = pemBlocks(pem, 'X509 CRL');
      if (crl.length === 0) return {};
      createSecureContext({ crl, ca: [] });
      return { crl: crl.join('') };
    },
    *describe({ crl }) {
      for (const [index, block] of pemBlocks(crl, 'X509 CRL').entries())
        yield* [`Certificate Revocation List #${index + 1}:`, ...describeRevocations(block)];
    },
  },
};
