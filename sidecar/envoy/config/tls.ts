// Envoy's TLS contexts and secrets.
import type {
  AllowedName,
  ClientAuth,
  ListenerTls,
  Pins,
  Secret,
  ServerTls,
  TlsOptions,
} from '../../model/generated/types.js';
import { allowedNamesOf } from './allowed-names.js';
import type { Part } from './part.js';
import { keyPairOf, revocationsOf, trustedOf } from './secret-parts.js';
import { digestOf, nameOf, optional, type Site } from './site.js';

const VERSIONS = {
  TLS_AUTO: undefined,
  TLSv1_0: 'TLSv1',
  TLSv1_1: 'TLSv1.1',
  TLSv1_2: 'TLSv1.2',
  TLSv1_3: 'TLSv1.3',
};

const VALIDATOR = 'custom_validator_config';

interface Trust {
  ca?: string;
  crl?: string;
  allowedNames?: AllowedName[];
  pins?: Pins;
}

/** How the peer's certificate is judged. `lenient` takes one that fails every check. */
type Validation = 'usual' | 'spiffe' | 'lenient';

/** Node's sessions can be resumed for this long. */
const SESSION_LIFE = 300_000;

/** One that is written into its context is named for its content. */
export function emitSecret(
  site: Site,
  secret: Secret,
  name = `inline-${digestOf(secret)}`,
): string {
  site.emit('secret', { ...secret, name });
  return name;
}

function certificateOf(certificate: Part, site: Site, name?: string): string {
  return emitSecret(site, keyPairOf(certificate), name);
}

function secretOf(config: Part, site: Site): [name: string, secret: Part | undefined] {
  const name = config.text('name') ?? '';
  const secret = site.find('secret', name, config.part('sds_config'));
  if (secret === undefined) return [nameOf(name), undefined];
  secret.text('name');
  // Its path starts with the name under which it is held, and that tells two sources apart.
  return [nameOf(String(secret.path[0]).slice('secret '.length)), secret];
}

function pinsOf(contexts: readonly Part[]): Pins | undefined {
  const all = (key: string): string[] | undefined =>
    optional(contexts.flatMap((one) => one.texts(key)));
  const [certificates, keys] = [all('verify_certificate_hash'), all('verify_certificate_spki')];
  return (certificates ?? keys) && { certificates, keys };
}

function validationOf(contexts: readonly Part[]): Validation {
  if (contexts.some((one) => one.has(VALIDATOR))) return 'spiffe';
  const ways = contexts.map((one) => one.text('trust_chain_verification'));
  return ways.includes('ACCEPT_UNTRUSTED') ? 'lenient' : 'usual';
}

/** In a combined context, the pushed authorities and revocation lists each take the place of the default's. */
function trustOf(common: Part | undefined, site: Site): [Trust, Validation] {
  const combined = common?.part('combined_validation_context');
  const usual = common?.part('validation_context') ?? combined?.part('default_validation_context');
  const source = (combined ?? common)?.part('validation_context_sds_secret_config');
  const [name, secret] = source === undefined ? [] : secretOf(source, site);
  const pushed = secret?.need('validation_context');
  const contexts = [usual, pushed].filter((one) => one !== undefined);
  const validation = validationOf(contexts);
  const isSpiffe = validation === 'spiffe';
  const pins = isSpiffe ? undefined : pinsOf(contexts);
  const names = allowedNamesOf(contexts);
  // SPIFFE's validator looks at no other type of name.
  const allowedNames = isSpiffe
    ? optional(names?.filter(({ type }) => type === 'uri') ?? [])
    : names;
  const [trusted, revoked] = [trustedOf(usual), revocationsOf(usual)];
  if (name !== undefined && pushed === undefined)
    return [{ ca: name, allowedNames, pins }, validation];
  if (pushed?.which('trusted_ca', VALIDATOR, 'crl'))
    emitSecret(site, { ...trustedOf(pushed), ...revocationsOf(pushed) }, name);
  const holderOf = (key: string, inline: Secret): string | undefined => {
    if (pushed?.has(key)) return name;
    return usual?.has(key) ? emitSecret(site, inline) : undefined;
  };
  const ca = holderOf(isSpiffe ? VALIDATOR : 'trusted_ca', trusted);
  return [{ ca, crl: holderOf('crl', revoked), allowedNames, pins }, validation];
}

/** Of a CommonTlsContext. */
export function optionsOf(common: Part | undefined): TlsOptions {
  const params = common?.part('tls_params');
  const joined = (key: string): string | undefined =>
    params?.texts(key).join(':').replace(/[[\]]/g, '').replaceAll('|', ':') || undefined;
  const alpn = optional(common?.texts('alpn_protocols').flatMap((text) => text.split(',')) ?? []);
  return {
    minVersion: params?.choose('tls_minimum_protocol_version', VERSIONS, 'TLS_AUTO'),
    maxVersion: params?.choose('tls_maximum_protocol_version', VERSIONS, 'TLS_AUTO'),
    ciphers: joined('cipher_suites'),
    curves: joined('ecdh_curves'),
    signatureAlgorithms: joined('signature_algorithms'),
    alpn,
    noAlpn: alpn === undefined ? true : undefined,
  };
}

