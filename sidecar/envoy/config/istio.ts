// Recognises Istio's telemetry in Envoy's resources. What translates it is loaded only where there is some.
import { loadPart } from '../../base/load.js';
import type { Filter } from '../../model/generated/types.js';
import type * as Telemetry from '../istio/telemetry.js';
import { IstioType } from '../istio/types.js';
import type { Part } from './part.js';
import type { Message } from './schema.js';
import { optional, type Site } from './site.js';

const NETWORK_TYPES: readonly string[] = [IstioType.TcpExchange, IstioType.Stats];
const HTTP_TYPES: readonly string[] = [
  IstioType.HttpExchange,
  IstioType.GrpcStats,
  IstioType.Stats,
];

const telemetry = (): typeof Telemetry => loadPart(() => import('../istio/telemetry.js'));

export function isIstioNetworkFilter({ type }: Part): boolean {
  return NETWORK_TYPES.includes(type);
}

/** These are the listener's and not each route's, since they also see the requests that have no route. */
export function isIstioHttpFilter({ type }: Part): boolean {
  return HTTP_TYPES.includes(type);
}

function httpConfigsOf(manager: Part): Part[] {
  return manager.parts('http_filters').flatMap((filter) => {
    const config = filter.part('typed_config');
    if (config === undefined || !isIstioHttpFilter(config)) return [];
    if (!filter.flag('disabled')) return [config];
    config.skip();
    return [];
  });
}

export function istioFiltersOf(
  network: readonly Part[],
  manager: Part | undefined,
  site: Site,
): Filter[] {
  const own = network.filter(isIstioNetworkFilter).filter((config) => {
    if (manager === undefined || config.type !== IstioType.Stats) return true;
    config.note('istio.stats as a network filter of an HTTP chain');
    config.skip();
    return false;
  });
  if (manager !== undefined) own.push(...httpConfigsOf(manager));
  return own.length === 0 ? [] : telemetry().translateFilters(own, site);
}

export function clusterFiltersOf(cluster: Part, site: Site): Filter[] | undefined {
  const configs = cluster.parts('filters').map((filter) => {
    filter.text('name');
    const config = filter.part('typed_config') ?? filter.unsupported();
    return config.type === IstioType.TcpExchange ? config : config.unsupported();
  });
  return optional(istioFiltersOf(configs, undefined, site));
}

function metadataOf(owner: Part): Message | undefined {
  return owner.raw<{ filter_metadata?: { istio?: Message } }>('metadata')?.filter_metadata?.istio;
}

export function clusterLabelsOf(cluster: Part): string[] | undefined {
  const metadata = metadataOf(cluster);
  return metadata && optional(telemetry().clusterLabels(metadata));
}

export function serverLabelsOf(endpoint: Part): string[] | undefined {
  const metadata = metadataOf(endpoint);
  return metadata && optional(telemetry().serverLabels(metadata));
}
