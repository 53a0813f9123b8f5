// The statistics of the process and of its subscriptions, among them those that pilot-agent takes for readiness.
import { getHeapStatistics } from 'node:v8';
import type { SidecarView } from '../../../admin/sidecar-view.js';
import type { Subscription } from '../../xds/subscription.js';
import { daysUntilFirstExpiry } from '../certs.js';
import { isServing } from '../listeners.js';
import { STATES, type StandIn } from '../stand-in.js';
import { Scope, type Stat } from './stat.js';

function* updateStats(prefix: string, subscription: Subscription | undefined): Generator<Stat> {
  if (subscription === undefined) return;
  const { accepted, rejected } = subscription.updates;
  const scope = new Scope(prefix);
  yield scope.counter('update_attempt', accepted + rejected);
  yield scope.counter('update_rejected', rejected);
  yield scope.counter('update_success', accepted);
}

export function* serverStats(standIn: StandIn, sidecar: SidecarView): Generator<Stat> {
  const { workers, shared } = sidecar.engine;
  const state = standIn.stateOf(sidecar);
  const server = new Scope('server');
  const heap = getHeapStatistics();
  const resident = process.memoryUsage.rss() + (workers?.residentBytes ?? 0);
  yield server.gauge('concurrency', workers?.serving ?? 1);
  const days = daysUntilFirstExpiry(standIn);
  if (days !== undefined) yield server.gauge('days_until_first_cert_expiring', days);
  yield server.gauge('live', Number(state === 'LIVE'));
  yield server.gauge('memory_allocated', heap.used_heap_size + heap.external_memory);
  yield server.gauge('memory_heap_size', heap.total_heap_size + heap.external_memory);
  yield server.gauge('memory_physical_size', resident);
  yield server.gauge('state', STATES.indexOf(state));
  yield server.gauge('total_connections', shared.connections);
  yield server.gauge('uptime', Math.floor(process.uptime()));

  const clusterManager = new Scope('cluster_manager');
  yield clusterManager.gauge('active_clusters', [...standIn.resources('cluster')].length);
  yield* updateStats('cluster_manager.cds', standIn.subscription('cluster'));

  const listenerManager = new Scope('listener_manager');
  const started = state === 'LIVE' || state === 'DRAINING';
  const all = [...standIn.resources('listener')];
  const active = all.filter((listener) => isServing(sidecar.engine, listener)).length;
  yield listenerManager.gauge('total_listeners_active', active);
  yield listenerManager.gauge('total_listeners_warming', all.length - active);
  yield listenerManager.gauge('workers_started', Number(started));
  yield* updateStats('listener_manager.lds', standIn.subscription('listener'));
}
