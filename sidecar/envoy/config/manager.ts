// Envoy's HTTP connection manager.
import type { Listener, Protocol } from '../../model/generated/types.js';
import { http2Of } from './cluster.js';
import { HttpFilters } from './filters.js';
import type { Part } from './part.js';
import { routesOf, upgradesOf } from './routes.js';
import { screeningOf } from './screening.js';
import { optional, type Site } from './site.js';
import { REMOTE_VARIABLE } from './terms.js';
import { logOf, tracingOf } from './telemetry.js';

const CODECS: Record<string, Protocol | undefined> = {
  AUTO: undefined,
  HTTP1: 'http1',
  HTTP2: 'http2',
};
const UNDERSCORES = {
  ALLOW: [],
  REJECT_REQUEST: ['deny deny_status 400 if { req.hdr_names -m sub _ }'],
  DROP_HEADER: ['del-header _ -m sub'],
};
const STRIP_FINAL_DOT = 'replace-header host ^(.*)[.](:[^:]*|)$ \\1\\2';

function portRules(manager: Part): string[] {
  const anyPort = manager.flag('strip_any_host_port');
  const ownPort = manager.flag('strip_matching_host_port')
    ? ' if { req.fhdr(host),port_only,sub(txn.port) eq 0 }'
    : null;
  if (!anyPort && ownPort === null) return [];
  return [
    'set-var(txn.port) dst_port',
    `replace-header host ^(.*):[0-9]+$ \\1${anyPort ? '' : ownPort}`,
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
    upgradesHttp2: manager.part('http2_protocol_options')?.flag('allow_connect') === true,
  });
  const common = manager.part('common_http_protocol_options');
  const kibibytes = manager.number('max_request_headers_kb') ?? 60;
  manager.ignore(
    'proxy_100_continue',
    'always_set_request_id_in_response',
    'stream_error_on_invalid_http_message',
  );
  manager.only('request_timeout', 0);
  const usesAddress = routes.some(({ filters }) =>
    filters?.some(({ rules }) =>
      Object.values(rules ?? {}).some((lines) => String(lines).includes(REMOTE_VARIABLE)),
    ),
  );
  const listener: Listener = {
    mode: 'http',
    routes,
    httpRequest: optional([
      ...(common?.choose<string[]>('headers_with_underscores_action', UNDERSCORES, 'ALLOW') ?? []),
      ...portRules(manager),
      ...(manager.flag('strip_trailing_host_dot') ? [STRIP_FINAL_DOT] : []),
    ]),
    literalHeaderRules: true,
    ...screeningOf(manager, config, usesAddress),
    timeouts: {
      client: manager.number('stream_idle_timeout') ?? 300_000,
      keepAlive: common?.number('idle_timeout') ?? 3_600_000,
      request: manager.number('request_headers_timeout'),
    },
    maxHeadBytes: 1024 * Math.min(kibibytes, 1024),
    maxHeaders: common?.number('max_headers_count') ?? 100,
    maxRequests: common?.number('max_requests_per_connection') || undefined,
    http2: http2Of(manager.part('http2_protocol_options')),
    log: logOf(manager, true),
    tracing: tracingOf(manager.part('tracing'), site),
  };
  return [listener, manager.choose('codec_type', CODECS, 'AUTO')];
}
