// Holds Envoy's resources, and keeps their translation up to date. A change translates again only what has read it.
import { isDeepStrictEqual } from 'node:util';
import { messageOf } from '../../base/diagnostics.js';
import {
  FieldError,
  type FieldPath,
  type Resource,
  type ResourceKey,
} from '../../model/resource.js';
import { checkSource, describePath, type StaticResource } from './bootstrap.js';
import { translateCluster } from './cluster.js';
import { isVirtual, translateListener } from './listener.js';
import { Part } from './part.js';
import type { Message } from './schema.js';
import type { EnvoyKind, Site } from './site.js';

/** How long a cluster that a route names, and that is not there, is taken to be on its way. */
export const CLUSTER_GRACE = 5000;
/** What a listener that hands connections on depends on. */
const VIRTUAL_LISTENERS = 'listener';

type Key = `${EnvoyKind} ${string}` | typeof VIRTUAL_LISTENERS;

interface Held {
  readonly kind: EnvoyKind;
  readonly name: string;
  readonly message: Message;
  readonly locate?: (field: FieldPath) => string;
}

/** The translation of one listener or cluster. */
interface Unit {
  /** All that it has asked about, and of those, what it subscribes to. */
  readonly reads: Set<Key>;
  readonly wants: Set<Key>;
  /** While something is awaited, its earlier outputs stay in force. */
  waits: boolean;
  outputs: Map<string, Resource>;
}

/** A fault, with the resource that it is in. */
export class EnvoyError extends Error {}

/** Less the fields that are undefined, as a spec has none. */
function compact<T>(value: T): T {
  return JSON.parse(JSON.stringify(value));
}

export class World {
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

  constructor(
    private readonly now: () => number,
    private readonly note: (text: string) => void,
    /** Clusters can still come. */
    private readonly dynamic: boolean,
  ) {}

  /** Throws an EnvoyError. */
  start(resources: readonly StaticResource[]): void {
    const keys = resources.map(({ kind, message, locate }) => {
      const key: Key = `${kind} ${message.name}`;
      if (this.held.has(key))
        throw new EnvoyError(`${locate([])}  the name "${message.name}" is given twice`);
      this.held.set(key, { kind, name: String(message.name), message, locate });
      return key;
    });
    this.retranslate(keys);
  }

  /** The names of that kind which are subscribed to. */
  wanted(kind: EnvoyKind): string[] {
    const keys = new Set([...this.units.values()].flatMap(({ wants }) => [...wants]));
    return [...keys]
      .filter((key) => key.startsWith(`${kind} `))
      .map((key) => key.slice(kind.length + 1));
  }

  get waiting(): boolean {
    return [...this.units.values()].some(({ waits }) => waits);
  }

  /** Null removes it. Throws an EnvoyError, having changed nothing. */
  set(kind: EnvoyKind, name: string, message: Message | null): void {
    const key: Key = `${kind} ${name}`;
    const old = this.held.get(key);
    if (old?.locate !== undefined)
      throw new EnvoyError(`${kind}[${name}]: the bootstrap file has one of this name`);
    if (isDeepStrictEqual(old?.message ?? null, message)) return;
    const virtual =
      kind === 'listener' &&
      [old?.message, message].some((one) => one && isVirtual(new Part(one, [], () => {})));
    if (message === null) this.held.delete(key);
    else this.held.set(key, { kind, name, message });
    try {
      // Whoever only asks whether a cluster is there does not care what is in it.
      const appears = kind === 'cluster' && (old === undefined) !== (message === null);
      this.retranslate([
        key,
        ...(this.readers.get(key) ?? []),
        ...(appears ? (this.readers.get(`cluster ?${name}`) ?? []) : []),
        ...((virtual && this.readers.get(VIRTUAL_LISTENERS)) || []),
      ]);
    } catch (error) {
      if (old === undefined) this.held.delete(key);
      else this.held.set(key, old);
      throw error;
    }
    this.absent.delete(key);
    if (kind === 'cluster' && message !== null) this.missed.delete(name);
  }

