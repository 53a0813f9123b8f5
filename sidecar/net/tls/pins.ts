// Pins: hashes of the certificates, or of the keys, that alone a peer may have.
import { createHash, type X509Certificate } from 'node:crypto';
import type { AllowedName, Pins } from '../../model/generated/types.js';
import { FieldError, type FieldPath } from '../../model/resource.js';
import { compileAllowedNames, type NameCheck } from './allowed-names.js';

const HEX = /^([\da-f]{64}|([\da-f]{2}:){31}[\da-f]{2})$/i;
const BASE64 = /^[\w+/]{43}=$/;

function checkEach(field: FieldPath, hashes: readonly string[], form: RegExp, name: string): void {
  const index = hashes.findIndex((hash) => !form.test(hash));
  if (index >= 0) throw new FieldError([...field, index], `is not a SHA-256 hash in ${name}`);
}

function keyHashOf({ publicKey }: X509Certificate): string {
  const der = publicKey.export({ type: 'spki', format: 'der' });
  return createHash('sha256').update(der).digest('base64');
}

function compilePins({ certificates = [], keys = [] }: Pins, field: FieldPath): NameCheck {
  if (certificates.length + keys.length === 0)
    throw new FieldError(field, 'needs at least one hash');
  checkEach([...field, 'certificates'], certificates, HEX, 'hex');
  checkEach([...field, 'keys'], keys, BASE64, 'base64');
  const plain = (hash: string): string => hash.replaceAll(':', '').toLowerCase();
  const pinned = new Set([...certificates.map(plain), ...keys]);
  return (certificate) =>
    pinned.has(plain(certificate.fingerprint256)) || pinned.has(keyHashOf(certificate))
      ? null
      : 'neither it nor its key is pinned';
}

/** What is asked of a peer's own certificate, whoever has issued it. */
export function compilePeerCheck(
  { allowedNames, pins }: { allowedNames?: readonly AllowedName[]; pins?: Pins },
  field: FieldPath,
): NameCheck {
  const checkNames = compileAllowedNames(allowedNames, [...field, 'allowedNames']);
  if (pins === undefined) return checkNames;
  const checkPins = compilePins(pins, [...field, 'pins']);
  return (certificate) => checkNames(certificate) ?? checkPins(certificate);
}