function commonOf(
  context: Part,
  site: Site,
): { certificates: string[]; trust: Trust; validation: Validation; options: TlsOptions } {
  const common = context.part('common_tls_context');
  const [trust, validation] = trustOf(common, site);
  if (trust.ca === undefined && (trust.allowedNames ?? trust.crl) !== undefined)
    context.refuse(null, 'names and revocation lists can be checked only with a trusted_ca');
  const certificates = [
    ...(common?.parts('tls_certificates') ?? []).map((one) => certificateOf(one, site)),
    ...(common?.parts('tls_certificate_sds_secret_configs') ?? []).map((config) => {
      const [name, secret] = secretOf(config, site);
      return secret === undefined
        ? name
        : certificateOf(secret.need('tls_certificate'), site, name);
    }),
  ];
  return { certificates, trust, validation, options: optionsOf(common) };
}

/** Undefined for plain text. */
export function contextOf(socket: Part | undefined, type: string): Part | undefined {
  socket?.text('name');
  const context = socket?.part('typed_config');
  if (socket === undefined || context?.type === 'transport_sockets.raw_buffer.RawBuffer')
    return undefined;
  return context?.type === `transport_sockets.tls.${type}`
    ? context
    : (context ?? socket).unsupported();
}

function clientAuthOf(context: Part, trust: Trust, validation: Validation): ClientAuth | undefined {
  const { ca, crl, allowedNames, pins } = trust;
  const isAskedFor = context.flag('require_client_certificate') === true;
  const isChecked = validation === 'spiffe' || (allowedNames ?? pins) !== undefined;
  const isOptional = !isAskedFor && !isChecked;
  if (validation === 'lenient' && ca === undefined) return { anyIssuer: true, optional: true };
  if (validation === 'lenient') {
    // Names and pins then keep nobody out. A client that they would have kept out must not count as verified.
    if (isChecked) return { anyIssuer: true, optional: !isAskedFor };
    return { ca, crl, optional: !isAskedFor, ignoreErrors: ['all'], ignoreCaErrors: true };
  }
  if ((ca ?? pins) !== undefined) return { ...trust, optional: isOptional };
  return isAskedFor
    ? context.refuse('require_client_certificate', 'needs a trusted_ca')
    : undefined;
}

export function listenerTlsOf(socket: Part | undefined, site: Site): ListenerTls | undefined {
  const context = contextOf(socket, 'DownstreamTlsContext');
  if (context === undefined) return undefined;
  const { certificates, trust, validation, options } = commonOf(context, site);
  context.only('require_sni', false);
  context.ignore('session_ticket_keys', 'disable_stateful_session_resumption');
  const isBrief = (context.number('session_timeout') ?? SESSION_LIFE) < SESSION_LIFE;
  const noResumption = context.flag('disable_stateless_session_resumption') || isBrief;
  return {
    certificates: certificates.map((secret) => ({ secret })),
    clientAuth: clientAuthOf(context, trust, validation),
    options: {
      ...options,
      noResumption: noResumption || undefined,
      preferClientCiphers: context.flag('prefer_client_ciphers'),
    },
    allowAlpnMismatch: options.alpn && true,
  };
}

/** What is asked of a server's certificate. */
function serverChecksOf(context: Part, trust: Trust, validation: Validation): ServerTls {
  const namesServer = context.flag('auto_sni_san_validation');
  if (validation === 'lenient') return { verify: 'none' };
  if (!namesServer) return { ...trust, verify: trust.ca === undefined ? 'none' : 'authority' };
  if (trust.ca === undefined || validation === 'spiffe')
    context.refuse('auto_sni_san_validation', 'needs a trusted_ca');
  return { ...trust, allowedNames: undefined, verify: 'all', ignoreCommonName: true };
}

export function serverTlsOf(socket: Part | undefined, site: Site): ServerTls | undefined {
  const context = contextOf(socket, 'UpstreamTlsContext');
  if (context === undefined) return undefined;
  const { certificates, trust, validation, options } = commonOf(context, site);
  return {
    ...serverChecksOf(context, trust, validation),
    certificate: certificates[0],
    sni: context.text('sni')?.replaceAll('%', '%%'),
    allowRenegotiation: context.flag('allow_renegotiation'),
    options: {
      ...options,
      // With no list of its own, Envoy offers the version of HTTP that it is going to speak.
      noAlpn: undefined,
      noResumption: context.number('max_session_keys') === 0 || undefined,
    },
  };
}
