// The types of resource that are asked for over xDS, and what each costs in memory.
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
