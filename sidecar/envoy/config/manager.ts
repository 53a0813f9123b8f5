// Envoy's HTTP connection manager.
import type { Listener, Protocol } from '../../model/generated/types.js';
import { http2Of } from './cluster.js';
import { HttpFilters } from './filters.js';
import type { Part } from './part.js';
import { routesOf, upgradesOf } from './routes.js';
import { isQuiet, routerOf } from './router.js';
import { normalizationOf, screeningOf } from './screening.js';
import type { Site } from './site.js';
import { spellingOf } from './spelling.js';
import { withTelemetry } from './telemetry.js';
import { listenerTimeoutsOf, usualTimeoutsOf } from './timeouts.js';

const CODECS: Record<string, Protocol | undefined> = {
  AUTO: undefined,
  HTTP1: 'http1',
  HTTP2: 'http2',
};

export function managerOf(
  manager: Part,
  name: string,
  site: Site,
  bufferLimit: number | undefined,
): [listener: Listener, protocol: Protocol | undefined] {
  const rds = manager.part('rds');
  const config = rds
    ? site.find('routes', rds.text('route_config_name') ?? '', rds.need('config_source'))
    : (manager.part('route_config') ?? manager.unsupported());
  const common = manager.part('common_http_protocol_options');
  const http1 = manager.part('http_protocol_options');
  const filters = new HttpFilters(manager, name, site);
  const { routes, routeFilters } = routesOf(config, true, {
    site,
    filters,
    upgrades: upgradesOf(manager),
    upgradesHttp2: manager.part('http2_protocol_options')?.flag('allow_connect') === true,
    timeouts: usualTimeoutsOf(manager),
    router: routerOf(manager),
    normalization: normalizationOf(manager),
    bufferLimit,
    quiet: isQuiet(manager),
  });
  const kibibytes = manager.number('max_request_headers_kb') ?? 60;
  manager.ignore('stream_error_on_invalid_http_message');
  const screening = screeningOf(manager, config);
  const listener: Listener = {
    mode: 'http',
    routes,
    routeFilters,
    literalHeaderRules: true,
    ...screening,
    filters: withTelemetry(screening.filters ?? [], manager, site),
    timeouts: listenerTimeoutsOf(manager),
    dropHttp1Trailers: !http1?.flag('enable_trailers') || undefined,
    headerSpelling: spellingOf(http1),
    hostFromTarget: true,
    maxHeadBytes: 1024 * Math.min(kibibytes, 1024),
    maxHeaders: common?.number('max_headers_count') ?? 100,
    maxRequests: common?.number('max_requests_per_connection') || undefined,
    http2: http2Of(manager.part('http2_protocol_options')),
  };
  return [listener, manager.choose('codec_type', CODECS, 'AUTO')];
}
