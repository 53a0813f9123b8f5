// The labels by which a stream asks its cluster for a subset of the servers.
import { Slot } from '../rules/slot.js';

/**
 * JSON values by their keys, which a filter may set. Each stands in place of the route's label of that key.
 * They are read whenever a server is chosen, so the object may go on changing. It is Envoy's `envoy.lb` metadata.
 */
export const SUBSET_VALUES = new Slot<Record<string, unknown>>();
