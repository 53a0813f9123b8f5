// Envoy's JWT, external authorization and CORS filters.
import type * as spec from '../../model/generated/types.js';
import type { Part } from './part.js';
import { statusNamed } from './schema.js';
import { inlineOf, nameOf, optional, percentOf } from './site.js';
import { escapeRegex, literal, textMatchOf } from './terms.js';

function providerOf(name: string, provider: Part): spec.JwtProvider {
  const [local, remote] = [provider.part('local_jwks'), provider.part('remote_jwks')];
  const uri = remote?.need('http_uri');
  const skew = provider.number('clock_skew_seconds');
  remote?.ignore('async_fetch', 'retry_policy');
  provider.ignore(
    'payload_in_metadata',
    'header_in_metadata',
    'failed_status_in_metadata',
    'jwt_cache_config',
  );
  return {
    name,
    issuer: provider.text('issuer'),
    audiences: optional(provider.texts('audiences')),
    jwksFile: local?.text('filename'),
    jwks: local && !local.has('filename') ? inlineOf(local) : undefined,
    remoteJwks: uri && {
      url: uri.text('uri'),
      cluster: nameOf(uri.text('cluster') ?? ''),
      timeout: uri.number('timeout'),
      cacheDuration: remote?.number('cache_duration'),
    },
    clockSkew: skew && 1000 * skew,
    requireExpiration: provider.flag('require_expiration'),
    maxLifetime: provider.number('max_lifetime'),
    subject: provider.has('subjects') ? textMatchOf(provider.need('subjects')) : undefined,
    fromHeaders: optional(
      provider
        .parts('from_headers')
        .map((one) => ({ name: one.text('name'), prefix: one.text('value_prefix') })),
    ),
    fromQuery: optional(provider.texts('from_params')),
    fromCookies: optional(provider.texts('from_cookies')),
    forward: provider.flag('forward'),
    payloadHeader: provider.text('forward_payload_header'),
    padPayloadHeader: provider.flag('pad_forward_payload_header'),
    claims: optional(
      provider
        .parts('claim_to_headers')
        .map((one) => ({ name: one.text('claim_name'), header: one.text('header_name') })),
    ),
  };
}

function requirementOf(requirement: Part | undefined): spec.JwtRule {
  if (requirement === undefined) return { mode: 'off' };
  if (requirement.has('provider_name'))
    return { providers: [requirement.text('provider_name') as string] };
  if (requirement.part('allow_missing')) return { mode: 'optional' };
  if (requirement.part('allow_missing_or_failed')) return { mode: 'permissive' };
  const own = requirement.part('provider_and_audiences');
  if (own !== undefined)
    return {
      providers: [own.text('provider_name') ?? ''],
      audiences: optional(own.texts('audiences')),
    };
  const kind = requirement.which('requires_any', 'requires_all');
  if (kind === undefined) return (requirement.finish(), { mode: 'off' });
  const members = requirement.need(kind).parts('requirements').map(requirementOf);
  const loosest = (['permissive', 'optional'] as const).find((one) =>
    members.some(({ mode }) => mode === one),
  );
  if (
    members.some(
      ({ audiences, mode, providers }) =>
        audiences ?? (mode && (providers || mode === 'off' || kind === 'requires_all')),
    )
  )
    requirement.refuse(
      kind,
      'can list only providers by name, and in requires_any allow_missing or allow_missing_or_failed',
    );
  return {
    mode: kind === 'requires_all' ? 'all' : loosest,
    providers: optional(members.flatMap(({ providers = [] }) => providers)),
  };
}

function pathOf(match: Part): spec.TextMatch {
  const ignoreCase = match.flag('case_sensitive') === false;
  if (match.has('safe_regex')) return { regex: match.need('safe_regex').text('regex') };
  if (match.has('path_separated_prefix'))
    return {
      regex: `${escapeRegex(match.text('path_separated_prefix') as string)}(/.*)?`,
      ignoreCase,
    };
  if (match.text('prefix')?.includes('?')) match.refuse('prefix', 'cannot have a query here');
  return match.has('path')
    ? { exact: match.text('path'), ignoreCase }
    : { prefix: match.text('prefix') || '/', ignoreCase };
}

export function jwtOf(filter: Part, perRoute: Part | undefined): spec.Jwt | null {
  const named = new Map(
    [...filter.entries('requirement_map')].map(([name, one]) => [name, requirementOf(one)]),
  );
  const byName = (owner: Part): spec.JwtRule =>
    named.get(owner.text('requirement_name') ?? '') ??
    owner.refuse('requirement_name', 'is not in requirement_map');
  const rules = filter.parts('rules').map((rule) => ({
    path: pathOf(rule.need('match')),
    ...(rule.has('requirement_name') ? byName(rule) : requirementOf(rule.part('requires'))),
  }));
  const providers = [...filter.entries('providers')].map(([name, provider]) =>
    providerOf(name, provider),
  );
  const allowPreflights = filter.flag('bypass_cors_preflight');
  filter.ignore('strip_failure_response');
  const unknown = [...named.values(), ...rules]
    .flatMap((rule) => rule.providers ?? [])
    .find((name) => !providers.some((provider) => provider.name === name));
  if (unknown !== undefined) filter.refuse('providers', `has no provider "${unknown}"`);
  if (perRoute?.flag('disabled') || providers.length === 0) return null;
  return {
    providers,
    mode: 'off',
    allowPreflights,
    rules: optional(perRoute ? [byName(perRoute)] : rules),
  };
}

