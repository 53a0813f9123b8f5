// Holds Envoy's resources, and keeps their translation up to date. A change translates again only what has read it.
import { isDeepStrictEqual } from 'node:util';
import { loadPart } from '../../base/load.js';
import type { Listener } from '../../model/generated/types.js';
import {
  FieldError,
  type FieldPath,
  type Resource,
  type ResourceKey,
  type ResourceOf,
} from '../../model/resource.js';
import { describeField, EnvoyError, MissingResource, placeOfOutput } from './blame.js';
import type { StaticResource, Where } from './bootstrap.js';
import { withCarried } from './carried.js';
import { translateCluster } from './cluster.js';
import { bindDiscovered } from './discovered.js';
import { isVirtual, translateListener } from './listener.js';
import { Part } from './part.js';
import { bringsFilters } from './pushed-filters.js';
import { runtimeOf } from './runtime.js';
import { withRuntime } from './runtime-keys.js';
import type { Message } from './schema.js';
import { renewIn, sortReaders } from './secret-readers.js';
import { nameOf, type EnvoyKind, type Site } from './site.js';
import { sourceOf, type Source } from './sources.js';
import { HeldNames, type FileCheck, type Want, type Wildcards } from './wants.js';

/** How long a cluster that a route names, and that is not there, is taken to be on its way. */
export const CLUSTER_GRACE = 5000;
/** With more listeners, whoever hands connections on is translated once for a whole response. */
const FEW_LISTENERS = 32;
const MAX_SHARED_SECRETS = 1000;
/** What a listener that hands connections on depends on. */
const VIRTUAL_LISTENERS = 'listener';

export type Key = `${EnvoyKind} ${string}` | typeof VIRTUAL_LISTENERS;

/** A resource as its source has given it. */
export interface Origin {
  readonly version: string;
  readonly bytes: Uint8Array;
  /** The bytes are JSON, and not the wire's form. */
  readonly isText?: boolean;
}

export interface Held {
  readonly kind: EnvoyKind;
  readonly name: string;
  readonly message: Message;
  /** Only for what is trusted: a resource of the bootstrap, or of a file that such a resource names. */
  locate?: (field: FieldPath) => string;
  /** For all but those of the bootstrap. */
  origin?: Origin;
}

/** The translation of one listener or cluster. */
export interface Unit {
  readonly root: Held;
  /** The resources that it was made from, the root included. */
  inputs: Held[];
  /** All that it has asked about, and of those, what it subscribes to. */
  readonly reads: Set<Key>;
  readonly wants: Map<Key, Want>;
  /** While something is awaited, its earlier outputs stay in force. */
  waits: boolean;
  lacksSecret: boolean;
  /** It refuses traffic for lack of a filter's settings. */
  failsClosed: boolean;
  /** What this translation has given. */
  readonly draft: Map<string, Resource>;
  /** What the engine is to have. */
  outputs: Map<string, Resource>;
}

/** Throws if the engine would refuse the output. */
export type OutputCheck = (output: Resource, lacksSecret: boolean) => void;

const keyOf = ({ kind, name }: Pick<Held, 'kind' | 'name'>): Key => `${kind} ${name}`;

export { EnvoyError };

/** Less the fields that are undefined, as a spec has none. */
function compact<T>(value: T): T {
  return JSON.parse(JSON.stringify(value));
}

/** The same for a flat spec, with no copy of its text. */
function defined(spec: object): object {
  return Object.fromEntries(Object.entries(spec).filter(([, value]) => value !== undefined));
}

export class Translator {
  private readonly held = new Map<Key, Held>();
  private readonly units = new Map<Key, Unit>();
  private readonly readers = new Map<Key, Set<Key>>();
  /** Subscribed to, and not seen in time. */
  private readonly absent = new Set<Key>();
  /** By cluster, when it was first missed. */
  private readonly missed = new Map<string, number>();
  /** Several units may give one secret, or the settings. */
  private readonly owners = new Map<string, number>();
  private readonly changes = new Map<string, Resource | ResourceKey>();
  /** By kind and name, those of `held` that have been pushed. */
  private readonly pushedByKind = new Map<EnvoyKind, Map<string, Held>>();
  /** For each unit, the inputs of its last translation that has served. */
  private readonly served = new Map<Key, readonly Held[]>();
  /** The units whose translation has not served yet. */
  private readonly unconfirmed = new Set<Key>();
  private readonly unprobed = new Set<Key>();
  /** The outputs that the engine has refused, which a new translation must offer again. */
  private readonly refused = new Set<string>();

