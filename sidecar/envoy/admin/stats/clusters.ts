// The statistics of clusters.
import type { SidecarView } from '../../../admin/sidecar-view.js';
import type { Counters } from '../../../base/counters.js';
import type { Cluster } from '../../../upstream/cluster.js';
import type { Held } from '../../config/translator.js';
import type { StandIn } from '../stand-in.js';
import { clusterOf, partOf, statNameOf } from '../upstreams.js';
import type { Naming } from './naming.js';
import { Scope, type Stat } from './stat.js';

const STATUS_CLASSES = [2, 3, 4, 5];

function failures(counters: Counters | null, ...kinds: string[]): number {
  return kinds.reduce((sum, kind) => sum + (counters?.failures?.get(kind) ?? 0), 0);
}

/** Of every attempt. The cluster's own counters have only each stream's last. */
function serverFailures({ servers }: Cluster, ...kinds: string[]): number {
  let sum = 0;
  for (const { counters } of servers.values()) sum += failures(counters, ...kinds);
  return sum;
}

function* classStats(scope: Scope, naming: Naming, counters: Counters): Generator<Stat> {
  const own = naming.hasOwnTag('response_code_class');
  const family = own ? 'cluster.upstream_rq' : 'cluster.upstream_rq_xx';
  for (const digit of STATUS_CLASSES) {
    const count = counters.responses[digit];
    if (count === 0) continue;
    const stat = scope.counter(`upstream_rq_${digit}xx`, count);
    const tag = { [naming.tag('response_code_class')]: own ? `${digit}xx` : String(digit) };
    yield { ...stat, family, tags: { ...stat.tags, ...tag } };
  }
}

function* trafficStats(scope: Scope, cluster: Cluster, counters: Counters): Generator<Stat> {
  const queued = counters.ofWorkers?.queued ?? cluster.queued;
  const overflows = failures(counters, 'queue_full');
  const unsent = overflows + failures(counters, 'no_server');
  const unconnected = serverFailures(cluster, 'connect_failed', 'connect_timeout', 'tls_failed');
  const answered = counters.responses.reduce((sum, count) => sum + count);
  yield scope.gauge('upstream_cx_active', counters.activeConnections);
  yield scope.counter('upstream_cx_connect_fail', unconnected);
  yield scope.counter('upstream_cx_connect_timeout', serverFailures(cluster, 'connect_timeout'));
  yield scope.counter('upstream_cx_none_healthy', failures(counters, 'no_server'));
  yield scope.counter('upstream_cx_rx_bytes_total', counters.bytesSent);
  yield scope.counter('upstream_cx_total', counters.connections + unconnected);
  yield scope.counter('upstream_cx_tx_bytes_total', counters.bytesReceived);
  yield scope.gauge('upstream_rq_active', counters.activeStreams - queued);
  yield scope.counter('upstream_rq_completed', answered);
  yield scope.gauge('upstream_rq_pending_active', queued);
  yield scope.counter('upstream_rq_pending_overflow', overflows);
  yield scope.counter('upstream_rq_retry', counters.retries);
  yield scope.counter(
    'upstream_rq_timeout',
    failures(counters, 'deadline_exceeded', 'server_timeout'),
  );
  yield scope.counter('upstream_rq_total', counters.streams + counters.retries - unsent);
}

function* outlierStats(scope: Scope, { counters, outliers }: Cluster): Generator<Stat> {
  if (!outliers) return;
  const { ejected = outliers.ejected.size, ejections = outliers.total } = counters?.ofWorkers ?? {};
  yield scope.gauge('outlier_detection.ejections_active', ejected);
  yield scope.counter('outlier_detection.ejections_enforced_total', ejections);
}

function controlClusterOf({ bootstrap }: StandIn): string | undefined {
  const ads = partOf(bootstrap.message).part('dynamic_resources')?.part('ads_config');
  return ads?.parts('grpc_services').at(0)?.part('envoy_grpc')?.text('cluster_name');
}

export function* clusterStats(
  standIn: StandIn,
  { engine, control }: SidecarView,
  naming: Naming,
  held: Held,
): Generator<Stat> {
  const cluster = clusterOf(engine, held);
  if (cluster === undefined) return;
  const name = statNameOf(held).replaceAll(':', '_');
  // Istio ends the name with a semicolon, so that its tag can tell where one with dots ends.
  const tagged = naming.hasOwnTag('cluster_name') ? name.replace(/;$/, '') : name;
  const scope = new Scope('cluster', name, { [naming.tag('cluster_name')]: tagged });
  yield scope.gauge('membership_healthy', cluster.usableServers);
  yield scope.gauge('membership_total', cluster.servers.size);
  yield* outlierStats(scope, cluster);
  if (held.name === controlClusterOf(standIn) && control?.client) {
    // The xDS client has a connection of its own, which Istio's dashboards look for here.
    yield scope.gauge('upstream_cx_active', Number(control.client.connected));
    yield scope.counter('upstream_cx_total', control.client.connects);
  } else if (cluster.counters !== null) {
    yield* trafficStats(scope, cluster, cluster.counters);
    yield* classStats(scope, naming, cluster.counters);
  }
}
