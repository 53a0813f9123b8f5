// The metrics of listeners, routes, clusters and servers.
import type { Counters } from '../../base/counters.js';
import { forgetOldRoutes } from '../../stream/accounting.js';
import type { Listener } from '../../stream/listener.js';
import type { Cluster } from '../../upstream/cluster.js';
import type { Server } from '../../upstream/server.js';
import { Pace, type Roster } from './roster.js';
import type { Labels, Scrape, Section, Subject } from './scrape.js';

const STATUS_CLASSES = ['other', '1xx', '2xx', '3xx', '4xx', '5xx'];

function addOutcomes(section: Section<Counters>): void {
  section.add('streams_total', 'Requests and TCP sessions.', (c) => c.streams);
  section.addBy('class', 'responses_total', 'Responses, by class of status.', (c) =>
    c.responses.map((count, index) => [STATUS_CLASSES[index], count]),
  );
  section.addBy('kind', 'failures_total', 'Failures, by kind.', (c) => c.failures ?? []);
}

function addLoad(section: Section<Counters>): void {
  section.add('connections_total', 'Connections opened.', (c) => c.connections);
  section.add('active_connections', 'Connections open now.', (c) => c.activeConnections);
  section.add('active_streams', 'Requests and TCP sessions in flight.', (c) => c.activeStreams);
}

function addVolume(section: Section<Counters>): void {
  section.add('received_bytes_total', 'Bytes from clients.', (c) => c.bytesReceived);
  section.add('sent_bytes_total', 'Bytes to clients.', (c) => c.bytesSent);
  section.addDurations('stream_duration_seconds', 'From first byte to last.', (c) => ({
    counts: [...c.durations],
    sum: c.durationSum,
    exemplars: c.exemplars,
  }));
}

function addAttempts(section: Section<Counters>): void {
  section.add('retries_total', 'Failed attempts that another followed.', (c) => c.retries);
  section.add('connection_reuses_total', 'Attempts on a pooled connection.', (c) => c.reuses);
}

function addGrpc(section: Section<Counters>): void {
  section.addBy('status', 'grpc_calls_total', 'gRPC calls that have ended, by grpc-status.', (c) =>
    (c.grpcStatuses ?? []).flatMap((count, status) =>
      count === 0 ? [] : [[String(status), count] as const],
    ),
  );
}

/** Those that have been used, as their counters. */
function counted(subjects: readonly Subject<{ counters: Counters | null }>[]): Subject<Counters>[] {
  return subjects.flatMap(({ labels, item }) =>
    item.counters === null ? [] : [{ labels, item: item.counters }],
  );
}

export async function addListeners(
  scrape: Scrape,
  roster: Roster,
  listeners: readonly Listener[],
): Promise<void> {
  const chosen = await roster.choose('listener', listeners);
  const section = scrape.about(
    'listener_',
    counted(chosen.map((item) => ({ labels: { listener: item.name }, item }))),
  );
  for (const add of [addOutcomes, addLoad, addVolume]) add(section);
}

export async function addRoutes(
  scrape: Scrape,
  roster: Roster,
  listeners: readonly Listener[],
): Promise<void> {
  const labels = new Map<Counters, Labels>();
  const pace = new Pace();
  for (const listener of listeners) {
    forgetOldRoutes(listener);
    for (const [route, counters] of listener.routeCounters)
      labels.set(counters, { listener: listener.name, route });
    if (pace.due(1 + listener.settings.router.routes.length)) await pace.rest();
  }
  const chosen = await roster.choose('route', labels.keys());
  const section = scrape.about(
    'route_',
    chosen.map((item) => ({ labels: labels.get(item) as Labels, item })),
  );
  for (const add of [addOutcomes, addVolume, addGrpc]) add(section);
}

function addClusters(
  scrape: Scrape,
  clusters: readonly Cluster[],
  idle: ReadonlyMap<Cluster, number>,
): void {
  const subjects = clusters.map((item) => ({ labels: { cluster: item.name }, item }));
  const traffic = scrape.about('cluster_', counted(subjects));
  for (const add of [addOutcomes, addLoad, addVolume, addAttempts, addGrpc]) add(traffic);

  const state = scrape.about('cluster_', subjects);
  state.add('servers', 'Servers, in any state.', ({ servers }) => servers.size);
  state.add('usable_servers', 'Servers that the balancer may choose.', (c) => c.usableServers);
  state.add(
    'queued_streams',
    'Streams that wait for a server.',
    (c) => c.counters?.ofWorkers?.queued ?? c.queued,
  );
  state.add(
    'ejected_servers',
    'Outliers that are out now.',
    (c) => c.counters?.ofWorkers?.ejected ?? c.outliers?.ejected.size ?? 0,
  );
  state.add(
    'ejections_total',
    'Ejections of outliers.',
    (c) => c.counters?.ofWorkers?.ejections ?? c.outliers?.total ?? 0,
  );
  state.add('idle_connections', 'HTTP/1 connections that wait in pools.', (c) => idle.get(c) ?? 0);
}

function addServers(scrape: Scrape, servers: readonly Server[]): void {
  const subjects = servers.map((item) => ({
    labels: { cluster: item.cluster.name, server: item.name },
    item,
  }));
  const traffic = scrape.about('server_', counted(subjects));
  for (const add of [addOutcomes, addLoad, addAttempts]) add(traffic);

  const state = scrape.about('server_', subjects);
  state.add('up', 'Whether it is neither down nor in maintenance.', ({ up }) => Number(up));
  state.add('weight', 'Its weight in the balancer; 0 unless it is usable.', (s) =>
    s.usable ? s.weight : 0,
  );
  state.add(
    'queued_streams',
    'Streams that wait for this very server.',
    (s) => s.counters?.ofWorkers?.queued ?? s.queue?.size ?? 0,
  );
  state.add('idle_connections', 'HTTP/1 connections that wait in its pool.', (s) =>
    s.counters === null ? null : s.idleConnections,
  );
  state.add(
    'check_failures_total',
    'Checks that failed while it was up.',
    ({ health }) => health?.check?.failures,
  );
  state.add('downs_total', 'Changes from up to down or maintenance.', (s) => s.health?.downs);
}

function* serversOf(clusters: readonly Cluster[]): Generator<Server> {
  for (const cluster of clusters) yield* cluster.servers.values();
}

export async function addUpstreams(
  scrape: Scrape,
  roster: Roster,
  clusters: readonly Cluster[],
): Promise<void> {
  // Summed over every server, so that a cluster's figure does not depend on the limit.
  const idle = new Map<Cluster, number>();
  const servers = await roster.choose('server', serversOf(clusters), (server) => {
    const { cluster, idleConnections, counters, health, up } = server;
    if (idleConnections > 0) idle.set(cluster, (idle.get(cluster) ?? 0) + idleConnections);
    return counters !== null || health !== null || !up;
  });
  const used = await roster.choose('cluster', clusters, ({ counters }) => counters !== null);
  addClusters(scrape, used, idle);
  addServers(scrape, servers);
}
