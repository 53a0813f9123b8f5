// How many resources a sidecar holds, so that a control plane which never removes any meets a refusal.
import type { Kind } from './resource.js';

export const MAX_SERVERS = 1_000_000;
/** Of each other kind. */
export const MAX_RESOURCES = 100_000;
const MAX_STANDING_REFUSALS = 10_000;

export function capacityFor(kind: Kind): number {
  return kind === 'server' ? MAX_SERVERS : MAX_RESOURCES;
}

/** Throws unless one more fits beside those that are held. */
export function checkRoom(held: number, capacity: number): void {
  if (held >= capacity)
    throw new Error(`there can be at most ${capacity} of its kind; remove some first`);
}

/** Refusals are kept by name, and a control plane can make up names without end. */
export function forgetOldRefusals(refusals: Map<string, unknown>): void {
  for (const name of refusals.keys()) {
    if (refusals.size <= MAX_STANDING_REFUSALS) return;
    refusals.delete(name);
  }
}
