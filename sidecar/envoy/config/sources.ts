// Envoy's config sources: the aggregated stream, a file, or a gRPC or REST service of its own.
import { resolve } from 'node:path';
import type { AdsOptions, Target } from '../../discovery/ads-client.js';
import { SILENCE_LIMIT } from '../../discovery/control-view.js';
import type { XdsProtocol } from '../../model/ads.js';
import type { Part } from './part.js';
import { targetsOfCluster, targetsOfService, type Surroundings } from './targets.js';

/** A gRPC discovery service. `address` and `tls` are those of its first target. */
export type XdsServer = AdsOptions;

export interface RestServer {
  readonly targets: readonly Target[];
  readonly refreshDelay: number;
  readonly requestTimeout: number;
}

export interface FileProvider {
  readonly type: 'file';
  readonly path: string;
  /** It is named by the bootstrap, or by a file that is trusted in turn. */
  readonly trusted: boolean;
}

export type Provider =
  | { readonly type: 'ads' }
  | FileProvider
  | { readonly type: 'grpc'; readonly server: XdsServer }
  | { readonly type: 'rest'; readonly server: RestServer };

export interface Source {
  readonly provider: Provider;
  /** The same for all sources that give the same resources. */
  readonly id: string;
  /** How long its first answer is waited for; 0 is without end. */
  readonly timeout: number;
}

export const AGGREGATED: Source = { provider: { type: 'ads' }, id: 'ads', timeout: SILENCE_LIMIT };

const PROTOCOLS: Record<string, XdsProtocol> = { GRPC: 'sotw', DELTA_GRPC: 'delta' };
const NO_TYPE = 'DEPRECATED_AND_UNAVAILABLE_DO_NOT_USE';
const REQUEST_TIMEOUT = 1000;

function rateOf(settings: Part | undefined): AdsOptions['rate'] {
  if (settings === undefined) return undefined;
  const perSecond = settings.number('fill_rate') ?? 10;
  if (perSecond <= 0) settings.refuse('fill_rate', 'must be greater than 0');
  return { burst: settings.number('max_tokens') ?? 100, perSecond };
}

function backoffOf(service: Part): AdsOptions['backoff'] {
  const policy = service.part('envoy_grpc')?.part('retry_policy');
  const backoff = policy?.part('retry_back_off');
  if (backoff === undefined) return undefined;
  const first = backoff.number('base_interval') || backoff.refuse('base_interval', 'is required');
  const longest = backoff.number('max_interval') ?? 10 * first;
  if (longest < first) backoff.refuse('max_interval', 'must not be less than base_interval');
  return { first, longest };
}

/** Of an ApiConfigSource that names gRPC services. */
export function serverOf(api: Part, around: Surroundings): XdsServer {
  const protocol = api.choose('api_type', PROTOCOLS, NO_TYPE);
  const services = api.parts('grpc_services');
  if (services.length === 0) api.refuse('grpc_services', 'is required');
  if (api.has('cluster_names')) api.refuse('cluster_names', 'is only for REST');
  api.ignore('refresh_delay', 'request_timeout');
  const targets = services.flatMap((service) => targetsOfService(service, around));
  return {
    address: targets[0].address,
    tls: targets[0].tls,
    targets,
    protocol,
    nodeIn: api.flag('set_node_on_first_message_only') ? 'first' : 'every',
    rate: rateOf(api.part('rate_limit_settings')),
    backoff: backoffOf(services[0]),
  };
}

function restServerOf(api: Part, around: Surroundings): RestServer {
  const names = api.texts('cluster_names');
  if (names.length === 0) api.refuse('cluster_names', 'is required');
  if (api.has('grpc_services')) api.refuse('grpc_services', 'is not for REST');
  api.ignore('set_node_on_first_message_only', 'rate_limit_settings');
  return {
    targets: names.flatMap((name) => targetsOfCluster(name, api, 'cluster_names', around)),
    refreshDelay: api.number('refresh_delay') ?? api.refuse('refresh_delay', 'is required'),
    requestTimeout: api.number('request_timeout') || REQUEST_TIMEOUT,
  };
}

/** Undefined if the ConfigSource names no file. */
function pathOf(source: Part): string | undefined {
  const file = source.part('path_config_source');
  if (file === undefined) return source.text('path');
  // A file is followed through its links, so a swap in any folder on its way is seen.
  file.part('watched_directory')?.skip();
  file.ignore('poll_interval');
  return file.text('path') ?? file.refuse('path', 'is required');
}

function readSource(source: Part, around: Surroundings, self: Source): Source {
  const timeout = source.number('initial_fetch_timeout') ?? SILENCE_LIMIT;
  if (source.part('ads') !== undefined) return { ...AGGREGATED, timeout };
  if (source.part('self') !== undefined) {
    if (self.provider.type === 'file') source.refuse('self', 'cannot stand in a file');
    return { ...self, timeout };
  }
  const path = pathOf(source);
  if (path !== undefined) {
    const provider = { type: 'file', path: resolve(path), trusted: around.trusted } as const;
    return { provider, id: JSON.stringify(provider), timeout };
  }
  const api = source.part('api_config_source') ?? source.unsupported();
  const provider: Provider =
    api.text('api_type') === 'REST'
      ? { type: 'rest', server: restServerOf(api, around) }
      : { type: 'grpc', server: serverOf(api, around) };
  const id = JSON.stringify(
    ['api_type', 'grpc_services', 'cluster_names'].map((key) => api.raw(key)),
  );
  return { provider, id, timeout };
}

/** Of a ConfigSource. `self` is where the resource that has it came from. */
export function sourceOf(config: Part, around: Surroundings, self = AGGREGATED): Source {
  const source = readSource(config, around, self);
  // Credentials that are not read must be refused, even where the message around them is skipped.
  config.finish();
  return source;
}