  /** The outputs that have passed a check. Checking a key takes milliseconds. */
  private readonly checked = new WeakSet<Resource>();
  private readonly heldNames: HeldNames;
  private handOffsAreStale = false;
  private readonly secrets = new Map<string, WeakRef<Resource>>();

  constructor(
    private readonly now: () => number,
    private readonly note: (text: string, level: 'info' | 'warn', where: Where) => void,
    private readonly wildcards: Wildcards,
    private readonly bootstrap: Message = {},
    checkFile?: FileCheck,
  ) {
    this.heldNames = new HeldNames(checkFile);
  }

  /** Throws an EnvoyError. */
  start(resources: readonly StaticResource[]): void {
    const keys = resources.map(({ kind, message, locate }) => {
      const key: Key = `${kind} ${message.name}`;
      const held = { kind, name: String(message.name), message, locate };
      if (this.held.has(key))
        throw new EnvoyError(`${locate([])}  the name "${message.name}" is given twice`, held);
      this.held.set(key, held);
      return key;
    });
    this.retranslate(keys);
  }

  /** What is subscribed to of that kind, by held name. Any other name is free for a new source. */
  wanted(kind: EnvoyKind): Map<string, Want> {
    const prefix = `${kind} `;
    const sources = new Map<string, Want>();
    for (const { wants } of this.units.values())
      for (const [key, source] of wants)
        if (key.startsWith(prefix)) sources.set(key.slice(prefix.length), source);
    this.heldNames.keepOnly(kind, sources);
    return sources;
  }

  /** Names a listener or a cluster that waits, and what for. */
  get firstWait(): string | null {
    for (const { root, waits, failsClosed, wants } of this.units.values()) {
      const lacking =
        (waits || failsClosed) && [...wants.keys()].find((key) => !this.held.has(key));
      if (lacking) return `${root.kind}[${root.name}] waits for ${lacking.replace(' ', '[')}]`;
    }
    return null;
  }

  get waiting(): boolean {
    return [...this.units.values()].some(({ waits, failsClosed }) => waits || failsClosed);
  }

  get awaitsAggregated(): boolean {
    const isAggregated = ({ provider }: Want): boolean => provider.type === 'ads';
    const units = [...this.units.values()];
    return units.some(({ waits, wants }) => waits && [...wants.values()].some(isAggregated));
  }

  get hasChanges(): boolean {
    return this.changes.size > 0;
  }

  pushed(kind: EnvoyKind): ReadonlyMap<string, Held> {
    return this.pushedOf(kind);
  }

  /** Throws an EnvoyError, having changed nothing. An equal resource only renews the version. */
  put(next: Held, check?: OutputCheck): void {
    const old = this.held.get(keyOf(next));
    if (old !== undefined && old.origin === undefined)
      throw new EnvoyError(`${next.kind}[${next.name}]: the bootstrap file has one of this name`);
    if (old === undefined || !isDeepStrictEqual(old.message, next.message))
      return this.replace(next, next, check);
    old.origin = next.origin;
    old.locate = next.locate;
  }

  remove(kind: EnvoyKind, name: string): void {
    if (!this.pushedOf(kind).has(name)) return;
    const key = keyOf({ kind, name });
    // A filter's settings that are withdrawn must not stay in force while others are awaited.
    if (kind === 'extension' && this.readers.has(key)) this.absent.add(key);
    this.replace({ kind, name }, undefined);
  }

  /** Takes back a refused resource, for `earlier` or else for the last copy that has served. */
  revert(culprit: Held, earlier: Held | undefined): void {
    const [root, ...named] = this.served.get(keyOf(culprit)) ?? [];
    // What only the copy that has served named may have been let go of since.
    for (const held of named) if (!this.held.has(keyOf(held))) this.replace(held, held);
    // The engine must get back what has served, even if `earlier` is one that waits.
    if (culprit.kind === 'listener' || culprit.kind === 'cluster' || earlier === undefined)
      this.replace(culprit, root);
    if (earlier !== undefined && earlier !== root) this.replace(culprit, earlier);
  }

