// The field x-forwarded-client-cert, with the parts that the configuration chooses.
import type { Headers } from '../../http/headers.js';
import type { CertificateForwarding } from '../../model/generated/types.js';
import type { TlsInfo } from '../../net/tls/info.js';
import { CLIENT_CERT_FIELD, describeClient, isClientCertField } from '../../stream/client-cert.js';

export class CertificateField {
  private readonly descriptions = new WeakMap<TlsInfo, string>();

  constructor(private readonly spec: CertificateForwarding) {}

  apply(headers: Headers, tls: TlsInfo | null): void {
    if (tls === null || !tls.verified) return headers.removeIf(isClientCertField);
    const elements = this.spec.keep ? headers.getAll(CLIENT_CERT_FIELD) : [];
    if (this.spec.add) elements.push(this.describe(tls));
    headers.removeIf(isClientCertField);
    if (elements.length > 0) headers.add(CLIENT_CERT_FIELD, elements.join(','));
  }

  private describe(tls: TlsInfo): string {
    const description = this.descriptions.get(tls) ?? describeClient(tls, this.spec, true);
    this.descriptions.set(tls, description);
    return description;
  }
}
