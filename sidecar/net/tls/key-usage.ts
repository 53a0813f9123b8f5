// Reads the key usage of a certificate, which Node does not tell.
import type { X509Certificate } from 'node:crypto';
import { derItems } from './certificate.js';

const EXTENSIONS = 0xa3;
const KEY_USAGE = '551d0f';
/** keyCertSign and cRLSign, in the first byte of the bits (RFC 5280, 4.2.1.3). */
const ISSUING = 0x06;

/** Its key may sign certificates or revocation lists, as any may that has no key usage. */
export function mayIssue({ raw }: X509Certificate): boolean {
  const [signed] = derItems(derItems(raw)[0].value);
  const list = derItems(signed.value).find(({ tag }) => tag === EXTENSIONS);
  for (const extension of list ? derItems(derItems(list.value)[0].value) : []) {
    const fields = derItems(extension.value);
    if (fields[0].value.toString('hex') !== KEY_USAGE) continue;
    const [bits] = derItems(fields[fields.length - 1].value);
    return (bits.value[1] & ISSUING) !== 0;
  }
  return true;
}