  /** It is a pushed listener or cluster of which no translation has served. */
  isUntried(root: Held): boolean {
    return root.origin !== undefined && this.served.get(keyOf(root))?.[0] !== root;
  }

  isRefused({ kind, name }: ResourceKey): boolean {
    return this.refused.has(`${kind} ${name}`);
  }

  /** Returns the units that have given this output. */
  markRefused({ kind, name }: ResourceKey): Unit[] {
    const id = `${kind} ${name}`;
    if (this.owners.has(id)) this.refused.add(id);
    const units = [...this.unconfirmed].map((key) => this.units.get(key) as Unit);
    return units.filter(({ draft, outputs }) => draft.has(id) || outputs.has(id));
  }

  /** Notes which translations serve, once the engine has had every change. Returns whether any is new. */
  confirm(warms: (output: Resource) => boolean): boolean {
    const before = this.unconfirmed.size;
    for (const key of this.unconfirmed) {
      const { waits, outputs, inputs } = this.units.get(key) as Unit;
      if (waits || [...outputs].some(([id, output]) => this.refused.has(id) || warms(output)))
        continue;
      this.served.set(key, inputs);
      this.unconfirmed.delete(key);
    }
    return this.unconfirmed.size < before;
  }

  /** The pushed resources, in which a listener or cluster that does not serve yet stands as the copy that does, if any. */
  lastGood(): Held[] {
    const good = new Map(this.held);
    for (const key of this.unconfirmed) {
      // One that has never served may want an address that the earlier copy of another still has.
      good.delete(key);
      for (const held of this.served.get(key) ?? []) good.set(keyOf(held), held);
    }
    // Where two units have different copies of what they share, the newer one has served too.
    for (const [key, { inputs }] of this.units)
      if (!this.unconfirmed.has(key)) for (const held of inputs) good.set(keyOf(held), held);
    return [...good.values()].filter(({ origin }) => origin !== undefined);
  }

  /** The listeners of the translations since the last call that wait, or that replace others. */
  takeUnprobed(): ResourceOf<'listener'>[] {
    const drafts = [...this.unprobed].flatMap((key) => [
      ...(this.units.get(key)?.draft.values() ?? []),
    ]);
    this.unprobed.clear();
    return drafts.filter((output) => output.kind === 'listener');
  }

  /** The changes to the engine's listeners, once nothing waits any more. */
  outlook(): { put: Resource[]; remove: ResourceKey[] } {
    const all = new Map(this.changes);
    for (const key of this.unconfirmed) {
      const { outputs, draft } = this.units.get(key) as Unit;
      for (const [id, { kind, name }] of outputs) all.set(id, { kind, name });
      for (const [id, output] of draft) all.set(id, output);
    }
    const listeners = [...all.values()].filter(({ kind }) => kind === 'listener');
    return {
      put: listeners.filter((one) => 'spec' in one),
      remove: listeners.filter((one) => !('spec' in one)),
    };
  }

  private pushedOf(kind: EnvoyKind): Map<string, Held> {
    const pushed = this.pushedByKind.get(kind) ?? new Map<string, Held>();
    this.pushedByKind.set(kind, pushed);
    return pushed;
  }

