// Envoy's endpoints, which become servers.
import type * as spec from '../../model/generated/types.js';
import { serverLabelsOf } from './istio.js';
import type { Part } from './part.js';
import { addressOf, nameOf, optional } from './site.js';
import type { Transports } from './transports.js';

const MAX_WEIGHT = 65_535;
/** What the least of fractional weights is scaled to, so that rounding keeps them apart. */
const LEAST_SCALED = 12;
const STATES: Record<string, spec.ServerState | undefined> = {
  UNKNOWN: undefined,
  HEALTHY: undefined,
  DEGRADED: undefined,
  DRAINING: 'drain',
  UNHEALTHY: 'maint',
  TIMEOUT: 'maint',
};

/** What a cluster says about all its endpoints. */
export interface EndpointTerms {
  readonly cluster: string;
  /** Each locality's share is divided among its endpoints. */
  readonly byLocality: boolean;
  /** For those that have a host name. */
  readonly lookup: Pick<spec.Server, 'dns' | 'ipVersion'>;
  readonly transports: Transports;
}

type Weighed = spec.Server & { name: string; weight: number };

function weightOf(endpoint: Part): number {
  return endpoint.number('load_balancing_weight') ?? 1;
}

function stateOf(endpoint: Part): spec.ServerState | undefined {
  return endpoint.choose('health_status', STATES, 'UNKNOWN');
}

/** What makes its healthy endpoints' weights add up to the locality's, less what its lack of health takes off. */
function factorOf(group: Part, overprovisioning: number): number {
  const weight = group.number('load_balancing_weight') ?? 0;
  const all = group.parts('lb_endpoints');
  const healthy = all.filter((one) => stateOf(one) === undefined);
  if (healthy.length === 0) return 1;
  const health = Math.min(1, (overprovisioning / 100) * (healthy.length / all.length));
  const total = healthy.reduce((sum, one) => sum + weightOf(one), 0);
  return (weight * health) / total;
}

function serversOfGroup(group: Part, terms: EndpointTerms, overprovisioning: number): Weighed[] {
  const entries = group.parts('lb_endpoints');
  const factor = terms.byLocality ? factorOf(group, overprovisioning) : 1;
  const locality = group.part('locality');
  const zone = locality?.text('zone');
  const priority = group.number('priority');
  locality?.skip();
  return entries.map((entry) => {
    const endpoint = entry.need('endpoint');
    const address = addressOf(endpoint.need('address'));
    const port = endpoint.part('health_check_config')?.number('port_value');
    endpoint.ignore('hostname');
    const others = endpoint
      .parts('additional_addresses')
      .map((one) => addressOf(one.need('address')));
    const isNamed = !/^(\[|[\d.]+:|unix:)/.test(address);
    return {
      name: `${terms.cluster}/${nameOf(address)}`,
      address,
      otherAddresses: optional(others),
      weight: weightOf(entry) * factor,
      state: stateOf(entry),
      zone,
      labels: serverLabelsOf(entry),
      priority,
      ...(isNamed && terms.lookup),
      transport: terms.transports.ownOf(entry, group),
      check: port ? { port } : undefined,
    };
  });
}

/** Makes the weights whole numbers within our range, and one server of those that have one address. */
function merge(servers: readonly Weighed[]): spec.Server[] {
  const weights = servers.map(({ weight }) => weight).filter((weight) => weight > 0);
  const least = weights.reduce((a, b) => Math.min(a, b), Infinity);
  const most = weights.reduce((a, b) => Math.max(a, b), 0);
  const wanted = weights.every(Number.isInteger) ? 1 : LEAST_SCALED / least;
  const scale = Math.min(wanted, MAX_WEIGHT / most);
  const merged = new Map<string, Weighed>();
  for (const server of servers) {
    const own = server.weight && Math.max(1, Math.round(server.weight * scale));
    const weight = own + (merged.get(server.name)?.weight ?? 0);
    merged.set(server.name, { ...server, weight: Math.min(weight, MAX_WEIGHT) });
  }
  return [...merged.values()];
}

/** A percentage. */
export function overprovisioningOf(assignment: Part | undefined): number {
  return Math.max(100, assignment?.part('policy')?.number('overprovisioning_factor') ?? 140);
}

export function serversOf(assignment: Part | undefined, terms: EndpointTerms): spec.Server[] {
  assignment?.text('cluster_name');
  const groups = assignment?.parts('endpoints') ?? [];
  const overprovisioning = overprovisioningOf(assignment);
  return merge(groups.flatMap((group) => serversOfGroup(group, terms, overprovisioning)));
}
