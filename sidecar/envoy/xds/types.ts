// The types of resource that are asked for over xDS, and what each costs in memory.
import type { XdsProtocol } from '../../model/ads.js';
import type { WireRates } from '../../model/costs.js';
import type { EnvoyKind } from '../config/site.js';

/** In the order in which they are asked for and restored. */
export const MESSAGES: Record<EnvoyKind, string> = {
  cluster: 'config.cluster.v3.Cluster',
  endpoints: 'config.endpoint.v3.ClusterLoadAssignment',
  listener: 'config.listener.v3.Listener',
  extension: 'config.core.v3.TypedExtensionConfig',
  routes: 'config.route.v3.RouteConfiguration',
  secret: 'extensions.transport_sockets.tls.v3.Secret',
};

/** For the message, what it is translated to, and what is built from that. */
export const RATES: Record<EnvoyKind, WireRates> = {
  cluster: { resource: 4500, field: 150 },
  endpoints: { resource: 500, field: 250 },
  listener: { resource: 5000, field: 600 },
  extension: { resource: 1000, field: 600 },
  routes: { resource: 1000, field: 1100 },
  secret: { resource: 30_000, field: 0 },
};

/** Each type's own discovery service, the noun in its methods' names, and the end of its REST path. */
export const SERVICES: Record<EnvoyKind, { name: string; noun: string; rest: string }> = {
  cluster: { name: 'cluster.v3.ClusterDiscoveryService', noun: 'Clusters', rest: 'clusters' },
  endpoints: { name: 'endpoint.v3.EndpointDiscoveryService', noun: 'Endpoints', rest: 'endpoints' },
  listener: { name: 'listener.v3.ListenerDiscoveryService', noun: 'Listeners', rest: 'listeners' },
  extension: {
    name: 'extension.v3.ExtensionConfigDiscoveryService',
    noun: 'ExtensionConfigs',
    rest: 'extension_configs',
  },
  routes: { name: 'route.v3.RouteDiscoveryService', noun: 'Routes', rest: 'routes' },
  secret: { name: 'secret.v3.SecretDiscoveryService', noun: 'Secrets', rest: 'secrets' },
};

/** The least that a gRPC server allows unless it is told otherwise, and pilot-agent's is not. */
export const OWN_STREAM_PING = 360_000;

/** The path of the streaming method of a type's own service. */
export function serviceOf(kind: EnvoyKind, protocol: XdsProtocol): string {
  const { name, noun } = SERVICES[kind];
  return `/envoy.service.${name}/${protocol === 'delta' ? 'Delta' : 'Stream'}${noun}`;
}

/** What a server's removal or a TTL takes away. As in Envoy, the other kinds stay for as long as something names them. */
export const REMOVABLE: readonly EnvoyKind[] = ['cluster', 'listener', 'extension'];
