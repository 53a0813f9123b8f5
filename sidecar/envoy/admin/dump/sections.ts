// The parts of /config_dump: what each lists, and how it writes an entry.
import type { Engine } from '../../../runtime/engine.js';
import type { Part } from '../../config/part.js';
import type { Message } from '../../config/schema.js';
import type { Held } from '../../config/translator.js';
import { MESSAGES } from '../../xds/types.js';
import { isServing } from '../listeners.js';
import type { StandIn } from '../stand-in.js';
import { assignmentOf, edsNameOf, partOf } from '../upstreams.js';
import { anyJson } from './json.js';

/** It is written only if it is asked for. */
export interface Entry {
  readonly name: string;
  write(): Message;
}

export interface List {
  /** The name of its entries' message, within the section's. */
  readonly type: string;
  readonly entries: readonly Entry[];
}

export interface Section {
  /** In the package envoy.admin.v3. */
  readonly type: string;
  readonly fields: Record<string, () => unknown>;
  readonly lists: Record<string, List>;
}

const isPushed = ({ origin }: Held): boolean => origin !== undefined;
const isFixed = ({ origin }: Held): boolean => origin === undefined;

function resourceJson({ kind, message }: Pick<Held, 'kind' | 'message'>): Message {
  return anyJson({ ...message, '@type': `envoy.${MESSAGES[kind]}` });
}

function listOf(type: string, resources: readonly Held[], write: (held: Held) => Message): List {
  return {
    type,
    entries: resources.map((held) => ({ name: held.name, write: () => write(held) })),
  };
}

/** Writes a resource under this key, beside its version. */
function under(key: string): (held: Held) => Message {
  return (held) => ({ version_info: held.origin?.version || undefined, [key]: resourceJson(held) });
}

function versionOf(standIn: StandIn, kind: Held['kind']): Section['fields'] {
  return { version_info: () => standIn.subscription(kind)?.version || undefined };
}

export function bootstrapJson({ bootstrap, version }: StandIn, nodeId: string): Message {
  const json = anyJson(bootstrap.message);
  delete json['@type'];
  const { cluster, locality } = bootstrap.node;
  json.node = {
    ...(json.node as Message | undefined),
    id: nodeId,
    cluster,
    locality: locality && {
      region: locality.region,
      zone: locality.zone,
      sub_zone: locality.subZone,
    },
    user_agent_name: 'pillion',
    user_agent_version: version,
  };
  return json;
}

function clusters(standIn: StandIn): Section {
  const all = [...standIn.resources('cluster')];
  return {
    type: 'ClustersConfigDump',
    fields: versionOf(standIn, 'cluster'),
    lists: {
      static_clusters: listOf('StaticCluster', all.filter(isFixed), under('cluster')),
      dynamic_active_clusters: listOf('DynamicCluster', all.filter(isPushed), under('cluster')),
      dynamic_warming_clusters: { type: 'DynamicCluster', entries: [] },
    },
  };
}

/** As in Envoy, there is no such section without a filter. */
function filters(standIn: StandIn): Section[] {
  const all = [...standIn.resources('extension')];
  const lists = { ecds_filters: listOf('EcdsFilterConfig', all, under('ecds_filter')) };
  return all.length === 0 ? [] : [{ type: 'EcdsConfigDump', fields: {}, lists }];
}

/** An endpoint of which nothing is said counts as healthy, and istioctl shows that only if it is written. */
function withHealth(group: Part): Message[] {
  const members = group.raw<Message[]>('lb_endpoints') ?? [];
  return members.map((member) => ({ health_status: 'HEALTHY', ...member }));
}

function endpoints(standIn: StandIn): Section {
  const all = [...standIn.resources('cluster')];
  const write = (cluster: Held): Message => {
    const assignment = assignmentOf(standIn, cluster) ?? {};
    const groups = (partOf(assignment).raw<Message[]>('endpoints') ?? []).map((group) => ({
      ...group,
      lb_endpoints: withHealth(partOf(group)),
    }));
    const name = edsNameOf(cluster) ?? cluster.name;
    const message = { ...assignment, cluster_name: name, endpoints: groups };
    return { endpoint_config: resourceJson({ kind: 'endpoints', message }) };
  };
  return {
    type: 'EndpointsConfigDump',
    fields: {},
    lists: {
      static_endpoint_configs: listOf('StaticEndpointConfig', all.filter(isFixed), write),
      dynamic_endpoint_configs: listOf('DynamicEndpointConfig', all.filter(isPushed), write),
    },
  };
}

function listeners(standIn: StandIn, engine: Engine): Section {
  const subscription = standIn.subscription('listener');
  const fixed = [...standIn.resources('listener')].filter(isFixed);
  const names = new Set([
    ...(subscription?.held.keys() ?? []),
    ...(subscription?.rejections.keys() ?? []),
  ]);
  const write = (name: string): Message => {
    const held = subscription?.held.get(name);
    const details = subscription?.rejections.get(name);
    const state = held && isServing(engine, held) ? 'active_state' : 'warming_state';
    return {
      name,
      [state]: held && under('listener')(held),
      error_state: details && { details },
    };
  };
  return {
    type: 'ListenersConfigDump',
    fields: versionOf(standIn, 'listener'),
    lists: {
      static_listeners: listOf('StaticListener', fixed, under('listener')),
      dynamic_listeners: {
        type: 'DynamicListener',
        entries: [...names].map((name) => ({ name, write: () => write(name) })),
      },
    },
  };
}

/** The route configurations that a listener has in itself. */
function routesWithin({ message }: Held): Held[] {
  const listener = partOf(message);
  const chains = [...listener.parts('filter_chains'), listener.part('default_filter_chain')];
  const filters = chains.flatMap((chain) => chain?.parts('filters') ?? []);
  return filters.flatMap((filter): Held | [] => {
    const routes = filter.part('typed_config')?.raw<Message>('route_config');
    return routes ? { kind: 'routes', name: String(routes.name ?? ''), message: routes } : [];
  });
}

function routes(standIn: StandIn): Section {
  const fixed = [...standIn.resources('listener')].flatMap(routesWithin);
  const pushed = [...standIn.resources('routes')];
  return {
    type: 'RoutesConfigDump',
    fields: {},
    lists: {
      static_route_configs: listOf('StaticRouteConfig', fixed, under('route_config')),
      dynamic_route_configs: listOf('DynamicRouteConfig', pushed, under('route_config')),
    },
  };
}

function secrets(standIn: StandIn): Section {
  const all = [...standIn.resources('secret')];
  const write = (held: Held): Message => ({ name: held.name, ...under('secret')(held) });
  return {
    type: 'SecretsConfigDump',
    fields: {},
    lists: {
      static_secrets: listOf('StaticSecret', all.filter(isFixed), write),
      dynamic_active_secrets: listOf('DynamicSecret', all.filter(isPushed), write),
      dynamic_warming_secrets: { type: 'DynamicSecret', entries: [] },
    },
  };
}

/** In Envoy's order. */
export function sectionsOf(
  standIn: StandIn,
  { engine, nodeId }: { engine: Engine; nodeId: string },
  withEndpoints: boolean,
): Section[] {
  const bootstrap = (): Message => bootstrapJson(standIn, nodeId);
  return [
    { type: 'BootstrapConfigDump', fields: { bootstrap }, lists: {} },
    clusters(standIn),
    ...filters(standIn),
    ...(withEndpoints ? [endpoints(standIn)] : []),
    listeners(standIn, engine),
    { type: 'ScopedRoutesConfigDump', fields: {}, lists: {} },
    routes(standIn),
    secrets(standIn),
  ];
}
