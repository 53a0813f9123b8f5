// Stored responses, with the least recently used going first, and the misses that are under way.
import type { Clock, Timer } from '../../base/clock.js';
import type { Headers } from '../../http/headers.js';
import type { HttpVersion } from '../../http/message.js';
import { hasValidator } from './policy.js';

/** What an entry is reckoned to take beside its texts. */
const OVERHEAD = 512;
const SWEEP_EVERY = 60_000;
/** How long a stale entry is kept for revalidation. */
const STALE_KEEP = 3_600_000;
/** How long requests for a URL that could not be stored do not wait for each other. */
const PASS_TIME = 60_000;
const MAX_PASSES = 10_000;
/** Over all scopes and owners, as a lookup goes through them. */
const MAX_PER_KEY = 256;

export interface Entry {
  readonly key: string;
  /** Where the request went, beyond what its URL says. */
  readonly scope: string;
  /** The identity that it was made for, which is '' for a client with none; null if it is public. */
  readonly owner: string | null;
  readonly vary: readonly string[];
  readonly selection: string;
  readonly status: number;
  readonly reason: string;
  readonly version: HttpVersion;
  readonly headers: Headers;
  readonly body: Buffer;
  /** The clock's time when it was of age 0. */
  readonly bornAt: number;
  readonly lifetime: number;
}

export interface Miss {
  readonly waiters: Set<() => void>;
  /** The URL has changed since it was asked for. */
  outdated: boolean;
}

export function sizeOf({ key, scope, owner, selection, headers, body }: Entry): number {
  return headers.fields.reduce(
    (sum, text) => sum + text.length,
    OVERHEAD + key.length + scope.length + (owner?.length ?? 0) + selection.length + body.length,
  );
}

export class Store {
  bytes = 0;
  /** Of the bodies that are still arriving. */
  filling = 0;
  maxBytes = 0;
  /** The least recently used first. */
  readonly entries = new Set<Entry>();
  /** By key, oldest first. */
  readonly misses = new Map<string, Set<Miss>>();
  private readonly variants = new Map<string, Entry[]>();
  private readonly passes = new Map<number, number>();
  private timer: Timer;

  /** `onEmpty` is called once it has had nothing for a while. */
  constructor(
    private readonly clock: Clock,
    private readonly onEmpty: () => void,
  ) {
    this.timer = clock.after(SWEEP_EVERY, () => this.sweep());
  }

  find(key: string, fits: (entry: Entry) => boolean): Entry | undefined {
    return this.variants.get(key)?.findLast(fits);
  }

  /** Whether storing it would take no other variant's place that is still fresh. */
  hasRoomFor({ key, selection }: Omit<Entry, 'body'>, maxVariants: number): boolean {
    const isRival = (one: Entry): boolean =>
      one.selection !== selection && this.clock.now - one.bornAt < one.lifetime;
    return (this.variants.get(key) ?? []).filter(isRival).length < maxVariants;
  }

  use(entry: Entry): void {
    if (this.entries.delete(entry)) this.entries.add(entry);
  }

  put(entry: Entry, maxVariants: number): void {
    const { key, scope, owner, selection } = entry;
    const others = (this.variants.get(key) ?? []).filter(
      (one) => one.scope === scope && (one.owner === owner || one.owner === null),
    );
    const same = (one: Entry): boolean =>
      one.selection === selection || one.vary.join() !== entry.vary.join();
    const kept = others.filter((one) => !same(one));
    for (const old of [
      ...others.filter(same),
      ...kept.slice(0, Math.max(0, kept.length + 1 - maxVariants)),
    ])
      this.remove(old);
    const all = [...(this.variants.get(key) ?? []), entry];
    this.variants.set(key, all);
    if (all.length > MAX_PER_KEY) this.remove(all[0]);
    this.entries.add(entry);
    this.bytes += sizeOf(entry);
    this.passes.delete(digest(key));
    this.shrinkTo(this.maxBytes);
  }

  shrinkTo(bytes: number): void {
    for (const oldest of this.entries) {
      if (this.bytes <= bytes) break;
      this.remove(oldest);
    }
  }

  invalidate(key: string): void {
    for (const entry of this.variants.get(key) ?? []) this.remove(entry);
    for (const miss of this.misses.get(key) ?? []) miss.outdated = true;
  }

  beginMiss(key: string): Miss {
    const miss = { waiters: new Set<() => void>(), outdated: false };
    this.misses.set(key, (this.misses.get(key) ?? new Set()).add(miss));
    return miss;
  }

  endMiss(key: string, miss: Miss): void {
    const all = this.misses.get(key);
    if (all?.delete(miss) && all.size === 0) this.misses.delete(key);
    for (const wake of miss.waiters) wake();
  }

  /** The miss that a request for this key should wait for, if any. */
  leaderOf(key: string): Miss | undefined {
    return (this.passes.get(digest(key)) ?? 0) > this.clock.now
      ? undefined
      : this.misses.get(key)?.values().next().value;
  }

  pass(key: string): void {
    if (this.passes.size >= MAX_PASSES) this.passes.clear();
    this.passes.set(digest(key), this.clock.now + PASS_TIME);
  }

  close(): void {
    this.timer.cancel();
  }

  private remove(entry: Entry): void {
    const rest = this.variants.get(entry.key)?.filter((one) => one !== entry) ?? [];
    if (rest.length > 0) this.variants.set(entry.key, rest);
    else this.variants.delete(entry.key);
    this.entries.delete(entry);
    this.bytes -= sizeOf(entry);
  }

  private sweep(): void {
    for (const entry of this.entries) {
      const keep = entry.lifetime + (hasValidator(entry.headers) ? STALE_KEEP : 0);
      if (this.clock.now - entry.bornAt > keep) this.remove(entry);
    }
    if (this.entries.size + this.misses.size === 0) this.onEmpty();
    else this.timer = this.clock.after(SWEEP_EVERY, () => this.sweep());
  }
}

/** Two keys that share one merely do not collapse, and a long URL is not kept. */
function digest(key: string): number {
  let hash = 0;
  for (let i = 0; i < key.length; i++) hash = (Math.imul(hash, 31) + key.charCodeAt(i)) | 0;
  return hash;
}

/** By name. A store comes with its first request, and goes when it is empty. */
export class Stores extends Map<string, Store> {
  obtain(name: string, clock: Clock): Store {
    if (!this.has(name)) this.set(name, new Store(clock, () => this.delete(name)));
    return this.get(name) as Store;
  }

  shrink(): void {
    for (const store of this.values()) store.shrinkTo(store.bytes / 2);
  }

  close(): void {
    for (const store of this.values()) store.close();
  }
}

export function storesOf(shared: {
  part<T extends object>(key: string, make: () => T): T;
}): Stores {
  return shared.part('caches', () => new Stores());
}
