// The names in a certificate, and matching against SPIFFE ids.
import type { X509Certificate } from 'node:crypto';

/** The alternative names of one type: "DNS", "URI". Node writes one that has a comma or a quote as JSON. */
export function alternativeNames(certificate: X509Certificate, type: string): string[] {
  const entries = (certificate.subjectAltName ?? '').matchAll(
    /([^:]+):("(?:[^"\\]|\\.)*"|[^,]*)(?:, |$)/gy,
  );
  return [...entries]
    .filter((entry) => entry[1] === type)
    .map(([, , name]) => (name.startsWith('"') ? JSON.parse(name) : name));
}

export function commonName(certificate: X509Certificate): string | undefined {
  return /^CN=(.*)$/m.exec(certificate.subject ?? '')?.[1];
}

/** For messages: the name by which an operator knows it. */
export function describeCertificate(certificate: X509Certificate): string {
  return (
    alternativeNames(certificate, 'URI')[0] ??
    alternativeNames(certificate, 'DNS')[0] ??
    commonName(certificate) ??
    `serial ${certificate.serialNumber}`
  );
}

export function checkIdPatterns(patterns: readonly string[]): readonly string[] {
  const bad = patterns.find((pattern) => !/^(?:[a-z][a-z\d+.-]*:[^*\s]+\*?|\*)$/i.test(pattern));
  if (bad !== undefined) throw new Error(`"${bad}" must be a URI, with at most a "*" at its end`);
  return patterns;
}

/** Why the certificate has none of these ids; null if it has one. */
export function idMismatch(
  certificate: X509Certificate,
  patterns: readonly string[],
): string | null {
  const ids = alternativeNames(certificate, 'URI');
  const allows = (id: string): boolean =>
    patterns.some((pattern) =>
      pattern.endsWith('*') ? id.startsWith(pattern.slice(0, -1)) : id === pattern,
    );
  return ids.some(allows)
    ? null
    : `the id ${ids.length === 0 ? 'is missing' : `${ids.join(', ')} is not allowed`}`;
}