  /** Undefined removes it. Throws an EnvoyError, having changed nothing. */
  private replace(
    { kind, name }: Pick<Held, 'kind' | 'name'>,
    next: Held | undefined,
    check?: OutputCheck,
  ): void {
    const key = keyOf({ kind, name });
    const old = this.held.get(key);
    const virtual =
      kind === 'listener' &&
      [old?.message, next?.message].some((one) => one && isVirtual(new Part(one, [], () => {})));
    if (next === undefined) this.held.delete(key);
    else this.held.set(key, next);
    // The routes that name it may be about to go too, so it serves on for them.
    if (kind === 'cluster' && next === undefined && this.readers.has(`cluster ?${name}`))
      this.missed.set(name, this.now());
    try {
      // Whoever only asks whether a cluster is there does not care what is in it.
      const appears = kind === 'cluster' && (old === undefined) !== (next === undefined);
      const defers = virtual && this.pushedOf('listener').size > FEW_LISTENERS;
      this.handOffsAreStale ||= defers;
      const affected: Key[] = [
        key,
        ...(this.readers.get(key) ?? []),
        ...(appears ? (this.readers.get(`cluster ?${name}`) ?? []) : []),
        ...((virtual && !defers && this.readers.get(VIRTUAL_LISTENERS)) || []),
      ];
      if (next?.kind === 'secret') this.retranslateForSecret(old, next, check);
      else this.retranslate(affected, check);
    } catch (error) {
      if (old === undefined) this.held.delete(key);
      else this.held.set(key, old);
      throw error;
    }
    if (next !== undefined) this.absent.delete(key);
    if (next === undefined) this.pushedOf(kind).delete(name);
    else this.pushedOf(kind).set(name, next);
    if (kind === 'cluster' && next !== undefined) this.missed.delete(name);
  }

  private retranslateForSecret(old: Held | undefined, next: Held, check?: OutputCheck): void {
    const readers = [...(this.readers.get(keyOf(next)) ?? [])];
    const units = readers.map((key) => this.units.get(key) as Unit);
    const awaits = (key: Key): boolean => !this.held.has(key) && !this.absent.has(key);
    const { due, renewed } = sortReaders(units, old, next, awaits);
    this.retranslate(
      due.map(({ root }) => keyOf(root)),
      check,
    );
    const [first, ...others] = renewed;
    for (const unit of others) {
      renewIn(unit, next, this.units.get(keyOf(first.root)) as Unit);
      this.unconfirmed.add(keyOf(unit.root));
    }
  }

  private renewHandOffs(): void {
    if (!this.handOffsAreStale) return;
    this.handOffsAreStale = false;
    this.retranslate([...(this.readers.get(VIRTUAL_LISTENERS) ?? [])]);
  }

  /** What has not come when its wait is over is taken not to exist. It may still come. */
  giveUp(isOver: (source: Source, kind: EnvoyKind, name: string) => boolean): void {
    const waiting = [...this.units].filter(([, { waits }]) => waits);
    const before = this.absent.size;
    for (const [, { wants }] of waiting)
      for (const [key, source] of wants) {
        const [kind] = key.split(' ', 1) as [EnvoyKind];
        const name = key.slice(kind.length + 1);
        if (!this.held.has(key) && isOver(source, kind, name)) this.absent.add(key);
      }
    if (this.absent.size > before) this.retranslate(waiting.map(([key]) => key));
  }

  /** Gives up the clusters whose grace is over. Returns whether any other is still in its grace. */
  review(): boolean {
    const due = [...this.missed].filter(
      ([, since]) => since > -Infinity && this.now() - since >= CLUSTER_GRACE,
    );
    for (const [name] of due) this.missed.set(name, -Infinity);
    this.retranslate(due.flatMap(([name]) => [...(this.readers.get(`cluster ?${name}`) ?? [])]));
    for (const name of this.missed.keys())
      if (!this.readers.has(`cluster ?${name}`)) this.missed.delete(name);
    return [...this.missed.values()].some((since) => since > -Infinity);
  }

  /** What has changed since the last call. A cluster that is still `inUse` keeps its servers, and its removal waits. */
  takeChanges(inUse: (cluster: string) => boolean): {
    put: Resource[];
    remove: ResourceKey[];
    deferred: boolean;
  } {
    this.renewHandOffs();
    const all = [...this.changes];
    const kept = new Set(
      all.flatMap(([, one]) =>
        one.kind === 'cluster' && !('spec' in one) && inUse(one.name) ? [one.name] : [],
      ),
    );
    const due = all.filter(
      ([, one]) =>
        'spec' in one ||
        !['cluster', 'server'].includes(one.kind) ||
        !kept.has(one.name.split('/')[0]),
    );
    for (const [key] of due) this.changes.delete(key);
    const changes = due.map(([, one]) => one);
    return {
      put: changes.filter((one) => 'spec' in one),
      remove: changes.filter((one) => !('spec' in one)),
      deferred: kept.size > 0,
    };
  }

