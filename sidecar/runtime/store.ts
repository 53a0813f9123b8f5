// The resources from every source, and the one path by which a change reaches the engine.
import type { Clock } from '../base/clock.js';
import type { Diagnostics } from '../base/diagnostics.js';
import { Slices, type Steps } from '../base/slices.js';
import { capacityFor, checkRoom } from '../model/capacity.js';
import { sameSpec } from '../model/compare.js';
import { costOfResource } from '../model/costs.js';
import {
  describeRejection,
  FieldError,
  KIND_ORDER,
  KINDS,
  rejectionOf,
  snakeCase,
  SOURCES,
  type Kind,
  type Rejection,
  type Resource,
  type ResourceKey,
  type ResourceOf,
  type ResourceSink,
  type Room,
  type Source,
  type Update,
} from '../model/resource.js';

/** What the store needs of whoever runs one kind of resource. Faults are thrown as FieldErrors. */
export interface KindRunner<K extends Kind> {
  /** Only checks it: for a resource that a later source hides. */
  check(resource: ResourceOf<K>): void;
  /** Puts it in force, or changes nothing. */
  put(resource: ResourceOf<K>, update: Update): void | Promise<void>;
  remove(name: string): void;
}

/** The kinds of an extension that the build leaves out have none. */
export type Runners = { [K in Kind]?: KindRunner<K> };

export function runnerOf(runners: Runners, kind: Kind): KindRunner<Kind> {
  const runner = runners[kind] as KindRunner<Kind> | undefined;
  if (runner === undefined)
    throw new Error(`this build has no extension that runs ${snakeCase(KINDS[kind].plural)}`);
  return runner;
}

/** One kind in each source. Null is a deletion at runtime, which hides the earlier sources. */
interface Layers {
  readonly file: Map<string, Resource>;
  readonly control: Map<string, Resource>;
  readonly runtime: Map<string, Resource | null>;
}

export interface StoredResource {
  readonly source: Source;
  readonly resource: Resource;
}

export interface ApplyReport {
  readonly source: Source;
  /** The resources that were added, replaced or removed. */
  readonly changed: number;
  readonly rejections: readonly Rejection[];
  /** The clock's times. */
  readonly startedAt: number;
  readonly endedAt: number;
}

const LARGE = 20_000;

function* byKind<T extends ResourceKey>(keys: readonly T[]): Steps<Map<Kind, T[]>> {
  const groups = new Map<Kind, T[]>();
  for (let at = 0; at < keys.length; at++) {
    const key = keys[at];
    const group = groups.get(key.kind);
    if (group === undefined) groups.set(key.kind, [key]);
    else group.push(key);
    if (at % 1000 === 999) yield;
  }
  return groups;
}

function inForce(layers: Layers, name: string): StoredResource | undefined {
  const source = SOURCES.findLast((one) => layers[one].has(name));
  const resource = source && layers[source].get(name);
  return resource ? { source, resource } : undefined;
}

export class Store implements ResourceSink {
  private readonly entries = Object.fromEntries(
    KIND_ORDER.map((kind) => [kind, { file: new Map(), control: new Map(), runtime: new Map() }]),
  ) as Record<Kind, Layers>;
  private tail: Promise<unknown> = Promise.resolve();
  private changed = 0;
  /** Null without a memory limit. A source asks it too, before it reads something large. */
  room: Room | null = null;
  /** Each is told of every update, once it has settled. */
  readonly onApplied: ((report: ApplyReport) => void)[] = [];
  /** Is told before each update that may take the store past LARGE resources. */
  onLarge: (() => void) | null = null;
  /** Is told of each resource that an update changes, before the update settles. */
  onChange: ((kind: Kind, name: string) => void) | null = null;

  constructor(
    private readonly runners: Runners,
    /** Runs after each update, as a part of it. */
    private readonly settle: () => Promise<void>,
    private readonly clock: Clock,
    private readonly diagnostics: Diagnostics,
  ) {}

  apply(update: Update): Promise<Rejection[]> {
    return this.inTurn(() => this.run(update));
  }

  /** As `apply`, for an update that depends on what is stored when its turn comes. */
  edit(makeUpdate: () => Update): Promise<Rejection[]> {
    return this.inTurn(() => this.run(makeUpdate()));
  }

  /** Runs `work` when no update is under way, and holds later ones back until it is done. */
  inTurn<T>(work: () => Promise<T>): Promise<T> {
    const result = this.tail.then(work);
    this.tail = result.catch(() => undefined);
    return result;
  }

  /** Throws what the resource would be refused for by itself, and changes nothing. */
  check(resource: Resource): void {
    (this.runners[resource.kind] as KindRunner<Kind>).check(resource);
  }

  /** The version of a resource that is in force. */
  get<K extends Kind>(kind: K, name: string): ResourceOf<K> | undefined {
    return inForce(this.entries[kind], name)?.resource as ResourceOf<K> | undefined;
  }

  /** Every resource in force. */
  *all(): Generator<StoredResource> {
    for (const kind of KIND_ORDER) {
      const layers = this.entries[kind];
      for (const source of SOURCES) {
        for (const name of layers[source].keys()) {
          if (SOURCES.find((one) => layers[one].has(name)) !== source) continue;
          const stored = inForce(layers, name);
          if (stored !== undefined) yield stored;
        }
      }
    }
  }

  /** Every resource accepted from one source, hidden or not. */
  *from(source: Source): Generator<Resource> {
    for (const kind of KIND_ORDER) yield* this.list(source, kind);
  }

  /** As `from`, for one kind. It is one copy of memory, so it may be taken of any number in one turn. */
  list(source: Source, kind: Kind): Resource[] {
    const layers = this.entries[kind];
    if (source !== 'runtime') return [...layers[source].values()];
    return [...layers.runtime.values()].filter((resource) => resource !== null);
  }

