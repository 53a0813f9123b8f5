// The page at /clusters.
import { jsonPage, type Page } from '../../admin/port/page.js';
import type { Call } from '../../admin/port/routes.js';
import { Counters } from '../../base/counters.js';
import { Slices, type Steps } from '../../base/slices.js';
import type { Engine } from '../../runtime/engine.js';
import { Down } from '../../upstream/server.js';
import type { Message } from '../config/schema.js';
import type { Held } from '../config/translator.js';
import { addressJson, addressText } from './addresses.js';
import { choiceOf, filterOf } from './query.js';
import type { StandIn } from './stand-in.js';
import { edsNameOf, endpointsOf, partOf, statNameOf, type Endpoint } from './upstreams.js';

const UNUSED = new Counters();
const USUAL_LIMITS = {
  max_connections: 1024,
  max_pending_requests: 1024,
  max_requests: 1024,
  max_retries: 3,
};

interface Host {
  readonly address: string;
  readonly stats: Record<string, number>;
  readonly edsHealth: string;
  readonly failsChecks: boolean;
  readonly ejected: boolean;
  readonly weight: number;
  readonly priority: number;
  readonly locality: Message;
}

interface Status {
  readonly cluster: Held;
  readonly limits: Record<string, number>;
  readonly hosts: readonly Host[];
}

function hostStatsOf(counters: Counters): Host['stats'] {
  const failed = (...kinds: string[]): number =>
    kinds.reduce((sum, kind) => sum + (counters.failures?.get(kind) ?? 0), 0);
  const successes = counters.responses.slice(1, 5).reduce((sum, count) => sum + count);
  return {
    cx_active: counters.activeConnections,
    cx_connect_fail: failed('connect_failed', 'connect_timeout', 'tls_failed'),
    cx_total: counters.connections,
    rq_active: counters.activeStreams,
    rq_error: counters.responses[5] + failed(...(counters.failures?.keys() ?? [])),
    rq_success: successes,
    rq_timeout: failed('server_timeout'),
    rq_total: counters.streams,
  };
}

function hostOf({ group, member, address, server }: Endpoint): Host {
  const down = server?.down ?? 0;
  const resolved = server?.settings.dns && !(down & Down.Unresolved) ? server.address : address;
  return {
    address: resolved,
    stats: hostStatsOf(server?.counters ?? UNUSED),
    edsHealth: member.text('health_status') ?? 'HEALTHY',
    failsChecks: (down & Down.Check) !== 0,
    ejected: (down & Down.Ejected) !== 0,
    weight: member.number('load_balancing_weight') ?? 1,
    priority: group.number('priority') ?? 0,
    locality: group.raw('locality') ?? {},
  };
}

function limitsOf({ message }: Held): Status['limits'] {
  const thresholds = partOf(message).part('circuit_breakers')?.parts('thresholds');
  const given = thresholds?.find((one) => !one.has('priority'));
  return Object.fromEntries(
    Object.entries(USUAL_LIMITS).map(([key, usual]) => [key, given?.number(key) ?? usual]),
  );
}

function flagsOf({ failsChecks, ejected, edsHealth }: Host): string {
  const flags = [
    failsChecks ? '/failed_active_hc' : '',
    ejected ? '/failed_outlier_check' : '',
    ['UNHEALTHY', 'TIMEOUT'].includes(edsHealth) ? '/failed_eds_health' : '',
    edsHealth === 'DRAINING' ? '/eds_status_draining' : '',
    edsHealth === 'DEGRADED' ? '/degraded_eds_health' : '',
  ];
  return flags.join('') || 'healthy';
}

function hostLines(host: Host): string[] {
  const { region = '', zone = '', sub_zone = '' } = host.locality;
  const { stats, weight, priority } = host;
  const fields = {
    ...stats,
    health_flags: flagsOf(host),
    weight,
    region,
    zone,
    sub_zone,
    priority,
  };
  const address = addressText(host.address);
  return Object.entries(fields).map(([key, value]) => `${address}::${key}::${value}`);
}

function statusText({ cluster, limits, hosts }: Status): string {
  const edsName = edsNameOf(cluster);
  const lines = [
    `observability_name::${statNameOf(cluster)}`,
    ...Object.entries(limits).map(([key, value]) => `default_priority::${key}::${value}`),
    `added_via_api::${cluster.origin !== undefined}`,
    ...(edsName === undefined ? [] : [`eds_service_name::${edsName}`]),
    ...hosts.flatMap(hostLines),
  ];
  return lines.map((line) => `${cluster.name}::${line}\n`).join('');
}

/** As in any message's JSON, a field at its default is left out. */
function hostJson(host: Host): object {
  return {
    address: addressJson(host.address),
    stats: Object.entries(host.stats).map(([name, value]) => ({
      type: name.endsWith('_active') ? 'GAUGE' : undefined,
      value: value > 0 ? String(value) : undefined,
      name,
    })),
    health_status: {
      failed_active_health_check: host.failsChecks || undefined,
      failed_outlier_check: host.ejected || undefined,
      eds_health_status: host.edsHealth,
    },
    weight: host.weight,
    priority: host.priority || undefined,
    locality: host.locality,
  };
}

function statusJson({ cluster, limits, hosts }: Status): object {
  return {
    name: cluster.name,
    added_via_api: cluster.origin !== undefined || undefined,
    host_statuses: hosts.length > 0 ? hosts.map(hostJson) : undefined,
    circuit_breakers: { thresholds: [limits] },
    observability_name: statNameOf(cluster),
    eds_service_name: edsNameOf(cluster),
  };
}

function* describe<T>(
  standIn: StandIn,
  engine: Engine,
  clusters: readonly Held[],
  write: (status: Status) => T,
): Steps<T[]> {
  const written: T[] = [];
  for (const cluster of clusters) {
    const hosts = endpointsOf(standIn, engine, cluster).map(hostOf);
    written.push(write({ cluster, limits: limitsOf(cluster), hosts }));
    yield;
  }
  return written;
}

export async function clustersPage(standIn: StandIn, { sidecar, query }: Call): Promise<Page> {
  const { engine } = sidecar;
  const format = choiceOf(query, 'format', ['text', 'json']);
  const matches = filterOf(query, 'filter');
  await engine.workers?.gather();
  const clusters = [...standIn.resources('cluster')].filter(({ name }) => matches(name));
  const all = <T>(write: (status: Status) => T): Promise<T[]> =>
    new Slices(engine.clock).run(describe(standIn, engine, clusters, write));
  if (format === 'json') return jsonPage({ cluster_statuses: await all(statusJson) }, 1);
  return { body: (await all(statusText)).join('') };
}
