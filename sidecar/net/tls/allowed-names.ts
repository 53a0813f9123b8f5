// Conditions on the alternative names of a certificate. Its common name never counts.
import type { X509Certificate } from 'node:crypto';
import type { AllowedName, NameType } from '../../model/generated/types.js';
import { FieldError, type FieldPath } from '../../model/resource.js';
import { Ip } from '../ip.js';
import { toByteString } from '../latin1.js';
import { compileMatch } from '../text-match.js';
import { alternativeNames } from './identity.js';

/** Why the certificate has no allowed name; null if it has one. */
export type NameCheck = (certificate: X509Certificate) => string | null;

/** As Node prints them. */
const LABELS: Record<NameType, string> = {
  dns: 'DNS',
  uri: 'URI',
  email: 'email',
  ip: 'IP Address',
};

function namesOf(certificate: X509Certificate, type: NameType): string[] {
  const names = alternativeNames(certificate, LABELS[type]);
  return type === 'ip' ? names.map((name) => Ip.parse(name)?.toString() ?? name) : names;
}

/** A "*" in the first label of a certificate's name stands for a part of one label (RFC 6125, 6.4.3). */
function covers(pattern: string, host: string): boolean {
  if (pattern === host) return true;
  const [, before, after] = /^([^.*]*)\*([^.*]*\.[^*]+)$/.exec(pattern) ?? [];
  if (before === undefined || !host.startsWith(before) || !host.endsWith(after)) return false;
  if (host.length < before.length + after.length) return false;
  const filling = host.slice(before.length, -after.length);
  return !host.startsWith('.') && !filling.includes('.');
}

function compileName(
  { type, match }: AllowedName,
  field: FieldPath,
): (certificate: X509Certificate) => boolean {
  if (type === undefined) throw new FieldError([...field, 'type'], 'is required');
  const matches = compileMatch([...field, 'match'], match ?? {});
  const host = type === 'dns' ? match?.exact?.toLowerCase() : undefined;
  const allows = (name: string): boolean =>
    host === undefined ? matches(toByteString(name)) : covers(name.toLowerCase(), host);
  return (certificate) => namesOf(certificate, type).some(allows);
}

/** Without a list, every certificate passes. */
export function compileAllowedNames(
  names: readonly AllowedName[] | undefined,
  field: FieldPath,
): NameCheck {
  if (names === undefined) return () => null;
  const tests = names.map((name, index) => compileName(name, [...field, index]));
  return (certificate) =>
    tests.some((test) => test(certificate)) ? null : 'it has no alternative name that is allowed';
}
