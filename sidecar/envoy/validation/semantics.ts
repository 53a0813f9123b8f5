// What Envoy demands of a message beyond the rules in its protos, by the message's name.
import type { Check } from './check.js';
import {
  checkAssignment,
  checkBinding,
  checkCluster,
  checkHttpProbe,
  checkPayload,
} from './clusters.js';
import { checkListener, checkManager, checkRateLimit } from './listeners.js';
import { checkAction, checkBackOff, checkRoutes } from './routes.js';

export const SEMANTIC_CHECKS: Record<string, Check<never> | undefined> = {
  'envoy.config.cluster.v3.Cluster': checkCluster,
  'envoy.config.core.v3.BindConfig': checkBinding,
  'envoy.config.core.v3.HealthCheck.HttpHealthCheck': checkHttpProbe,
  'envoy.config.core.v3.HealthCheck.Payload': checkPayload,
  'envoy.config.endpoint.v3.ClusterLoadAssignment': checkAssignment,
  'envoy.config.listener.v3.Listener': checkListener,
  'envoy.config.route.v3.RetryPolicy.RetryBackOff': checkBackOff,
  'envoy.config.route.v3.RouteAction': checkAction,
  'envoy.config.route.v3.RouteConfiguration': checkRoutes,
  'envoy.extensions.filters.http.local_ratelimit.v3.LocalRateLimit': checkRateLimit,
  'envoy.extensions.filters.network.local_ratelimit.v3.LocalRateLimit': checkRateLimit,
  'envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager': checkManager,
};
