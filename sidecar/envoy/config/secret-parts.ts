// The certificates, keys and authorities in Envoy's messages, as the fields of a Secret.
import type { Secret, TrustDomain } from '../../model/generated/types.js';
import type { Part } from './part.js';
import { inlineOf } from './site.js';

const SPIFFE = 'transport_sockets.tls.SPIFFECertValidatorConfig';

export function material(
  source: Part | undefined,
  inline: keyof Secret,
  file: keyof Secret,
): Secret {
  if (source === undefined) return {};
  return source.has('filename')
    ? { [file]: source.text('filename') }
    : { [inline]: inlineOf(source) };
}

/** Of a TlsCertificate. */
export function keyPairOf(certificate: Part): Secret {
  return {
    ...material(certificate.need('certificate_chain'), 'certificateChain', 'certificateFile'),
    ...material(certificate.need('private_key'), 'privateKey', 'privateKeyFile'),
  };
}

function domainOf(domain: Part): TrustDomain {
  const bundle = material(domain.need('trust_bundle'), 'trustedCa', 'caFile');
  return { ...bundle, name: domain.text('name') };
}

/** Of a CertificateValidationContext. SPIFFE's validator is the only other one that there is. */
export function trustedOf(context: Part | undefined): Secret {
  const validator = context?.part('custom_validator_config');
  if (validator === undefined) return material(context?.part('trusted_ca'), 'trustedCa', 'caFile');
  validator.text('name');
  context?.ignore('trusted_ca');
  const config = validator.need('typed_config');
  if (config.type !== SPIFFE) config.unsupported();
  if (config.has('trust_bundles')) {
    config.ignore('trust_domains');
    return material(config.need('trust_bundles'), 'bundleMap', 'bundleMapFile');
  }
  if (!config.has('trust_domains')) config.refuse('trust_domains', 'is required');
  return { trustDomains: config.parts('trust_domains').map(domainOf) };
}

export function revocationsOf(context: Part | undefined): Secret {
  return material(context?.part('crl'), 'crl', 'crlFile');
}
