// What the stub has to offer: the folder's resources, under those applied since it started.
import { hash } from 'node:crypto';
import { selectorKey } from '../sidecar/config/files.js';
import { capacityFor } from '../sidecar/model/capacity.js';
import type { Selector } from '../sidecar/model/generated/types.js';
import {
  KIND_ORDER,
  KINDS,
  type Kind,
  type Resource,
  type ResourceKey,
} from '../sidecar/model/resource.js';
import { RpcError } from '../sidecar/model/rpc.js';
import { encodeMessage } from '../sidecar/model/wire.js';

export interface Audience {
  readonly id: string;
  readonly labels: readonly string[];
}

export interface Group {
  readonly selector?: Selector;
  readonly resources: readonly Resource[];
}

/** One version of a resource, for the sidecars that its selector chooses. */
export interface Offer {
  readonly selector: Selector;
  /** The selector's key. Each Apply compares it for every offer of the name. */
  readonly audience: string;
  /** A hash of the content, so that a restarted stub has nothing to send again. */
  readonly version: string;
  readonly bytes: Buffer;
}

interface Slot {
  folder: readonly Offer[];
  applied: readonly Offer[];
  /** A Delete hides what the folder has. */
  hidden: boolean;
}

/** Of one name, each with its own selector. */
const MAX_APPLIED_VERSIONS = 10_000;
const EVERYONE: Selector = {};
const NO_OFFERS: readonly Offer[] = [];

export function hashOf(content: Buffer | string): string {
  return hash('sha256', content).slice(0, 16);
}

function toOffer({ kind, spec }: Resource, selector = EVERYONE): Offer {
  const bytes = encodeMessage(KINDS[kind].message, spec);
  return { selector, audience: selectorKey(selector), bytes, version: hashOf(bytes) };
}

function identity(offers: readonly Offer[]): string {
  return offers.map(({ audience, version }) => audience + version).join();
}

/** A node id beats labels, more labels beat fewer, and among equals the last wins. */
function bestFor({ id, labels }: Audience, offers: readonly Offer[]): Offer | undefined {
  let best: Offer | undefined;
  let bestRank = 0;
  for (const offer of offers) {
    const { nodeIds = [], labels: wanted = [] } = offer.selector;
    if (nodeIds.length > 0 && !nodeIds.includes(id)) continue;
    if (!wanted.every((label) => labels.includes(label))) continue;
    const rank = (nodeIds.length > 0 ? 1e6 : 0) + wanted.length;
    if (rank >= bestRank) [best, bestRank] = [offer, rank];
  }
  return best;
}

/** Each change returns the names that it may have touched. */
export class Catalog {
  private readonly slots = Object.fromEntries(
    KIND_ORDER.map((kind) => [kind, new Map()]),
  ) as Record<Kind, Map<string, Slot>>;

  names(kind: Kind): Iterable<string> {
    return this.slots[kind].keys();
  }

  has({ kind, name }: ResourceKey): boolean {
    const slot = this.slots[kind].get(name);
    return slot !== undefined && (!slot.hidden || slot.applied.length > 0);
  }

  offerFor(audience: Audience, kind: Kind, name: string): Offer | undefined {
    const slot = this.slots[kind].get(name);
    if (slot === undefined) return undefined;
    return (
      bestFor(audience, slot.applied) ?? (slot.hidden ? undefined : bestFor(audience, slot.folder))
    );
  }

  setFolder(groups: readonly Group[]): ResourceKey[] {
    return KIND_ORDER.flatMap((kind) => {
      const offers = new Map<string, Offer[]>();
      for (const { selector, resources } of groups) {
        for (const resource of resources.filter((one) => one.kind === kind)) {
          offers.set(resource.name, [
            ...(offers.get(resource.name) ?? []),
            toOffer(resource, selector),
          ]);
        }
      }
      const slots = this.slots[kind];
      const changed = [...new Set([...slots.keys(), ...offers.keys()])].filter(
        (name) => identity(slots.get(name)?.folder ?? []) !== identity(offers.get(name) ?? []),
      );
      for (const name of changed) {
        const folder = offers.get(name);
        if (folder === undefined) slots.delete(name);
        else slots.set(name, { folder, applied: [], hidden: false });
      }
      return changed.map((name) => ({ kind, name }));
    });
  }

  apply({ selector, resources }: Group): readonly ResourceKey[] {
    const key = selectorKey(selector);
    this.checkRoom(resources, key);
    for (const resource of resources) {
      const slots = this.slots[resource.kind];
      const {
        folder = NO_OFFERS,
        applied = NO_OFFERS,
        hidden = false,
      } = slots.get(resource.name) ?? {};
      const others = applied.filter((offer) => offer.audience !== key);
      slots.set(resource.name, {
        folder,
        hidden,
        applied: others.concat(toOffer(resource, selector)),
      });
    }
    return resources;
  }

  delete(keys: readonly ResourceKey[]): readonly ResourceKey[] {
    for (const { kind, name } of keys) {
      const folder = this.slots[kind].get(name)?.folder ?? [];
      if (folder.length === 0) this.slots[kind].delete(name);
      else this.slots[kind].set(name, { folder, applied: [], hidden: true });
    }
    return keys;
  }

  private checkRoom(resources: readonly Resource[], selector: string): void {
    const added = new Map<Kind, number>();
    for (const { kind, name } of resources) {
      const slots = this.slots[kind];
      const applied = slots.get(name)?.applied;
      if (applied === undefined) {
        const count = (added.get(kind) ?? 0) + 1;
        added.set(kind, count);
        if (slots.size + count <= capacityFor(kind)) continue;
        throw new RpcError(
          'RESOURCE_EXHAUSTED',
          `a kind can have at most ${capacityFor(kind)} names`,
        );
      }
      if (applied.length < MAX_APPLIED_VERSIONS) continue;
      if (applied.some((offer) => offer.audience === selector)) continue;
      throw new RpcError(
        'RESOURCE_EXHAUSTED',
        `${kind} "${name}" can have at most ${MAX_APPLIED_VERSIONS} selectors`,
      );
    }
  }
}