function patternsOf(list: Part | undefined): spec.TextMatch[] | undefined {
  return list && optional(list.parts('patterns').map(textMatchOf));
}

function valuesOf(parts: readonly Part[] = []): spec.AuthorizationValue[] | undefined {
  return optional(
    parts.map((one) => ({ name: one.text('key'), value: literal(one.text('value') ?? '') })),
  );
}

/** `layers` are the settings of routes and hosts, the nearest first. */
export function authorizationOf(
  filter: Part,
  layers: readonly Part[],
): spec.ExternalAuthorization | null {
  const [http, grpc, body] = [
    filter.part('http_service'),
    filter.part('grpc_service'),
    filter.part('with_request_body'),
  ];
  const target = http?.need('server_uri') ?? (grpc ?? filter.unsupported()).need('envoy_grpc');
  const [asked, answered] = [
    http?.part('authorization_request'),
    http?.part('authorization_response'),
  ];
  const settings = layers.map((layer) => layer.part('check_settings'));
  const [unbuffered] = settings.map((one) => one?.flag('disable_request_body_buffering'));
  const [disabled] = layers.map((layer) => layer.flag('disabled'));
  const extensions = settings
    .toReversed()
    .flatMap((one) => Object.entries(one?.raw<Record<string, string>>('context_extensions') ?? {}));
  const context = [...new Map(extensions)].map(([name, value]) => ({
    name,
    value: literal(value),
  }));
  const sent = body && {
    maxBytes: body.number('max_request_bytes'),
    allowPartial: body.flag('allow_partial_message'),
  };
  const rawBody = body?.flag('pack_as_bytes');
  const status = filter.part('status_on_error')?.text('code');
  target.text('uri');
  const result: spec.ExternalAuthorization = {
    cluster: nameOf(target.text(http ? 'cluster' : 'cluster_name') ?? ''),
    http: http && {
      pathPrefix: http.text('path_prefix'),
      upstreamHeaders: patternsOf(answered?.part('allowed_upstream_headers')),
      appendUpstreamHeaders: patternsOf(answered?.part('allowed_upstream_headers_to_append')),
      responseHeaders: patternsOf(answered?.part('allowed_client_headers_on_success')),
      denialHeaders: patternsOf(answered?.part('allowed_client_headers')),
    },
    grpc: grpc && {
      authority: target.text('authority'),
      context: optional(context),
      peerCertificate: filter.flag('include_peer_certificate'),
      rawBody,
    },
    timeout: (grpc ?? target).number('timeout') ?? 200,
    sendHeaders: patternsOf(filter.part('allowed_headers') ?? asked?.part('allowed_headers')),
    withholdHeaders: patternsOf(filter.part('disallowed_headers')),
    setHeaders: valuesOf(asked?.parts('headers_to_add') ?? grpc?.parts('initial_metadata')),
    body: unbuffered ? undefined : sent,
    failOpen: filter.flag('failure_mode_allow'),
    failOpenHeader: filter.flag('failure_mode_allow_header_add')
      ? 'x-envoy-auth-failure-mode-allowed'
      : undefined,
    errorStatus: status === undefined ? undefined : statusNamed(status),
  };
  return disabled ? null : result;
}

/** Each field comes from the nearest of the policies that has it. */
export function corsOf(policies: readonly Part[]): spec.Cors | null {
  const nearest = <T>(read: (policy: Part) => T | undefined): T | undefined =>
    policies.map(read).find((value) => value !== undefined);
  const flag = (key: string): boolean | undefined => nearest((policy) => policy.flag(key));
  const list = (key: string): string[] | undefined =>
    nearest((policy) => policy.text(key))
      ?.split(',')
      .map((one) => one.trim());
  const age = nearest((policy) => policy.text('max_age'));
  const origins = nearest((policy) =>
    optional(policy.parts('allow_origin_string_match').map(textMatchOf)),
  );
  const [share] = policies.map((policy) => percentOf(policy.part('filter_enabled'), 100));
  for (const policy of policies) policy.ignore('shadow_enabled');
  const cors = {
    origins: origins?.map((match) =>
      match.regex === '\\*' || match.prefix === '*' ? { exact: '*' } : match,
    ),
    methods: list('allow_methods'),
    headers: list('allow_headers'),
    exposeHeaders: list('expose_headers'),
    credentials: flag('allow_credentials'),
    maxAge: age === undefined ? undefined : 1000 * Number(age),
    privateNetwork: flag('allow_private_network_access'),
    forwardOtherPreflights: flag('forward_not_matching_preflights') ?? true,
  };
  return share > 0 && origins !== undefined ? cors : null;
}
