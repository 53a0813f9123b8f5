// The certificate that lets a listener start before its authority has issued one.
//
// It is put together here because a secret is compiled synchronously, and the libraries sign asynchronously.
import { generateKeyPairSync, sign, X509Certificate } from 'node:crypto';
import type { SecretParts } from '../../net/tls/secret.js';

const ECDSA_WITH_SHA256 = Buffer.from('300a06082a8648ce3d040302', 'hex');
const VERSION_AND_SERIAL = Buffer.from('a003020102020101', 'hex');
const COMMON_NAME = Buffer.from('0603550403', 'hex');
const ALTERNATIVE_NAMES = Buffer.from('0603551d11', 'hex');
const TAG = { bits: 3, octets: 4, text: 12, time: 23, set: 0x31, dns: 0x82, extensions: 0xa3 };

function der(tag: number, ...parts: (Buffer | string)[]): Buffer {
  const body = Buffer.concat(parts.map((part) => Buffer.from(part)));
  const { length } = body;
  const long = length < 256 ? [0x81, length] : [0x82, length >> 8, length & 255];
  return Buffer.concat([Buffer.of(tag, ...(length < 128 ? [length] : long)), body]);
}

const sequence = (...parts: Buffer[]): Buffer => der(0x30, ...parts);

/** Self-signed, and expired from the start, so that alerts on expiry see it. */
export function placeholderFor(domains: readonly string[]): SecretParts {
  const { publicKey, privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const name = sequence(der(TAG.set, sequence(COMMON_NAME, der(TAG.text, 'Waiting for ACME'))));
  const now = der(TAG.time, new Date().toISOString().replace(/^\d\d|[-T:]|\.\d+/g, ''));
  const names = sequence(...domains.map((domain) => der(TAG.dns, domain)));
  const body = sequence(
    VERSION_AND_SERIAL,
    ECDSA_WITH_SHA256,
    name,
    sequence(now, now),
    name,
    publicKey.export({ type: 'spki', format: 'der' }),
    der(TAG.extensions, sequence(sequence(ALTERNATIVE_NAMES, der(TAG.octets, names)))),
  );
  const signature = der(TAG.bits, Buffer.of(0), sign('sha256', body, privateKey));
  return {
    certificateChain: new X509Certificate(sequence(body, ECDSA_WITH_SHA256, signature)).toString(),
    privateKey: privateKey.export({ type: 'pkcs8', format: 'pem' }).toString(),
  };
}
