// The certificate that lets a listener start before its authority has issued one.
import { generateKeyPairSync } from 'node:crypto';
import { standIn } from '../../net/tls/issuing.js';
import type { SecretParts } from '../../net/tls/secret.js';

export function placeholderFor(domains: readonly string[]): SecretParts {
  return standIn('Waiting for ACME', domains, generateKeyPairSync('ec', { namedCurve: 'P-256' }));
}
