// The labels by which a stream asks its cluster for a subset of the servers.
import { labelKeyOf, labelValueOf, type LabelMap } from '../model/labels.js';
import { Slot } from '../rules/slot.js';
import type { Cluster } from '../upstream/cluster.js';
import type { Exchange } from './exchange.js';

/**
 * JSON values by their keys, which a filter may set. Each stands in place of the route's label of that key.
 * They are read whenever a server is chosen, so the object may go on changing. It is Envoy's `envoy.lb` metadata.
 */
export const SUBSET_VALUES = new Slot<Record<string, unknown>>();

const NONE: LabelMap = new Map();

/** Null unless the cluster has subsets. */
export function subsetFor(
  { route, share, ruleState }: Exchange,
  cluster: Cluster,
): LabelMap | null {
  if (cluster.settings.balance.subsets === null) return null;
  const ofRoute = share?.subset ?? route?.subset ?? NONE;
  const values = ruleState?.get(SUBSET_VALUES);
  if (values === undefined) return ofRoute;
  const labels = new Map(ofRoute);
  for (const [key, value] of Object.entries(values))
    labels.set(labelKeyOf(key), labelValueOf(value));
  return labels;
}
