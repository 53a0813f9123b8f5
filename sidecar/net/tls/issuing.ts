// Puts a certificate together. It is done here because a handshake or a secret cannot wait, and the libraries sign asynchronously.
import { randomBytes, sign, X509Certificate, type KeyObject } from 'node:crypto';
import { derItems, signedFields } from './certificate.js';

const fromHex = (digits: string): Buffer => Buffer.from(digits, 'hex');

/** By the type of the signer's key: the algorithm's identifier, and its digest. */
const SIGNATURES: Record<string, [Buffer, string | null] | undefined> = {
  ec: [fromHex('300a06082a8648ce3d040302'), 'sha256'],
  rsa: [fromHex('300d06092a864886f70d01010b0500'), 'sha256'],
  ed25519: [fromHex('300506032b6570'), null],
};
const VERSION_3 = fromHex('a003020102');
const COMMON_NAME = fromHex('0603550403');
const ALTERNATIVE_NAMES = fromHex('0603551d11');
const AUTHORITY_KEY = fromHex('0603551d23');
const SUBJECT_KEY = fromHex('551d0e');
const TAG = {
  integer: 2,
  bits: 3,
  octets: 4,
  text: 12,
  time: 23,
  set: 0x31,
  keyId: 0x80,
  dns: 0x82,
  extensions: 0xa3,
};
const MAX_COMMON_NAME = 64;

export interface Order {
  readonly commonName: string;
  readonly hosts: readonly string[];
  readonly publicKey: KeyObject;
  readonly from: number;
  readonly until: number;
  /** Without it, the certificate is its own issuer. */
  readonly issuer?: X509Certificate;
  readonly signingKey: KeyObject;
}

function der(tag: number, ...parts: (Buffer | string)[]): Buffer {
  const body = Buffer.concat(parts.map((part) => Buffer.from(part)));
  const { length } = body;
  const long = length < 256 ? [0x81, length] : [0x82, length >> 8, length & 255];
  return Buffer.concat([Buffer.of(tag, ...(length < 128 ? [length] : long)), body]);
}

const sequence = (...parts: Buffer[]): Buffer => der(0x30, ...parts);

function timeOf(time: number): Buffer {
  return der(TAG.time, new Date(time).toISOString().replace(/^\d\d|[-T:]|\.\d+/g, ''));
}

/** The parts of its subject, without the sequence around them. */
function subjectOf(certificate: X509Certificate): Buffer {
  return signedFields(certificate).filter(({ tag }) => tag === 0x30)[3].value;
}

function keyIdOf(certificate: X509Certificate): Buffer | undefined {
  const list = signedFields(certificate).find(({ tag }) => tag === TAG.extensions);
  const all = list === undefined ? [] : derItems(derItems(list.value)[0].value);
  const found = all
    .map(({ value }) => derItems(value))
    .find(([id]) => id.value.equals(SUBJECT_KEY));
  return found && derItems(found[found.length - 1].value)[0].value;
}

function extensionsOf({ hosts, issuer }: Order): Buffer[] {
  const extension = (id: Buffer, ...items: Buffer[]): Buffer =>
    sequence(id, der(TAG.octets, sequence(...items)));
  const all: Buffer[] = [];
  if (hosts.length > 0)
    all.push(extension(ALTERNATIVE_NAMES, ...hosts.map((host) => der(TAG.dns, host))));
  const keyId = issuer && keyIdOf(issuer);
  if (keyId !== undefined) all.push(extension(AUTHORITY_KEY, der(TAG.keyId, keyId)));
  return all.length === 0 ? [] : [der(TAG.extensions, sequence(...all))];
}

export function canSign({ asymmetricKeyType }: KeyObject): boolean {
  return SIGNATURES[asymmetricKeyType ?? ''] !== undefined;
}

/** Its subject is that of its issuer, and then its own common name. */
export function issueCertificate(order: Order): X509Certificate {
  const { commonName, publicKey, from, until, issuer, signingKey } = order;
  const [algorithm, digest] = SIGNATURES[signingKey.asymmetricKeyType ?? ''] ?? [];
  if (algorithm === undefined) throw new Error('only an ECDSA, RSA or Ed25519 key can sign');
  const text = der(TAG.text, commonName.slice(0, MAX_COMMON_NAME));
  const inherited = issuer === undefined ? [] : [subjectOf(issuer)];
  const subject = sequence(...inherited, der(TAG.set, sequence(COMMON_NAME, text)));
  const body = sequence(
    VERSION_3,
    der(TAG.integer, Buffer.of(1), randomBytes(12)),
    algorithm,
    issuer === undefined ? subject : sequence(...inherited),
    sequence(timeOf(from), timeOf(until)),
    subject,
    publicKey.export({ type: 'spki', format: 'der' }),
    ...extensionsOf(order),
  );
  const signature = der(TAG.bits, Buffer.of(0), sign(digest, body, signingKey));
  return new X509Certificate(sequence(body, algorithm, signature));
}

/** Self-signed, and expired from the start, so that alerts on expiry see it. */
export function standIn(
  commonName: string,
  hosts: readonly string[],
  { publicKey, privateKey }: { publicKey: KeyObject; privateKey: KeyObject },
): { certificateChain: string; privateKey: string } {
  const now = Date.now();
  const order = { commonName, hosts, publicKey, signingKey: privateKey, from: now, until: now };
  return {
    certificateChain: issueCertificate(order).toString(),
    privateKey: privateKey.export({ type: 'pkcs8', format: 'pem' }).toString(),
  };
}
