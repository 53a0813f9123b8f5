// Finds the series that a stream counts in. For a stream like an earlier one, that builds no label and no key.
import type { IstioStats } from '../../../model/generated/types.js';
import { labelOf } from '../../../model/labels.js';
import type { Exchange } from '../../../stream/exchange.js';
import type { Labels, Series, SeriesTable } from '../../../base/series.js';
import type { ServerSettings } from '../../../upstream/server.js';
import { clientPeer, serverPeer } from '../exchange/peers.js';
import { ownWorkload, workloadOfEndpoint, type Workload } from '../exchange/workload.js';
import { BLACK_HOLE, Label, NO_SERVICE, PASSTHROUGH, serviceOf, type Service } from '../service.js';
import { edgeLabels, principalsOf, securityOf, UNKNOWN, type Ends } from './edge.js';
import type { StandardName } from './metrics.js';
import type { Plan, PlannedMetric } from './plan.js';

/** When a filter has remembered so many sets of labels, it starts again. No count is lost by that. */
export const MAX_ROWS = 4000;
/** Clients choose the hosts, so they must not be able to use up the series. */
export const MAX_FALLBACK_HOSTS = 500;
const MAX_HOST_LENGTH = 260;
const NO_VALUES: readonly string[] = [];

const CATCH_ALL_ROUTES = new Map<string | undefined, Service>([
  ['block_all', { ...NO_SERVICE, name: BLACK_HOLE }],
  ['allow_any', { ...NO_SERVICE, name: PASSTHROUGH }],
]);

/** Any other outcome is a request's status, with one more than its gRPC status in the thousands. */
export enum Outcome {
  Messages = -1,
  Session = -2,
}

export function outcomeOf(status: number, grpcStatus: number | null): number {
  return grpcStatus === null ? status : status + 1000 * (grpcStatus + 1);
}

export function isInbound({ settings }: Exchange): boolean {
  return settings.direction === 'inbound';
}

/** One set of labels, with its series of each metric. */
export class Row {
  private readonly series = new Map<PlannedMetric, Series>();

  constructor(
    private readonly table: SeriesTable,
    private readonly plan: Plan,
    private readonly labels: Labels,
    private readonly values: readonly string[],
  ) {}

  record(name: StandardName, amount: number): void {
    this.recordIn(this.plan.metrics.get(name) as PlannedMetric, amount);
  }

  recordIn(planned: PlannedMetric, amount: number): void {
    if (planned.dropped) return;
    let series = this.series.get(planned);
    if (series === undefined) {
      series = this.table.find(planned.metric, planned.labels(this.labels, this.values));
      this.series.set(planned, series);
    }
    series.record(amount);
  }
}

interface Edge {
  readonly labels: Labels;
  readonly security: string;
  /** By outcome, and with it the flags and computed values where there are any. */
  readonly rows: Map<number | string, Row>;
}

const endpointPeers = new WeakMap<ServerSettings, Workload | null>();

/** For a server that says nothing of itself, as one without a sidecar. */
function endpointPeer({ attempt }: Exchange): Workload | null {
  if (attempt === null) return null;
  const { settings } = attempt.server;
  let peer = endpointPeers.get(settings);
  if (peer === undefined) {
    peer = workloadOfEndpoint(labelOf(settings.labels, Label.Workload) ?? '');
    endpointPeers.set(settings, peer);
  }
  return peer;
}

function labelsFor({ labels, security }: Edge, outcome: number, flags: string): Labels {
  if (outcome === Outcome.Messages) return labels;
  const last = { response_flags: flags, connection_security_policy: security };
  if (outcome === Outcome.Session) return { ...labels, request_protocol: 'tcp', ...last };
  const grpcStatus = Math.floor(outcome / 1000) - 1;
  return {
    ...labels,
    request_protocol: grpcStatus < 0 ? 'http' : 'grpc',
    response_code: String(outcome % 1000),
    grpc_response_status: grpcStatus < 0 ? '' : String(grpcStatus),
    ...last,
  };
}

export class Rows {
  private readonly own: Workload;
  private readonly fallsBack: boolean;
  /** By the text of their labels. */
  private readonly edges = new Map<string, Edge>();
  /** By the connection to the peer, or else by what stands for it: the edge of its latest stream. */
  private latest = new WeakMap<object, Ends & { readonly edge: Edge }>();
  private readonly hosts = new Set<string>();
  private count = 0;

  constructor(
    readonly table: SeriesTable,
    private readonly plan: Plan,
    stats: IstioStats,
  ) {
    const labels = stats.workload?.labels ?? [];
    // Of itself a sidecar reports only the short forms of these two labels.
    const app = labelOf(labels, 'app') ?? '';
    const version = labelOf(labels, 'version') ?? '';
    this.own = { ...ownWorkload(stats.workload), app, version };
    this.fallsBack = stats.noHostFallback !== true;
  }

  find(stream: Exchange, outcome: number, flags: string): Row {
    if (this.count >= MAX_ROWS) this.forget();
    const edge = this.edgeOf(stream);
    const { expressions } = this.plan;
    const values = expressions.length === 0 ? NO_VALUES : expressions.map((one) => one(stream));
    const isUsual = flags === '-' && values === NO_VALUES;
    const key = isUsual ? outcome : JSON.stringify([outcome, flags, values]);
    let row = edge.rows.get(key);
    if (row === undefined) {
      row = new Row(this.table, this.plan, labelsFor(edge, outcome, flags), values);
      edge.rows.set(key, row);
      this.count++;
    }
    return row;
  }

  private forget(): void {
    this.edges.clear();
    this.latest = new WeakMap();
    this.count = 0;
  }

  private edgeOf(stream: Exchange): Edge {
    const { session, attempt, route, cluster, request } = stream;
    const inbound = isInbound(stream);
    const peer = inbound ? clientPeer(stream) : (serverPeer(stream) ?? endpointPeer(stream));
    const principals = principalsOf((inbound ? session.socket : attempt?.socket)?.tls);
    const service =
      CATCH_ALL_ROUTES.get(route?.name) ?? (cluster === null ? NO_SERVICE : serviceOf(cluster));
    const host = this.fallsBack && service.host === '' ? (request?.authority ?? '') : '';
    const anchor = inbound ? session : (attempt?.socket ?? cluster ?? this);
    const latest = this.latest.get(anchor);
    const isSame =
      latest?.peer === peer &&
      latest.principals === principals &&
      latest.service === service &&
      latest.host === host;
    if (isSame) return latest.edge;
    const edge = this.lookUp(inbound, { peer, principals, service, host: this.admit(host) });
    this.latest.set(anchor, { peer, principals, service, host, edge });
    return edge;
  }

  private admit(host: string): string {
    if (host === '' || this.hosts.has(host)) return host;
    if (this.hosts.size >= MAX_FALLBACK_HOSTS || host.length > MAX_HOST_LENGTH) return UNKNOWN;
    this.hosts.add(structuredClone(host));
    return host;
  }

  private lookUp(inbound: boolean, ends: Ends): Edge {
    const labels = edgeLabels(this.own, inbound, ends);
    const key = JSON.stringify(Object.values(labels));
    let edge = this.edges.get(key);
    if (edge === undefined) {
      edge = { labels, security: securityOf(inbound, ends.principals), rows: new Map() };
      this.edges.set(key, edge);
    }
    return edge;
  }
}