  /** All of them, or none. */
  private retranslate(keys: readonly Key[], check?: OutputCheck): void {
    const roots = [...new Set(keys)].filter((key) => /^(listener|cluster) /.test(key));
    const results = roots.map(
      (key) =>
        [key, this.held.has(key) ? this.translate(this.held.get(key) as Held) : undefined] as const,
    );
    for (const [key, unit] of results) if (unit && check) this.checkChanged(key, unit, check);
    for (const [key, unit] of results) this.commit(key, unit);
  }

  /** A unit that waits is checked too, so that a fault is laid to the resource that has brought it. */
  private checkChanged(key: Key, { draft, lacksSecret }: Unit, check: OutputCheck): void {
    const before = this.units.get(key)?.draft;
    for (const [id, output] of draft) {
      if (this.checked.has(output) || isDeepStrictEqual(before?.get(id)?.spec, output.spec))
        continue;
      check(output, lacksSecret);
      this.checked.add(output);
    }
  }

  /** Every cluster of a mesh gives the workload's secrets, which are then kept and checked once. */
  private shared(id: string, secret: Resource): Resource {
    const known = this.secrets.get(id)?.deref();
    if (known !== undefined && isDeepStrictEqual(known, secret)) return known;
    if (this.secrets.size >= MAX_SHARED_SECRETS) this.secrets.clear();
    this.secrets.set(id, new WeakRef(secret));
    return secret;
  }

  private readonly fixed = (kind: EnvoyKind, name: string): Message | undefined => {
    const held = this.held.get(`${kind} ${name}`);
    return held?.origin === undefined ? held?.message : undefined;
  };

  /** Notes what the unit wants of the ConfigSource, and returns the key under which that is held. */
  private subscribe({ root, wants }: Unit, kind: EnvoyKind, name: string, config: Part): Key {
    // A part's path starts with the key of the resource that it is in.
    const trusted = this.held.get(config.path[0] as Key)?.locate !== undefined;
    const self = root.origin && this.wildcards[root.kind];
    const want = { ...sourceOf(config, { fixed: this.fixed, trusted }, self), name };
    const isFixed = this.fixed(kind, name) !== undefined;
    const key: Key = `${kind} ${this.heldNames.claim(kind, want, config, isFixed)}`;
    wants.set(key, want);
    return key;
  }

