// A certificate authority that lives in memory, for the demo's mutual TLS.
import 'reflect-metadata';
import { KeyObject, randomBytes, webcrypto } from 'node:crypto';
import * as x509 from '@peculiar/x509';

const DAY = 24 * 3_600_000;
const ALGORITHMS = {
  ec: { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' },
  rsa: {
    name: 'RSASSA-PKCS1-v1_5',
    modulusLength: 2048,
    publicExponent: Uint8Array.of(1, 0, 1),
    hash: 'SHA-256',
  },
};

export interface Subject {
  readonly commonName?: string;
  /** URIs, host names and IP addresses. */
  readonly names?: readonly string[];
  readonly keyType?: keyof typeof ALGORITHMS;
  /** From now; negative for one that has expired. */
  readonly days?: number;
}

/** In PEM, with the field names of a Secret. */
export interface Issued {
  readonly certificateChain: string;
  readonly privateKey: string;
}

function newKeys(type: keyof typeof ALGORITHMS): Promise<webcrypto.CryptoKeyPair> {
  return webcrypto.subtle.generateKey(ALGORITHMS[type], true, [
    'sign',
    'verify',
  ]) as Promise<webcrypto.CryptoKeyPair>;
}

function validity(days: number): { serialNumber: string; notBefore: Date; notAfter: Date } {
  return {
    serialNumber: `01${randomBytes(8).toString('hex')}`,
    notBefore: new Date(Date.now() + Math.min(-1, days - 1) * DAY),
    notAfter: new Date(Date.now() + days * DAY),
  };
}

export class Authority {
  private constructor(
    readonly certificate: x509.X509Certificate,
    readonly key: webcrypto.CryptoKey,
  ) {}

  static async create(name: string): Promise<Authority> {
    const keys = await newKeys('ec');
    const extensions = [
      new x509.BasicConstraintsExtension(true, undefined, true),
      new x509.KeyUsagesExtension(
        x509.KeyUsageFlags.keyCertSign | x509.KeyUsageFlags.cRLSign,
        true,
      ),
    ];
    const certificate = await x509.X509CertificateGenerator.createSelfSigned({
      ...validity(365),
      name: `CN=${name}`,
      keys,
      signingAlgorithm: ALGORITHMS.ec,
      extensions,
    });
    return new Authority(certificate, keys.privateKey);
  }

  get pem(): string {
    return `${this.certificate.toString('pem')}\n`;
  }

  async issue({
    commonName = 'workload',
    names = [],
    keyType = 'ec',
    days = 1,
  }: Subject): Promise<Issued> {
    const keys = await newKeys(keyType);
    const alternatives = names.map((value) => ({
      type: value.includes('://')
        ? ('url' as const)
        : /^[\d.]+$/.test(value)
          ? ('ip' as const)
          : ('dns' as const),
      value,
    }));
    const certificate = await x509.X509CertificateGenerator.create({
      ...validity(days),
      subject: `CN=${commonName}`,
      issuer: this.certificate.subject,
      publicKey: keys.publicKey,
      signingKey: this.key,
      signingAlgorithm: ALGORITHMS.ec,
      extensions:
        names.length === 0 ? [] : [new x509.SubjectAlternativeNameExtension(alternatives)],
    });
    return {
      certificateChain: `${certificate.toString('pem')}\n`,
      privateKey: KeyObject.from(keys.privateKey).export({
        type: 'pkcs8',
        format: 'pem',
      }) as string,
    };
  }
}