  /** What is subscribed to and has not come is taken not to exist. It may still come. */
  giveUp(): void {
    const waiting = [...this.units].filter(([, { waits }]) => waits);
    for (const [, { wants }] of waiting)
      for (const key of wants) if (!this.held.has(key)) this.absent.add(key);
    this.retranslate(waiting.map(([key]) => key));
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
  private retranslate(keys: readonly Key[]): void {
    const roots = [...new Set(keys)].filter((key) => /^(listener|cluster) /.test(key));
    const results = roots.map(
      (key) =>
        [key, this.held.has(key) ? this.translate(this.held.get(key) as Held) : undefined] as const,
    );
    for (const [key, unit] of results) this.commit(key, unit);
  }

  private translate(root: Held): Unit {
    const unit: Unit = { reads: new Set(), wants: new Set(), waits: false, outputs: new Map() };
    const opened = new Map<Held, Part>();
    const partOf = (held: Held): Part =>
      new Part(held.message, [`${held.kind} ${held.name}`], this.note);
    const peek = (key: Key): Held | undefined => (unit.reads.add(key), this.held.get(key));
    const site: Site = {
      peek(kind, name) {
        const held = peek(`${kind} ${name}`);
        return held && partOf(held);
      },
      find: (kind, name, source) => {
        const key: Key = `${kind} ${name}`;
        const held = peek(key);
        if (source !== undefined) {
          checkSource(source);
          unit.wants.add(key);
        } else if (held === undefined) throw new Error(`there is no static ${kind} "${name}"`);
        if (held === undefined)
          return void (unit.waits ||= kind === 'secret' || !this.absent.has(key));
        if (!opened.has(held)) opened.set(held, partOf(held));
        return opened.get(held);
      },
      hasCluster: (name) => {
        unit.reads.add(`cluster ?${name}`);
        if (this.held.has(`cluster ${name}`)) return true;
        if (!this.dynamic) throw new Error(`there is no cluster "${name}"`);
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
      emit(kind, spec) {
        // Files may be named only by what the bootstrap file has, all of it.
        const local =
          root.locate !== undefined &&
          (kind !== 'secret' ||
            [...opened.keys()].every((held) => held.kind !== 'secret' || held.locate));
        const resource = {
          kind,
          name: spec.name,
          spec: compact(spec),
          ...(local && { locate: () => root.locate?.([]) }),
        };
        unit.outputs.set(`${kind} ${spec.name}`, resource as Resource);
      },
    };
    try {
      opened.set(root, partOf(root));
      (root.kind === 'listener' ? translateListener : translateCluster)(
        opened.get(root) as Part,
        site,
      );
      for (const part of opened.values()) part.finish();
    } catch (error) {
      const [key = `${root.kind} ${root.name}`, ...field] =
        error instanceof FieldError ? error.field : [];
      const { kind, name, locate } = this.held.get(key as Key) ?? root;
      throw new EnvoyError(
        `${locate ? `${locate(field)}  ` : ''}${kind}[${name}]${describePath(field)}: ${messageOf(error)}`,
        { cause: error },
      );
    }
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
    if (unit === undefined) this.units.delete(key);
    else this.units.set(key, unit);
    if (unit?.waits) return void (unit.outputs = before);
    for (const [id, resource] of unit?.outputs ?? []) {
      if (!before.has(id)) this.owners.set(id, (this.owners.get(id) ?? 0) + 1);
      if (!isDeepStrictEqual(before.get(id)?.spec, resource.spec)) this.changes.set(id, resource);
    }
    for (const [id, { kind, name }] of before) {
      if (unit?.outputs.has(id)) continue;
      const left = (this.owners.get(id) ?? 1) - 1;
      if (left > 0) this.owners.set(id, left);
      else {
        this.owners.delete(id);
        this.changes.set(id, { kind, name });
      }
    }
  }
}
