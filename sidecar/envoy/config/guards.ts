// Envoy's external authorization and CORS filters.
import type * as spec from '../../model/generated/types.js';
import type { Part } from './part.js';
import { metadataRule, type Layer } from './rbac-metadata.js';
import { statusNamed } from './schema.js';
import { nameOf, optional, percentOf } from './site.js';
import { formatOf, literal, textMatchOf } from './terms.js';

function patternsOf(list: Part | undefined): spec.TextMatch[] | undefined {
  return list && optional(list.parts('patterns').map(textMatchOf));
}

function valuesOf(parts: readonly Part[] = []): spec.AuthorizationValue[] | undefined {
  return optional(
    parts.map((one) => ({ name: one.text('key'), value: literal(one.text('value') ?? '') })),
  );
}

/** The headers of a check over HTTP, whose values are formats. */
function formatsOf(parts: readonly Part[]): spec.AuthorizationValue[] | undefined {
  const formatOfValue = (header: Part): string =>
    formatOf(header.text('value') ?? '', (operator) =>
      header.refuse('value', `${operator} is not supported`),
    );
  return optional(parts.map((one) => ({ name: one.text('key'), value: formatOfValue(one) })));
}

function whenOf(filter: Part, name: Layer['name']): spec.AccessRule[] | undefined {
  const matcher = filter.part('filter_enabled_metadata');
  return matcher && [metadataRule(matcher, { name, skipsFilters: true })];
}

export function networkAuthorizationOf(filter: Part): spec.ExternalAuthorization {
  const grpc = filter.need('grpc_service');
  const target = grpc.part('envoy_grpc') ?? grpc.unsupported();
  // The server name is always sent.
  filter.flag('include_tls_session');
  return {
    cluster: nameOf(target.text('cluster_name') ?? ''),
    connections: true,
    when: whenOf(filter, 'network'),
    grpc: {
      authority: target.text('authority'),
      peerCertificate: filter.flag('include_peer_certificate'),
    },
    timeout: grpc.number('timeout') ?? 200,
    setHeaders: valuesOf(grpc.parts('initial_metadata')),
    failOpen: filter.flag('failure_mode_allow'),
  };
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
    setHeaders: asked
      ? formatsOf(asked.parts('headers_to_add'))
      : valuesOf(grpc?.parts('initial_metadata')),
    when: whenOf(filter, 'http'),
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
