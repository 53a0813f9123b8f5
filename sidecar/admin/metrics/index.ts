// Reads the engine's plain counters into Prometheus' text format, at each scrape.
import { Counter, Gauge, Registry, type Metric } from 'prom-client';
import { DURATION_BOUNDS, type Counters } from '../../base/counters.js';
import type { Cluster } from '../../upstream/cluster.js';
import type { Server } from '../../upstream/server.js';
import { addPeerMetrics } from './peers.js';
import type { SidecarView } from '../sidecar-view.js';
import { addTables } from './tables.js';

type Labels = Record<string, string>;
export type Sample = readonly [labels: Labels, value: number];
type Subjects = readonly (readonly [Labels, Counters])[];

const STATUS_CLASSES = ['other', '1xx', '2xx', '3xx', '4xx', '5xx'];

/** Made anew for each scrape, so that a series ends with its resource. */
export class Scrape {
  readonly registry = new Registry();

  /** A name that ends in _total is a counter's, and any other a gauge's. */
  add(name: string, help: string, samples: readonly Sample[] | number | null | undefined): void {
    const list: readonly Sample[] = typeof samples === 'number' ? [[{}, samples]] : (samples ?? []);
    if (list.length === 0) return;
    const options = {
      name: `pillion_${name}`,
      help,
      labelNames: Object.keys(list[0][0]),
      registers: [this.registry],
    };
    const metric = name.endsWith('_total') ? new Counter(options) : new Gauge(options);
    for (const [labels, value] of list) metric.inc(labels, value);
  }

  /** prom-client's Histogram takes only single observations, and these are in buckets already. */
  addDurations(shortName: string, help: string, subjects: Subjects): void {
    const name = `pillion_${shortName}`;
    const values = subjects.flatMap(([labels, { durations, durationSum }]) => {
      let count = 0;
      const buckets = durations.map((inBucket, index) => ({
        metricName: `${name}_bucket`,
        labels: {
          ...labels,
          le: index < DURATION_BOUNDS.length ? DURATION_BOUNDS[index] / 1000 : '+Inf',
        },
        value: (count += inBucket),
      }));
      const sum = { metricName: `${name}_sum`, labels, value: durationSum / 1000 };
      return [...buckets, sum, { metricName: `${name}_count`, labels, value: count }];
    });
    const histogram = { name, get: () => ({ name, help, type: 'histogram', values }) };
    if (values.length > 0) this.registry.registerMetric(histogram as unknown as Metric);
  }

  addTraffic(scope: 'listener' | 'cluster' | 'server', subjects: Subjects): void {
    const add = (name: string, help: string, read: (counters: Counters) => number): void => {
      this.add(
        `${scope}_${name}`,
        help,
        subjects.map(([labels, counters]) => [labels, read(counters)]),
      );
    };
    const addBy = (
      label: string,
      name: string,
      help: string,
      read: (counters: Counters) => [string, number][],
    ): void => {
      const samples = subjects.flatMap(([labels, counters]) =>
        read(counters).map(([key, value]): Sample => [{ ...labels, [label]: key }, value]),
      );
      this.add(`${scope}_${name}`, help, samples);
    };
    add('connections_total', 'Connections opened.', (c) => c.connections);
    add('active_connections', 'Connections open now.', (c) => c.activeConnections);
    add('streams_total', 'Requests and TCP sessions begun.', (c) => c.streams);
    add('active_streams', 'Requests and TCP sessions in flight.', (c) => c.activeStreams);
    addBy('class', 'responses_total', 'Responses, by class of status.', (c) =>
      c.responses.map((count, index) => [STATUS_CLASSES[index], count]),
    );
    addBy('kind', 'failures_total', 'Failures, by kind.', (c) => [...(c.failures ?? [])]);
    if (scope !== 'listener')
      add('retries_total', 'Failed attempts that another followed.', (c) => c.retries);
    if (scope === 'server') return;
    add('received_bytes_total', 'Bytes from clients.', (c) => c.bytesReceived);
    add('sent_bytes_total', 'Bytes to clients.', (c) => c.bytesSent);
    this.addDurations(`${scope}_stream_duration_seconds`, 'From first byte to last.', subjects);
  }
}

function addBalancing(scrape: Scrape, clusters: readonly Cluster[]): void {
  const add = (name: string, help: string, read: (cluster: Cluster) => number): void =>
    scrape.add(
      `cluster_${name}`,
      help,
      clusters.map((cluster) => [{ cluster: cluster.name }, read(cluster)]),
    );
  add('servers', 'Servers, in any state.', ({ servers }) => servers.size);
  add('usable_servers', 'Servers that the balancer may choose.', (one) => one.usableServers);
  add('queued_streams', 'Streams that wait for a server.', ({ queue }) => queue?.length ?? 0);
  add('ejected_servers', 'Outliers that are out now.', (one) => one.outliers?.ejected.size ?? 0);
  add('ejections_total', 'Ejections of outliers.', ({ outliers }) => outliers?.total ?? 0);
}

