// Weighs a response before it is decoded, so that one which cannot fit into memory is refused unread.
import type { Steps } from '../base/slices.js';
import { costOfWire, type WireRates } from '../model/costs.js';
import type { Room } from '../model/resource.js';
import { peekName } from '../model/wire.js';
import type { Delivery } from './ads-client.js';

/** For our own resources. The store weighs what is to be built of them. */
export const DECODING: WireRates = { resource: 250, field: 50 };

/** It is refused in the name of its largest resource. */
export interface Misfit {
  readonly name: string;
  readonly reason: string;
}

/** `heldAs` gives the bytes of the version that is held, if resources are kept in that form. */
export function* weigh(
  { resources }: Delivery,
  room: Room,
  rates: WireRates,
  heldAs?: (name: string) => Uint8Array | undefined,
): Steps<Misfit | null> {
  let peak = 0;
  let freed = 0;
  let largest = { name: '', cost: 0 };
  for (const { name: given, resource } of resources) {
    yield;
    if (!resource) continue;
    const name = given || (peekName(resource.value) ?? '');
    const held = heldAs?.(name);
    if (held && Buffer.compare(held, resource.value) === 0) continue;
    if (held) freed += costOfWire(held, rates);
    const cost = costOfWire(resource.value, rates);
    peak += cost;
    if (cost > largest.cost) largest = { name, cost };
  }
  const refusal = room.refusal({ peak, growth: heldAs ? peak - freed : 0 });
  if (refusal === null) return null;
  return { name: largest.name, reason: `nothing of its response is applied: ${refusal}` };
}
