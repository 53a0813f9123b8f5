// Envoy's endpoints, which become servers.
import { isDeepStrictEqual } from 'node:util';
import type * as spec from '../../model/generated/types.js';
import { ownCheckOf } from './health-check.js';
import { serverLabelsOf } from './istio.js';
import type { Part } from './part.js';
import type { Message } from './schema.js';
import { addressOf, nameOf, optional } from './site.js';
import { balancingMetadataOf, subsetLabelsOf } from './subsets.js';
import type { Transports } from './transports.js';

const MAX_WEIGHT = 65_535;
const HEALTHS: Record<string, spec.ReportedHealth | undefined> = {
  UNKNOWN: undefined,
  HEALTHY: undefined,
  DEGRADED: 'degraded',
  DRAINING: 'draining',
  UNHEALTHY: 'unhealthy',
  TIMEOUT: 'unhealthy',
};

/** What a cluster says about all its endpoints. */
export interface EndpointTerms {
  readonly cluster: string;
  /** What its balancer goes by. */
  readonly placing: {
    readonly byLocality: boolean;
    readonly byHashOf: 'address' | 'name' | undefined;
    readonly subsets: Part | undefined;
  };
  /** For those that have a host name. */
  readonly lookup: Pick<spec.Server, 'dns' | 'ipVersion'>;
  readonly transports: Transports;
}

type Weighed = spec.Server & { name: string; weight: number };

function weightOf(endpoint: Part): number {
  return endpoint.number('load_balancing_weight') ?? 1;
}

export function haveOneWeight(assignment: Part | undefined): boolean {
  const all = assignment?.parts('endpoints').flatMap((group) => group.parts('lb_endpoints')) ?? [];
  return new Set(all.map(weightOf)).size <= 1;
}

export function reportedHealthOf(endpoint: Part): spec.ReportedHealth | undefined {
  return endpoint.choose('health_status', HEALTHS, 'UNKNOWN');
}

/** `owner` is a group of endpoints, or a node. */
export function localityNameOf(owner: Part): string {
  const { region = '', zone = '', sub_zone: subZone = '' } = owner.raw<Message>('locality') ?? {};
  return [region, zone, subZone].map((text) => nameOf(String(text))).join('/');
}

/** Undefined leaves it to the address. */
function hashKeyOf(entry: Part, byName: boolean, resolvedName: string): string | undefined {
  const name = entry.need('endpoint').text('hostname') ?? resolvedName;
  const given = balancingMetadataOf(entry, 'metadata').hash_key;
  if (typeof given === 'string' && given !== '') return given;
  return (byName && name) || undefined;
}

function serversOfGroup(group: Part, terms: EndpointTerms): Weighed[] {
  const { byLocality, byHashOf, subsets } = terms.placing;
  const localityWeight = group.number('load_balancing_weight');
  const locality = byLocality ? { name: localityNameOf(group), weight: localityWeight } : undefined;
  const zone = group.part('locality')?.text('zone');
  const priority = group.number('priority');
  group.part('locality')?.skip();
  return group.parts('lb_endpoints').map((entry) => {
    const endpoint = entry.need('endpoint');
    const address = addressOf(endpoint.need('address'));
    if (byHashOf !== 'name') endpoint.ignore('hostname');
    const others = endpoint
      .parts('additional_addresses')
      .map((one) => addressOf(one.need('address')));
    const isNamed = !/^(\[|[\d.]+:|unix:)/.test(address);
    const labels = serverLabelsOf(entry);
    const host = terms.lookup.dns ? address.replace(/:\d+$/, '') : '';
    return {
      name: `${terms.cluster}/${nameOf(address)}`,
      address,
      otherAddresses: optional(others),
      weight: weightOf(entry),
      reportedHealth: reportedHealthOf(entry),
      zone,
      locality,
      labels: optional([...(labels ?? []), ...subsetLabelsOf(entry, subsets)]),
      hashKey: byHashOf && hashKeyOf(entry, byHashOf === 'name', host),
      priority,
      ...(isNamed && terms.lookup),
      transport: terms.transports.ownOf(entry, group),
      check: ownCheckOf(endpoint),
    };
  });
}

/** An address that is listed again is the same server with more weight, unless something else differs. */
function merge(servers: readonly Weighed[]): Weighed[] {
  const merged = new Map<string, Weighed>();
  for (const [index, server] of servers.entries()) {
    const first = merged.get(server.name);
    const name = `${server.name}~${index + 1}`;
    if (first === undefined) merged.set(server.name, server);
    else if (isDeepStrictEqual(first, { ...server, weight: first.weight }))
      first.weight += server.weight;
    else merged.set(name, { ...server, name });
  }
  return [...merged.values()];
}

export function serversOf(assignment: Part | undefined, terms: EndpointTerms): spec.Server[] {
  assignment?.text('cluster_name');
  const groups = assignment?.parts('endpoints') ?? [];
  const servers = merge(groups.flatMap((group) => serversOfGroup(group, terms)));
  const most = servers.reduce((max, { weight }) => Math.max(max, weight), MAX_WEIGHT);
  // On a ring, the rounding of each server's share depends on those before it.
  const isOrdered = terms.placing.byHashOf && servers.every(({ dns }) => dns === undefined);
  for (const [index, server] of servers.entries()) {
    server.weight &&= Math.max(1, Math.round((server.weight * MAX_WEIGHT) / most));
    if (isOrdered) server.id = index + 1;
  }
  return servers;
}
