// The intermediate certificates that verified clients have sent. A session that resumes sends none.
import type { X509Certificate } from 'node:crypto';
import { sentIssuers } from './verdict.js';

const MAX_KNOWN = 64;

export class Intermediates {
  /** Each connection shares this list, so it is only ever added to. */
  readonly known: X509Certificate[] = [];

  learnFrom(leaf: X509Certificate): void {
    const { known } = this;
    let subject = leaf;
    // A client may send anything after its chain, which must not fill the list.
    for (const issuer of sentIssuers(leaf)) {
      if (!known.some(({ raw }) => raw.equals(issuer.raw))) {
        if (known.length >= MAX_KNOWN || !issuer.ca || !subject.verify(issuer.publicKey)) return;
        known.push(issuer);
      }
      subject = issuer;
    }
  }
}
