// Runs the kinds of resource that only wait to be named by others, such as pattern sets.
import { messageOf } from '../../base/diagnostics.js';
import {
  describeKey,
  FieldError,
  type Kind,
  type Need,
  type ResourceKey,
  type ResourceOf,
  type Specs,
} from '../../model/resource.js';
import type { KindRunner } from '../store.js';

/** A resource in force, and what it names. */
export interface User extends ResourceKey {
  readonly needs: readonly Need[];
}

export class Registry<K extends Kind, T> implements KindRunner<K> {
  /** Deleted, and kept as they were for as long as something names them. */
  private readonly deleted = new Set<string>();

  constructor(
    private readonly kind: K,
    readonly items: Map<string, T>,
    /** It has no effect of its own, as its result may be dropped. */
    private readonly compile: (resource: ResourceOf<K>) => T,
    private readonly users: () => Iterable<User>,
    /** Told when an item comes, is replaced or goes. */
    private readonly onChange: (next: T | undefined, old: T | undefined) => void = () => {},
  ) {}

  check(resource: ResourceOf<K>): void {
    this.compile(resource);
  }

  put(resource: ResourceOf<K>): void | Promise<void> {
    this.accept(resource.name, this.compile(resource));
  }

  /** It stands as a deleted one does: until nothing names it, or a real one comes. */
  imply(name: string, spec: Specs[K], formerName?: string): void {
    if (this.items.has(name) && !this.deleted.has(name)) return;
    this.reload({ kind: this.kind, name, spec, formerName });
    this.deleted.add(name);
  }

  /** Compiles it again. One that is deleted stays so. */
  protected reload(resource: ResourceOf<K>): void {
    this.install(resource.name, this.compile(resource));
  }

  protected accept(name: string, item: T): void {
    this.install(name, item);
    this.deleted.delete(name);
  }

  private install(name: string, item: T): void {
    for (const [user, need] of this.uses(name)) {
      try {
        need.prepare?.(item);
      } catch (error) {
        throw new Error(`${describeKey(user)} cannot use it: ${messageOf(error)}`, {
          cause: error,
        });
      }
    }
    this.onChange(item, this.items.get(name));
    this.items.set(name, item);
  }

  remove(name: string): void {
    this.deleted.add(name);
  }

  settle(): void {
    if (this.deleted.size === 0) return;
    const unused = new Set(this.deleted);
    for (const { needs } of this.users()) {
      for (const { kind, name } of needs) if (kind === this.kind) unused.delete(name);
      if (unused.size === 0) return;
    }
    for (const name of unused) {
      this.onChange(undefined, this.items.get(name));
      this.items.delete(name);
      this.deleted.delete(name);
    }
  }

  protected *uses(name: string): Generator<[User, Need]> {
    for (const user of this.users()) {
      for (const need of user.needs)
        if (need.kind === this.kind && need.name === name) yield [user, need];
    }
  }
}

export type Registries = Partial<
  Record<
    Kind,
    {
      readonly items: ReadonlyMap<string, unknown>;
      imply?(name: string, spec: never, formerName?: string): void;
    }
  >
>;

/** Gets ready those that are there, and returns those that are not. Throws if one is unfit. */
export function prepareNeeds(needs: readonly Need[], registries: Registries): Need[] {
  return needs.filter((need) => {
    if (need.implied !== undefined)
      registries[need.kind]?.imply?.(need.name, need.implied as never, need.formerName);
    const item = registries[need.kind]?.items.get(need.name);
    try {
      if (item !== undefined) need.prepare?.(item);
    } catch (error) {
      throw new FieldError(need.field, `${describeKey(need)}: ${messageOf(error)}`);
    }
    return item === undefined;
  });
}
