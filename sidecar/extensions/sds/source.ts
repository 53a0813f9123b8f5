// A secret discovery service as a source of certificates and authorities.
import { loadPart } from '../../base/load.js';
import { FieldError } from '../../model/resource.js';
import { Secret } from '../../net/tls/secret.js';
import type { CertificateSource } from '../../runtime/certificates/sources.js';
import { required } from '../../runtime/compile/fields.js';
import { stampOf, type SdsProvision } from './provision.js';

const OWN_PARTS = /^(certificate|privateKey|trust|caFile|crl|bundleMap|ocsp|acme)/;

export const sdsSource: CertificateSource = {
  compile({ name, spec }, _given, { fetched }: SdsProvision) {
    const { sds = {} } = spec;
    const other = Object.keys(spec).find((key) => OWN_PARTS.test(key));
    if (other !== undefined) throw new FieldError([other], 'cannot be given beside sds');
    required(['sds', 'socket'], sds.socket);
    if ((sds.certificate ?? sds.trust) === undefined)
      throw new FieldError(['sds'], 'give certificate, trust or both');
    return new Secret(name, fetched?.stamp === stampOf(sds) ? fetched.parts : null);
  },
  start(engine) {
    const { SdsRunner } = loadPart(() => import('./runner.js'));
    return new SdsRunner(engine);
  },
};