  /** What is new comes before what goes, and what is named before what names it. */
  private async run(given: Update): Promise<Rejection[]> {
    const { source, put = [] } = given;
    const startedAt = this.clock.tick();
    const held = KIND_ORDER.reduce((sum, kind) => sum + this.entries[kind][source].size, 0);
    if (held + put.length > LARGE) this.onLarge?.();
    const slices = new Slices(this.clock);
    const additions = await slices.run(byKind(put));
    const remove = given.complete
      ? await slices.run(this.missingFrom(source, additions))
      : (given.remove ?? []);
    if (this.room !== null && !given.fits) {
      const misfit = await slices.run(this.misfit({ source, put, remove }, this.room));
      if (misfit !== null) return this.announce(source, startedAt, 0, [misfit]);
    }
    const removals = await slices.run(byKind(remove));
    const update = { ...given, remove };
    const rejections: Rejection[] = [];
    this.changed = 0;

    for (const kind of KIND_ORDER) {
      for (const resource of additions.get(kind) ?? []) {
        try {
          await this.put(resource, update, slices);
        } catch (error) {
          rejections.push(rejectionOf(resource, error));
        }
        if (slices.spent) await slices.rest();
      }
    }
    // The last good copy of what was refused may need what the new whole has dropped.
    const removable = given.complete && rejections.length > 0 ? [] : KIND_ORDER.toReversed();
    for (const kind of removable) {
      for (const key of removals.get(kind) ?? []) {
        await this.remove(key, update);
        if (slices.spent) await slices.rest();
      }
    }
    await this.settle();
    return this.announce(source, startedAt, this.changed, rejections);
  }

  private announce(
    source: Source,
    startedAt: number,
    changed: number,
    rejections: Rejection[],
  ): Rejection[] {
    const report = { source, changed, rejections, startedAt, endedAt: this.clock.tick() };
    for (const listener of this.onApplied) listener(report);
    return rejections;
  }

  /** An update that does not fit is refused whole, in the name of its largest change. */
  private *misfit({ source, put = [], remove = [] }: Update, room: Room): Steps<Rejection | null> {
    let peak = 0;
    let freed = 0;
    let largest: { resource: Resource; cost: number } | null = null;
    for (const resource of put) {
      yield;
      const { kind, name, spec } = resource;
      const known = this.entries[kind][source].get(name);
      if (known && (yield* sameSpec(known.spec, spec))) continue;
      const replaced = inForce(this.entries[kind], name)?.resource;
      if (replaced) freed += yield* costOfResource(replaced);
      const cost = yield* costOfResource(resource);
      peak += cost;
      if (cost > (largest?.cost ?? 0)) largest = { resource, cost };
    }
    if (largest === null) return null;
    for (const { kind, name } of remove) {
      yield;
      const known = this.entries[kind][source].get(name);
      if (known) freed += yield* costOfResource(known);
    }
    const refusal = room.refusal({ peak, growth: peak - freed });
    if (refusal === null) return null;
    const reason = `nothing of its update is applied: ${refusal}`;
    return { ...rejectionOf(largest.resource, reason), whole: true };
  }

  private *missingFrom(source: Source, given: Map<Kind, Resource[]>): Steps<ResourceKey[]> {
    const missing: ResourceKey[] = [];
    for (const kind of KIND_ORDER) {
      const held = this.list(source, kind);
      if (held.length === 0) continue;
      const present = new Set<string>();
      for (const { name } of given.get(kind) ?? []) {
        present.add(name);
        yield;
      }
      for (const resource of held) {
        if (!present.has(resource.name)) missing.push(resource);
        yield;
      }
    }
    return missing;
  }

  private async put(resource: Resource, update: Update, slices: Slices): Promise<void> {
    const { kind, name, spec } = resource;
    const { source } = update;
    if (spec.name !== name)
      throw new FieldError(['name'], `must be the resource's name, "${name}"`);
    const runner = runnerOf(this.runners, kind);
    const layers = this.entries[kind];

    // The same resource sent again is no change, and so does not end a runtime overlay.
    const known = layers[source].get(name);
    if (!known) checkRoom(layers[source].size, capacityFor(kind));
    if (!known || !(await slices.run(sameSpec(known.spec, spec)))) {
      if (source === 'file' && layers.control.has(name)) {
        runner.check(resource);
      } else {
        const pending = runner.put(resource, update);
        if (pending !== undefined) await pending;
        layers.runtime.delete(name);
        this.changed++;
        this.onChange?.(kind, name);
      }
    }
    layers[source].set(name, resource);
  }

  private async remove({ kind, name }: ResourceKey, update: Update): Promise<void> {
    const { source } = update;
    const layers = this.entries[kind];
    const underlies = (): boolean => layers.file.has(name) || layers.control.has(name);
    if (!layers[source].delete(name) && !(source === 'runtime' && underlies())) return;
    this.changed++;
    this.onChange?.(kind, name);
    if (source === 'file' && layers.control.has(name)) return;
    if (source === 'runtime' && underlies()) layers.runtime.set(name, null);
    else layers.runtime.delete(name);

    const runner = this.runners[kind] as KindRunner<Kind>;
    const uncovered = inForce(layers, name)?.resource;
    if (uncovered === undefined) return runner.remove(name);
    try {
      await runner.put(uncovered, update);
    } catch (error) {
      this.diagnostics.error('config', describeRejection(rejectionOf(uncovered, error)));
      for (const one of SOURCES) layers[one].delete(name);
      runner.remove(name);
    }
  }
}
