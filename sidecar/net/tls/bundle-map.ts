// Reads a SPIFFE bundle map, which is JSON.
import { X509Certificate } from 'node:crypto';
import { isMapping } from '../../model/json.js';

interface Key {
  readonly use?: unknown;
  readonly x5c?: unknown;
}

function authoritiesOf(domain: string, bundle: unknown): X509Certificate[] {
  if (!isMapping(bundle) || !Array.isArray(bundle.keys))
    throw new Error(`the trust domain ${domain} has no "keys"`);
  const keys = (bundle.keys as (Key | null)[]).filter((key) => key?.use === 'x509-svid');
  return keys.flatMap((key) => {
    const list = key?.x5c;
    if (!Array.isArray(list) || list.length === 0)
      throw new Error(`a key of the trust domain ${domain} has no "x5c"`);
    return list.map((text) => new X509Certificate(Buffer.from(String(text), 'base64')));
  });
}

export function readBundleMap(text: string): Map<string, X509Certificate[]> {
  let json: unknown;
  try {
    json = JSON.parse(text);
  } catch {
    // The parser's own message would quote the file, which may be a key.
    throw new Error('is not JSON');
  }
  if (!isMapping(json) || !isMapping(json.trust_domains)) throw new Error('has no "trust_domains"');
  const bundles = Object.entries(json.trust_domains);
  return new Map(bundles.map(([domain, bundle]) => [domain, authoritiesOf(domain, bundle)]));
}