  private translate(root: Held): Unit {
    const draft = new Map<string, Resource>();
    const unit: Unit = {
      root,
      inputs: [],
      reads: new Set(),
      wants: new Map(),
      waits: false,
      lacksSecret: false,
      failsClosed: false,
      draft,
      outputs: draft,
    };
    const opened = new Map<Held, Part>();
    const runtime = runtimeOf(this.bootstrap);
    const partOf = (held: Held): Part =>
      new Part(
        withRuntime(held.kind, held.message, runtime),
        [`${held.kind} ${held.name}`],
        (text, level = 'info', at = []) =>
          this.note(text, level, () => describeField(held, at.slice(1))),
        held.locate !== undefined,
      );
    const peek = (key: Key): Held | undefined => (unit.reads.add(key), this.held.get(key));
    const site: Site = {
      bootstrap: this.bootstrap,
      peek(kind, name) {
        const held = peek(`${kind} ${name}`);
        return held && partOf(held);
      },
      find: (kind, name, source, fallback) => {
        const key: Key = source ? this.subscribe(unit, kind, name, source) : `${kind} ${name}`;
        const held = peek(key);
        if (source === undefined && held === undefined) throw new MissingResource(kind, name);
        if (held === undefined) {
          if (fallback === 'at once') return undefined;
          unit.failsClosed ||= kind === 'extension' && fallback === undefined;
          unit.lacksSecret ||= kind === 'secret';
          unit.waits ||= !this.absent.has(key) || (kind === 'secret' && root.kind === 'listener');
          return undefined;
        }
        if (!opened.has(held)) opened.set(held, partOf(held));
        return opened.get(held);
      },
      isStatic: root.locate !== undefined,
      hasCluster: (name, isOptional) => {
        unit.reads.add(`cluster ?${name}`);
        if (this.held.has(`cluster ${name}`)) return true;
        if (isOptional && !this.missed.has(name)) return false;
        if (this.wildcards.cluster === undefined) throw new MissingResource('cluster', name);
        if (!this.missed.has(name)) this.missed.set(name, this.now());
        return this.missed.get(name) !== -Infinity;
      },
      virtualListeners: () => {
        unit.reads.add(VIRTUAL_LISTENERS);
        return [...this.held.values()]
          .filter(({ kind }) => kind === 'listener')
          .map(partOf)
          .filter(isVirtual);
      },
      emit: (kind, spec) => {
        // Files may be named only by what is trusted, all of it.
        const isPushedSecret = (held: Held): boolean =>
          held.kind === 'secret' && held.locate === undefined && nameOf(held.name) === spec.name;
        const local =
          root.locate !== undefined &&
          ![...opened.keys()].some(bringsFilters) &&
          (kind !== 'secret' || ![...opened.keys()].some(isPushedSecret));
        if (kind === 'listener' && root.locate !== undefined && !local)
          loadPart(() => import('./confined-logs.js')).confineLogs(
            spec as Listener,
            partOf(root).note,
          );
        const resource = {
          kind,
          name: spec.name,
          spec: kind === 'secret' ? defined(spec) : compact(spec),
          ...(local && { locate: (field: FieldPath) => placeOfOutput(root, spec, field) }),
        } as Resource;
        const id = `${kind} ${spec.name}`;
        draft.set(id, kind === 'secret' ? this.shared(id, resource) : resource);
      },
    };
    try {
      opened.set(root, partOf(root));
      const part = opened.get(root) as Part;
      if (root.kind === 'listener') {
        bindDiscovered(part, site);
        translateListener(part, withCarried(part, site));
      } else translateCluster(part, site);
      for (const read of opened.values()) read.finish();
    } catch (error) {
      const [key = `${root.kind} ${root.name}`, ...field] =
        error instanceof FieldError ? error.field : [];
      const place = error instanceof MissingResource ? error.fieldIn(root.message) : field;
      throw EnvoyError.of(this.held.get(key as Key) ?? root, place, error);
    }
    if (unit.lacksSecret && !unit.waits) {
      // Its requests fail, as in Envoy, and the listeners that name it serve the other clusters.
      draft.clear();
      site.emit('cluster', { name: nameOf(root.name), mayBeEmpty: true });
    }
    unit.inputs = [...opened.keys()];
    return unit;
  }

  private commit(key: Key, unit: Unit | undefined): void {
    const old = this.units.get(key);
    const before = old?.outputs ?? new Map<string, Resource>();
    for (const read of old?.reads ?? [])
      if (this.readers.get(read)?.delete(key) && this.readers.get(read)?.size === 0)
        this.readers.delete(read);
    for (const read of unit?.reads ?? [])
      this.readers.set(read, (this.readers.get(read) ?? new Set()).add(key));
    for (const read of old?.reads ?? []) if (!this.readers.has(read)) this.absent.delete(read);
    if (unit === undefined) {
      for (const byUnit of [this.units, this.served, this.unconfirmed]) byUnit.delete(key);
    } else {
      this.units.set(key, unit);
      this.unconfirmed.add(key);
      if (unit.root.kind === 'listener' && (unit.waits || before.size > 0)) this.unprobed.add(key);
    }
    if (unit?.waits) return void (unit.outputs = before);
    for (const [id, resource] of unit?.outputs ?? []) {
      if (!before.has(id)) this.owners.set(id, (this.owners.get(id) ?? 0) + 1);
      const again = this.refused.delete(id);
      if (again || !isDeepStrictEqual(before.get(id)?.spec, resource.spec))
        this.changes.set(id, resource);
    }
    for (const [id, { kind, name }] of before) {
      if (unit?.outputs.has(id)) continue;
      const left = (this.owners.get(id) ?? 1) - 1;
      if (left > 0) this.owners.set(id, left);
      else {
        this.owners.delete(id);
        this.refused.delete(id);
        this.changes.set(id, { kind, name });
      }
    }
  }
}
