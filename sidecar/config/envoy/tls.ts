// Envoy's TLS contexts and secrets.
import type { ListenerTls, Secret, ServerTls, TlsOptions } from '../../model/generated/types.js';
import type { Part } from './part.js';
import { digestOf, inlineOf, nameOf, optional, type Site } from './site.js';
import { textMatchOf } from './terms.js';

const VERSIONS = {
  TLS_AUTO: undefined,
  TLSv1_0: 'TLSv1',
  TLSv1_1: 'TLSv1.1',
  TLSv1_2: 'TLSv1.2',
  TLSv1_3: 'TLSv1.3',
};

interface Trust {
  ca?: string;
  ids: string[];
  host?: string;
}

function material(source: Part | undefined, inline: keyof Secret, file: keyof Secret): Secret {
  if (source === undefined) return {};
  return source.has('filename')
    ? { [file]: source.text('filename') }
    : { [inline]: inlineOf(source) };
}

/** One that is written into its context is named for its content. */
function emitSecret(site: Site, secret: Secret, name = `inline-${digestOf(secret)}`): string {
  site.emit('secret', { ...secret, name });
  return name;
}

function certificateOf(certificate: Part, site: Site, name?: string): string {
  const chain = material(
    certificate.need('certificate_chain'),
    'certificateChain',
    'certificateFile',
  );
  return emitSecret(
    site,
    { ...chain, ...material(certificate.need('private_key'), 'privateKey', 'privateKeyFile') },
    name,
  );
}

function secretOf(config: Part, site: Site): [name: string, secret: Part | undefined] {
  const name = config.text('name') ?? '';
  const secret = site.find('secret', name, config.part('sds_config'));
  secret?.text('name');
  return [nameOf(name), secret];
}

function addTrust(trust: Trust, context: Part | undefined, site: Site, name?: string): void {
  if (context === undefined) return;
  const authorities = {
    ...material(context.part('trusted_ca'), 'trustedCa', 'caFile'),
    ...material(context.part('crl'), 'crl', 'crlFile'),
  };
  if (Object.keys(authorities).length > 0) trust.ca = emitSecret(site, authorities, name);
  const typed = context
    .parts('match_typed_subject_alt_names')
    .map((one) => [one.text('san_type'), one.need('matcher')] as const);
  const untyped = context.parts('match_subject_alt_names').map((one) => [undefined, one] as const);
  const all = [...typed, ...untyped];
  for (const [type, matcher] of all) {
    const { exact, prefix, ignoreCase } = textMatchOf(matcher);
    const isUri = type === 'URI' || (type === undefined && (exact ?? prefix ?? '').includes('://'));
    if (isUri && !ignoreCase && (exact ?? prefix) !== undefined && !exact?.endsWith('*'))
      trust.ids.push(exact ?? `${prefix}*`);
    else if (!isUri && (type ?? 'DNS') === 'DNS' && exact !== undefined && all.length === 1)
      trust.host = exact;
    else
      matcher.refuse(
        null,
        'only URI names by exact or prefix, or one exact DNS name, are supported',
      );
  }
}

function commonOf(
  context: Part,
  site: Site,
): { certificates: string[]; trust: Trust; options: TlsOptions } {
  const common = context.part('common_tls_context');
  const trust: Trust = { ids: [] };
  const combined = common?.part('combined_validation_context');
  addTrust(
    trust,
    common?.part('validation_context') ?? combined?.part('default_validation_context'),
    site,
  );
  const pushed = (combined ?? common)?.part('validation_context_sds_secret_config');
  if (pushed !== undefined) {
    const [name, secret] = secretOf(pushed, site);
    trust.ca ??= secret === undefined ? name : undefined;
    addTrust(trust, secret?.need('validation_context'), site, name);
  }
  if (trust.ca === undefined && (trust.ids.length > 0 || trust.host !== undefined))
    context.refuse(null, 'names can be matched only with a trusted_ca');
  const certificates = [
    ...(common?.parts('tls_certificates') ?? []).map((one) => certificateOf(one, site)),
    ...(common?.parts('tls_certificate_sds_secret_configs') ?? []).map((config) => {
      const [name, secret] = secretOf(config, site);
      return secret === undefined
        ? name
        : certificateOf(secret.need('tls_certificate'), site, name);
    }),
  ];
  const params = common?.part('tls_params');
  const joined = (key: string): string | undefined =>
    params?.texts(key).join(':').replace(/[[\]]/g, '').replaceAll('|', ':') || undefined;
  const alpn = optional(common?.texts('alpn_protocols').flatMap((text) => text.split(',')) ?? []);
  const options = {
    minVersion: params?.choose('tls_minimum_protocol_version', VERSIONS, 'TLS_AUTO'),
    maxVersion: params?.choose('tls_maximum_protocol_version', VERSIONS, 'TLS_AUTO'),
    ciphers: joined('cipher_suites'),
    curves: joined('ecdh_curves'),
    alpn,
    noAlpn: alpn === undefined ? true : undefined,
  };
  return { certificates, trust, options };
}

/** Undefined for plain text. */
function contextOf(socket: Part | undefined, type: string): Part | undefined {
  socket?.text('name');
  const context = socket?.part('typed_config');
  if (socket === undefined || context?.type === 'transport_sockets.raw_buffer.RawBuffer')
    return undefined;
  return context?.type === `transport_sockets.tls.${type}`
    ? context
    : (context ?? socket).unsupported();
}

export function listenerTlsOf(socket: Part | undefined, site: Site): ListenerTls | undefined {
  const context = contextOf(socket, 'DownstreamTlsContext');
  if (context === undefined) return undefined;
  const { certificates, trust, options } = commonOf(context, site);
  const required = context.flag('require_client_certificate') === true || trust.ids.length > 0;
  if (trust.host !== undefined)
    context.refuse(null, "a client's certificate can be matched only by its URI names");
  if (required && trust.ca === undefined)
    context.refuse('require_client_certificate', 'needs a trusted_ca');
  context.only('require_sni', false);
  context.ignore('session_ticket_keys', 'disable_stateful_session_resumption');
  return {
    certificates: certificates.map((secret) => ({ secret })),
    clientAuth:
      trust.ca === undefined
        ? undefined
        : { ca: trust.ca, optional: !required, allowedIds: optional(trust.ids) },
    options: { ...options, noResumption: context.flag('disable_stateless_session_resumption') },
  };
}

export function serverTlsOf(socket: Part | undefined, site: Site): ServerTls | undefined {
  const context = contextOf(socket, 'UpstreamTlsContext');
  if (context === undefined) return undefined;
  const { certificates, trust, options } = commonOf(context, site);
  const { ca, ids, host } = trust;
  return {
    ca,
    certificate: certificates[0],
    sni: context.text('sni')?.replaceAll('%', '%%'),
    verify: ca === undefined ? 'none' : ids.length > 0 || host !== undefined ? 'all' : 'authority',
    verifyHost: host,
    allowedIds: optional(ids),
    options,
  };
}
