// ACME as a source of certificates.
import { loadPart } from '../../base/load.js';
import type { CertificateSource } from '../../runtime/certificates/sources.js';
import type { AcmeProvision } from './provision.js';
import { acmeSecret } from './settings.js';

export const acmeSource: CertificateSource = {
  compile({ name, spec }, given, { issued }: AcmeProvision, read) {
    return acmeSecret(name, spec.acme ?? {}, given, issued, read);
  },
  start(engine, options) {
    const { AcmeRunner } = loadPart(() => import('./runner.js'));
    return new AcmeRunner(engine, options);
  },
};
