// Envoy's external authorization filters, of HTTP and of the network.
import type * as spec from '../../model/generated/types.js';
import type { Use } from './filters.js';
import { grpcTargetOf } from './grpc-service.js';
import { valueOf } from './header-edits.js';
import type { Part } from './part.js';
import { metadataRule, type Layer } from './rbac-metadata.js';
import { statusNamed } from './schema.js';
import { nameOf, optional, percentOf, type Site } from './site.js';
import { literal, textMatchOf } from './terms.js';

const USUAL_TIMEOUT = 200;
/** Stands for a timeout of 0, which is none. */
const LONGEST_WAIT = 3_600_000;
const ALWAYS_OVER_HTTP = [':authority', ':method', ':path', 'authorization'].map((exact) => ({
  exact,
}));

function patternsOf(list: Part | undefined): spec.TextMatch[] | undefined {
  return list && optional(list.parts('patterns').map(textMatchOf));
}

/** The headers of the check itself. */
function headersOf(parts: readonly Part[] = []): spec.AuthorizationValue[] {
  return parts.map((header) => {
    const { value, envoyFormat } = valueOf(header);
    return { name: header.text('key'), value: value && literal(value), envoyFormat };
  });
}

function timeoutOf(owner: Part): number {
  return (owner.number('timeout') ?? USUAL_TIMEOUT) || LONGEST_WAIT;
}

function whenOf(filter: Part, name: Layer['name']): spec.AccessRule[] | undefined {
  const matcher = filter.part('filter_enabled_metadata');
  return matcher && [metadataRule(matcher, { name, skipsFilters: true })];
}

function grpcServiceOf(
  service: Part,
  more: spec.GrpcAuthorization,
  site: Site,
): spec.ExternalAuthorization {
  const { cluster, authority, credentials } = grpcTargetOf(service, site);
  const tokens = credentials.map(({ name, value = '' }) => ({ name, value: literal(value) }));
  return {
    cluster,
    grpc: { authority, ...more },
    timeout: timeoutOf(service),
    setHeaders: optional([...headersOf(service.parts('initial_metadata')), ...tokens]),
  };
}

function httpServiceOf(service: Part): spec.ExternalAuthorization {
  const target = service.need('server_uri');
  const asked = service.part('authorization_request');
  const answered = service.part('authorization_response');
  target.text('uri');
  if (service.has('path_prefix') && service.has('path_override'))
    service.refuse('path_override', 'cannot be given with path_prefix');
  return {
    cluster: nameOf(target.text('cluster') ?? ''),
    http: {
      pathPrefix: service.text('path_prefix'),
      path: service.text('path_override'),
      upstreamHeaders: patternsOf(answered?.part('allowed_upstream_headers')),
      appendUpstreamHeaders: patternsOf(answered?.part('allowed_upstream_headers_to_append')),
      responseHeaders: patternsOf(answered?.part('allowed_client_headers_on_success')),
      denialHeaders: patternsOf(answered?.part('allowed_client_headers')),
      metadataHeaders: patternsOf(answered?.part('dynamic_metadata_from_headers')),
    },
    timeout: timeoutOf(target),
    sendHeaders: patternsOf(asked?.part('allowed_headers')),
    setHeaders: [
      ...headersOf(asked?.parts('headers_to_add')),
      { name: 'x-envoy-internal', value: 'true' },
      { name: 'x-envoy-expected-rq-timeout-ms', value: `${Math.ceil(timeoutOf(target))}` },
    ],
  };
}

function serviceOf(
  owner: Part | undefined,
  grpc: spec.GrpcAuthorization,
  site: Site,
): spec.ExternalAuthorization | undefined {
  if (owner?.has('http_service')) return httpServiceOf(owner.need('http_service'));
  return owner?.has('grpc_service')
    ? grpcServiceOf(owner.need('grpc_service'), grpc, site)
    : undefined;
}

function connectionFactsOf(filter: Part): spec.GrpcAuthorization {
  return {
    peerCertificate: filter.flag('include_peer_certificate'),
    tlsSession: filter.flag('include_tls_session') === true,
  };
}

export function networkAuthorizationOf(filter: Part, site: Site): spec.ExternalAuthorization {
  return {
    ...grpcServiceOf(filter.need('grpc_service'), connectionFactsOf(filter), site),
    connections: true,
    when: whenOf(filter, 'network'),
    failOpen: filter.flag('failure_mode_allow'),
  };
}

