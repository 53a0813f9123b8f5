// Envoy's HTTP connection manager.
import type { ClientCertHeader, Listener, Protocol } from '../../model/generated/types.js';
import { http2Of } from './cluster.js';
import { HttpFilters } from './filters.js';
import type { Part } from './part.js';
import { REMOTE_VARIABLE } from './rbac.js';
import { routesOf, upgradesOf } from './routes.js';
import type { Site } from './site.js';
import { argument, line } from './terms.js';
import { logOf, tracingOf } from './telemetry.js';

const CODECS: Record<string, Protocol | undefined> = {
  AUTO: undefined,
  HTTP1: 'http1',
  HTTP2: 'http2',
};
const CLIENT_CERTS: Record<string, ClientCertHeader> = {
  SANITIZE: 'drop',
  SANITIZE_SET: 'set',
  APPEND_FORWARD: 'append',
  ALWAYS_FORWARD_ONLY: 'keep',
};
const ESCAPED_SLASHES = {
  IMPLEMENTATION_SPECIFIC_DEFAULT: [],
  KEEP_UNCHANGED: [],
  REJECT_REQUEST: ['deny deny_status 400 if { path -i -m sub %2f %5c }'],
};
const UNDERSCORES = {
  ALLOW: [],
  REJECT_REQUEST: ['deny deny_status 400 if { req.hdr_names -m sub _ }'],
  DROP_HEADER: ['del-header _ -m sub'],
};

function addressRules(manager: Part, usesAddress: boolean): string[] {
  const [atEdge, hops = 0, skips] = [
    manager.flag('use_remote_address'),
    manager.number('xff_num_trusted_hops'),
    manager.flag('skip_xff_append'),
  ];
  const scheme = 'x-forwarded-proto %[ssl_fc,iif(https,http)]';
  const position = atEdge ? hops : hops + 1;
  const keepsId = manager.flag('preserve_external_request_id') || !atEdge || hops > 0;
  const makesId = manager.flag('generate_request_id') ?? true;
  manager.ignore('internal_address_config');
  return [
    ...(usesAddress ? [`set-var(${REMOTE_VARIABLE}) src`] : []),
    ...(usesAddress && position > 0
      ? [`set-var(${REMOTE_VARIABLE}) req.hdr_ip(x-forwarded-for,-${position})`]
      : []),
    ...(atEdge && !skips ? ['add-header x-forwarded-for %[src]'] : []),
    atEdge && hops === 0
      ? `set-header ${scheme}`
      : `add-header ${scheme} unless { req.fhdr(x-forwarded-proto) -m found }`,
    ...(makesId
      ? [
          `set-header x-request-id %[uuid]${keepsId ? ' unless { req.fhdr(x-request-id) -m found }' : ''}`,
        ]
      : []),
  ];
}

function targetRules(manager: Part): string[] {
  const anyPort = manager.flag('strip_any_host_port');
  const ownPort = manager.flag('strip_matching_host_port')
    ? ' if { req.fhdr(host),port_only,sub(txn.port) eq 0 }'
    : null;
  return [
    ...manager.choose<string[]>(
      'path_with_escaped_slashes_action',
      ESCAPED_SLASHES,
      'KEEP_UNCHANGED',
    ),
    ...(manager.flag('normalize_path')
      ? [
          line('set-path', `%[path,regsub(${argument('\\\\')},/,g)]`),
          'normalize-uri percent-decode-unreserved',
          'normalize-uri path-strip-dot',
          'normalize-uri path-strip-dotdot full',
        ]
      : []),
    ...(manager.flag('merge_slashes') ? ['normalize-uri path-merge-slashes'] : []),
    ...(anyPort || ownPort
      ? [
          'set-var(txn.port) dst_port',
          `replace-header host ^(.*):[0-9]+$ \\1${anyPort ? '' : ownPort}`,
        ]
      : []),
  ];
}

export function managerOf(
  manager: Part,
  name: string,
  site: Site,
): [listener: Listener, protocol: Protocol | undefined] {
  const rds = manager.part('rds');
  const config = rds
    ? site.find('routes', rds.text('route_config_name') ?? '', rds.need('config_source'))
    : (manager.part('route_config') ?? manager.unsupported());
  const routes = routesOf(config, true, {
    site,
    filters: new HttpFilters(manager, name),
    upgrades: upgradesOf(manager),
  });
  const common = manager.part('common_http_protocol_options');
  const kibibytes = manager.number('max_request_headers_kb') ?? 60;
  manager
    .part('http_protocol_options')
    ?.ignore('accept_http_10', 'default_host_for_http_10', 'enable_trailers', 'allow_absolute_url');
  manager.ignore(
    'set_current_client_cert_details',
    'proxy_100_continue',
    'always_set_request_id_in_response',
    'stream_error_on_invalid_http_message',
  );
  manager.only('request_timeout', 0);
  const usesAddress = routes.some(({ filters }) =>
    filters?.some(({ rules }) =>
      rules?.httpRequest?.some((rule) => rule.includes(REMOTE_VARIABLE)),
    ),
  );
  const listener: Listener = {
    mode: 'http',
    routes,
    httpRequest: [
      ...(common?.choose<string[]>('headers_with_underscores_action', UNDERSCORES, 'ALLOW') ?? []),
      ...targetRules(manager),
      ...addressRules(manager, usesAddress),
    ],
    timeouts: {
      client: manager.number('stream_idle_timeout') ?? 300_000,
      keepAlive: common?.number('idle_timeout') ?? 3_600_000,
      request: manager.number('request_headers_timeout'),
    },
    maxHeadBytes: 1024 * Math.min(kibibytes, 1024),
    maxHeaders: common?.number('max_headers_count') ?? 100,
    maxRequests: common?.number('max_requests_per_connection') || undefined,
    http2: http2Of(manager.part('http2_protocol_options')),
    clientCertHeader: manager.choose('forward_client_cert_details', CLIENT_CERTS, 'SANITIZE'),
    log: logOf(manager, true),
    tracing: tracingOf(manager.part('tracing'), site),
  };
  return [listener, manager.choose('codec_type', CODECS, 'AUTO')];
}
