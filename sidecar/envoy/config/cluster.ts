// Envoy's clusters.
import type * as spec from '../../model/generated/types.js';
import { STAT_NAME_LABEL } from '../telemetry/stat-name.js';
import { balanceOf } from './balance.js';
import { discoveryOf, lookupOf } from './dns.js';
import { serversOf } from './endpoints.js';
import { checkOf } from './health-check.js';
import { clusterFiltersOf, clusterLabelsOf } from './istio.js';
import { originOf } from './origin.js';
import type { Part } from './part.js';
import { breakerOf, outliersOf } from './resilience.js';
import { nameOf, optional, type Site } from './site.js';
import { spellingOf } from './spelling.js';
import { timeoutOf } from './timeouts.js';
import { httpOptionsOf, Transports, type HttpOptions } from './transports.js';
import { upstreamFiltersOf } from './upstream-filters.js';

const CLOSES_ON_FAILURE = 'close_connections_on_host_health_failure';
/** Envoy's defaults, which are not ours. */
const IDLE_TIMEOUT = 3_600_000;
const MAX_STREAMS = 1024;

export function http2Of(options: Part | undefined): spec.Http2 | undefined {
  if (options === undefined) return undefined;
  const [streams, window] = [
    options.number('max_concurrent_streams'),
    options.number('initial_stream_window_size'),
  ];
  const keepalive = options.part('connection_keepalive');
  keepalive?.ignore('timeout', 'interval_jitter', 'connection_idle_interval');
  options.ignore('override_stream_error_on_invalid_http_message');
  return {
    maxStreams: streams && Math.min(streams, 10_000),
    streamWindow: window && Math.min(window, 2 ** 24),
    pingInterval: keepalive?.number('interval'),
  };
}

function poolOf(cluster: Part, { all, versions }: HttpOptions): spec.Pool {
  const common = all.part('common_http_protocol_options');
  const most =
    common?.number('max_requests_per_connection') ?? cluster.number('max_requests_per_connection');
  return {
    idleTimeout: timeoutOf(common, 'idle_timeout') ?? IDLE_TIMEOUT,
    maxAge: timeoutOf(common, 'max_connection_duration'),
    maxStreamAge: timeoutOf(common, 'max_stream_duration') || undefined,
    dropHttp1Trailers:
      !versions.part('http_protocol_options')?.flag('enable_trailers') || undefined,
    maxReuse: most ? most - 1 : undefined,
  };
}

function serverHttp2Of({ versions }: HttpOptions): spec.Http2 | undefined {
  const http2 = http2Of(versions.part('http2_protocol_options'));
  return http2 && { ...http2, maxStreams: http2.maxStreams ?? MAX_STREAMS };
}

/** The one server of a cluster whose streams each bring their own destination. */
function standInOf(cluster: Part, name: string, transports: Transports): spec.Server {
  const port = cluster.part('original_dst_lb_config')?.number('upstream_port_override') ?? 0;
  return { name: `${name}/original`, address: `0.0.0.0:${port}`, transport: transports.ownOf() };
}

function labelsOf(cluster: Part): string[] | undefined {
  const labels = clusterLabelsOf(cluster);
  const statName = cluster.text('alt_stat_name');
  return statName ? [...(labels ?? []), `${STAT_NAME_LABEL}=${statName}`] : labels;
}

export function translateCluster(cluster: Part, site: Site): void {
  const given = cluster.text('name') ?? cluster.refuse('name', 'is required');
  const name = nameOf(given);
  const type = discoveryOf(cluster);
  const eds = type === 'EDS' ? cluster.need('eds_cluster_config') : undefined;
  const assignment = eds
    ? site.find('endpoints', eds.text('service_name') ?? given, eds.need('eds_config'))
    : cluster.part('load_assignment');
  if (eds) cluster.ignore('load_assignment');
  const http = httpOptionsOf(cluster);
  const transports = new Transports(cluster, http, site);
  const { fields: balance, placing } = balanceOf(cluster, assignment, site);
  const terms = { cluster: name, placing, lookup: lookupOf(cluster, name, site), transports };
  const hasEndpoints = type !== 'ORIGINAL_DST' && transports.usual.namedHost === undefined;
  const servers = hasEndpoints
    ? serversOf(assignment, terms)
    : [standInOf(cluster, name, transports)];
  // A stream that can go to one place only goes there, whatever its health.
  if (!hasEndpoints) cluster.ignore('outlier_detection');
  const check = checkOf(cluster, transports);
  const endStreamsOnDown = cluster.flag(CLOSES_ON_FAILURE);
  // With neither a check nor ejections, no server ever fails.
  if (endStreamsOnDown && check === undefined && hasEndpoints && cluster.has('outlier_detection'))
    cluster.refuse(
      CLOSES_ON_FAILURE,
      'is supported with outlier_detection only beside a health check',
    );
  site.emit('cluster', {
    name,
    origin: originOf(cluster),
    labels: labelsOf(cluster),
    filters: optional([...(clusterFiltersOf(cluster, site) ?? []), ...upstreamFiltersOf(cluster)]),
    mayBeEmpty: true,
    ...balance,
    breaker: breakerOf(cluster),
    retry: { retries: 0 },
    timeouts: { connect: cluster.number('connect_timeout'), server: 300_000 },
    transport: transports.usual,
    http2: serverHttp2Of(http),
    pool: poolOf(cluster, http),
    headerSpelling: spellingOf(http.versions.part('http_protocol_options')),
    outliers: hasEndpoints ? outliersOf(cluster.part('outlier_detection')) : undefined,
    check: check && { ...check, endStreamsOnDown },
  });
  for (const server of servers)
    site.emit('server', check ? server : { ...server, check: undefined });
}
