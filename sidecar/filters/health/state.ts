// What the rest of the sidecar shares with its health endpoints.
import { Slot } from '../../rules/slot.js';
import type { Shared } from '../../stream/listener.js';

/** How a health check has been answered. */
export type CheckAnswer =
  | 'by_server'
  | 'ok'
  | 'ok_cluster_healthy'
  | 'cached'
  | 'failed'
  | 'failed_no_cluster_found'
  | 'failed_cluster_empty'
  | 'failed_cluster_unhealthy';

/** It is set for each request that is a health check. */
export const HEALTH_CHECK = new Slot<CheckAnswer>();

/** An operator's order that health checks fail. */
export function healthOrderOf(shared: Shared): { fails: boolean } {
  return shared.part('health order', () => ({ fails: false }));
}