function addHealth(scrape: Scrape, servers: readonly Server[]): void {
  const add = (name: string, help: string, read: (server: Server) => number | undefined): void =>
    scrape.add(
      `server_${name}`,
      help,
      servers.flatMap((server): Sample[] => {
        const value = read(server);
        const labels = { cluster: server.cluster.name, server: server.name };
        return value === undefined ? [] : [[labels, value]];
      }),
    );
  add('up', 'Whether it is neither down nor in maintenance.', ({ up }) => Number(up));
  add('weight', 'Its weight in the balancer; 0 unless it is usable.', ({ usable, weight }) =>
    usable ? weight : 0,
  );
  add('queued_streams', 'Streams that wait for this very server.', ({ queue }) => queue?.size ?? 0);
  add(
    'check_failures_total',
    'Checks that failed while it was up.',
    ({ health }) => health?.check?.failures,
  );
  add('downs_total', 'Changes from up to down or maintenance.', ({ health }) => health?.downs);
}

export async function renderMetrics(
  sidecar: SidecarView,
  _accept?: string,
): Promise<{ type: string; body: string }> {
  const { engine, files, control, telemetry, logOutputs } = sidecar;
  const scrape = new Scrape();
  const listeners = [...engine.listeners.serving.values()].map(({ listener }) => listener);
  const clusters = [...engine.clusters.running.values()].filter(
    ({ counters }) => counters !== null,
  );
  const known = [...engine.clusters.running.values()]
    .flatMap((cluster) => [...cluster.servers.values()])
    .filter(({ counters, health, up }) => counters !== null || health !== null || !up);
  const servers = known.filter(({ counters }) => counters !== null);
  scrape.addTraffic(
    'listener',
    listeners.map(({ name, counters }) => [{ listener: name }, counters]),
  );
  scrape.addTraffic(
    'cluster',
    clusters.map(({ name, liveCounters }) => [{ cluster: name }, liveCounters]),
  );
  scrape.addTraffic(
    'server',
    servers.map(({ cluster, name, liveCounters }) => [
      { cluster: cluster.name, server: name },
      liveCounters,
    ]),
  );
  addBalancing(scrape, clusters);
  addHealth(scrape, known);
  addPeerMetrics(scrape, [...engine.peerGroups.running.values()]);
  addTables(scrape, engine.shared.tables);

  scrape.add(
    'cluster_grpc_calls_total',
    'gRPC calls that have ended, by grpc-status.',
    clusters.flatMap(({ name, liveCounters }) =>
      (liveCounters.grpcStatuses ?? []).flatMap((count, status): Sample[] =>
        count === 0 ? [] : [[{ cluster: name, status: String(status) }, count]],
      ),
    ),
  );
  scrape.add(
    'certificate_expiry_seconds',
    'Time until the first certificate of a secret expires; negative once it has.',
    [...engine.shared.secrets.values()]
      .map(({ name, expiresAt }): Sample => [{ secret: name }, (expiresAt - Date.now()) / 1000])
      .filter(([, seconds]) => Number.isFinite(seconds)),
  );

  scrape.add('ready', 'Whether /ready succeeds.', Number(sidecar.whyNotReady() === null));
  scrape.add(
    'warming_listeners',
    'Listeners that wait for a cluster.',
    engine.listeners.warming.size,
  );
  scrape.add('file_problems', 'Problems at the last reading of the files.', files?.problems.length);
  if (control !== null) {
    const { connected, connects, accepted, rejected } = control.client;
    scrape.add('xds_connected', 'Whether the control plane is connected.', Number(connected));
    scrape.add('xds_connects_total', 'Connections to the control plane.', connects);
    scrape.add('xds_responses_total', 'Responses of the control plane, by our answer.', [
      [{ answer: 'ack' }, accepted],
      [{ answer: 'nack' }, rejected],
    ]);
    scrape.add(
      'xds_rejected_resources',
      'Resources whose newest version is refused.',
      control.rejections.length,
    );
    scrape.add(
      'snapshot_age_seconds',
      'Time since the snapshot was written.',
      control.snapshotAgeSeconds,
    );
  }
  scrape.add('spans_exported_total', 'Spans that the collector took.', telemetry?.exported);
  scrape.add(
    'spans_dropped_total',
    'Spans lost to a full queue or a failed export.',
    telemetry?.dropped,
  );
  scrape.add(
    'log_lines_dropped_total',
    'Log lines that could not be written.',
    logOutputs.reduce((sum, { dropped }) => sum + dropped, 0),
  );

  const { user, system } = process.cpuUsage();
  scrape.add('process_cpu_seconds_total', 'User and system CPU time.', (user + system) / 1e6);
  scrape.add('process_resident_memory_bytes', 'Resident memory.', process.memoryUsage.rss());
  scrape.add(
    'process_start_time_seconds',
    'When the process started.',
    performance.timeOrigin / 1000,
  );
  return { type: Registry.PROMETHEUS_CONTENT_TYPE, body: await scrape.registry.metrics() };
}