/** `settings` are those of routes and hosts, the nearest first. */
function contextOf(settings: readonly (Part | undefined)[]): spec.AuthorizationValue[] | undefined {
  const extensions = settings
    .toReversed()
    .flatMap((one) => Object.entries(one?.raw<Record<string, string>>('context_extensions') ?? {}));
  return optional([...new Map(extensions)].map(([name, text]) => ({ name, value: literal(text) })));
}

function routeMetadataOf({ config, scopes }: Use): string | undefined {
  const wanted = config.texts('route_metadata_context_namespaces');
  if (wanted.length === 0) return undefined;
  const route = scopes.find((scope) => scope.has('match'));
  const all = route?.raw<{ filter_metadata?: object }>('metadata')?.filter_metadata ?? {};
  const sent = Object.entries(all).filter(([namespace]) => wanted.includes(namespace));
  return JSON.stringify(Object.fromEntries(sent));
}

function bodyOf(buffer: Part | undefined): [spec.AuthorizationBody | undefined, boolean?] {
  if (buffer === undefined) return [undefined];
  const maxBytes = buffer.number('max_request_bytes');
  const allowPartial = buffer.flag('allow_partial_message');
  return [{ maxBytes, allowPartial }, buffer.flag('pack_as_bytes')];
}

/** The filter's own settings decide which headers are shown, even to a service that a route puts in its place. */
function shownOf(
  config: Part,
  usual: spec.ExternalAuthorization,
  service: spec.ExternalAuthorization,
): spec.TextMatch[] | undefined {
  const listed = patternsOf(config.part('allowed_headers'));
  if (listed && usual.sendHeaders)
    config.refuse('allowed_headers', 'cannot be given in authorization_request too');
  const given = listed ?? usual.sendHeaders;
  if (usual.grpc && service.http && given === undefined) return [{ regex: '.*' }];
  return usual.http && service.grpc ? [...ALWAYS_OVER_HTTP, ...(given ?? [])] : given;
}

export function authorizationOf(use: Use): spec.Filter {
  const { config, layers } = use;
  const settings = layers.map((layer) => layer.part('check_settings'));
  // Each scope is read, though only the nearest counts.
  const [disabled] = layers.map((layer) => layer.flag('disabled'));
  const [unbuffered] = settings.map((one) => one?.flag('disable_request_body_buffering'));
  const bodies = [...settings, config].map((one) => bodyOf(one?.part('with_request_body')));
  const [usualBody, rawBody] = bodies[settings.length];
  // Envoy reads `pack_as_bytes` only in the filter's own settings.
  const body = bodies[0][0] ?? usualBody;
  const grpc: spec.GrpcAuthorization = {
    ...connectionFactsOf(config),
    context: contextOf(settings),
    rawBody,
    metadataNamespaces: optional(config.texts('metadata_context_namespaces')),
    routeMetadata: routeMetadataOf(use),
  };
  const usual = serviceOf(config, grpc, use.site) ?? config.unsupported();
  const [service = usual] = settings.map((one) => serviceOf(one, grpc, use.site));
  const status = config.part('status_on_error')?.text('code');
  const marks = config.flag('failure_mode_allow_header_add');
  config.ignore('charge_cluster_response_stats', 'emit_filter_state_stats', 'emit_client_span');
  const externalAuthorization: spec.ExternalAuthorization = {
    ...service,
    asEnvoy: true,
    sendHeaders: shownOf(config, usual, service),
    withholdHeaders: patternsOf(config.part('disallowed_headers')),
    rawHeaders: config.flag('encode_raw_headers'),
    when: whenOf(config, 'http'),
    percent: percentOf(config.part('filter_enabled'), 100),
    refuseUnasked: config.part('deny_at_disable')?.flag('default_value'),
    dryRun: config.flag('shadow_mode'),
    body: unbuffered ? undefined : body,
    failOpen: config.flag('failure_mode_allow'),
    failOpenHeader: marks ? 'x-envoy-auth-failure-mode-allowed' : undefined,
    errorStatus: status === undefined ? undefined : statusNamed(status),
    reroute: config.flag('clear_route_cache'),
    maxDenialBytes: config.number('max_denied_response_body_bytes'),
    refuseInvalid: config.flag('validate_mutations'),
    ignoreMetadata: config.flag('enable_dynamic_metadata_ingestion') === false || undefined,
  };
  return disabled ? {} : { externalAuthorization };
}
