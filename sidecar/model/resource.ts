// What a resource is, and the contract between those who supply resources and the store.
import { messageOf } from '../base/diagnostics.js';
import type { Steps } from '../base/slices.js';
import type * as spec from './generated/types.js';

/**
 * A spec is the plain-object form of a protobuf message: camelCase keys, unset fields absent,
 * durations in milliseconds, and enum values as lower-case words without their prefix.
 */
export interface Specs {
  settings: spec.Settings;
  patternSet: spec.PatternSet;
  userList: spec.UserList;
  module: spec.Module;
  ring: spec.Ring;
  secret: spec.Secret;
  resolver: spec.Resolver;
  peerGroup: spec.PeerGroup;
  stickTable: spec.StickTable;
  luaScript: spec.LuaScript;
  cluster: spec.Cluster;
  server: spec.Server;
  logForwarder: spec.LogForwarder;
  listener: spec.Listener;
}

export type Kind = keyof Specs;

/** Each kind's message, and its key in files and in ApplyRequest. A kind may name only those before it. */
export const KINDS: Record<Kind, { message: string; plural: string }> = {
  patternSet: { message: 'PatternSet', plural: 'patternSets' },
  secret: { message: 'Secret', plural: 'secrets' },
  userList: { message: 'UserList', plural: 'userLists' },
  module: { message: 'Module', plural: 'modules' },
  resolver: { message: 'Resolver', plural: 'resolvers' },
  peerGroup: { message: 'PeerGroup', plural: 'peerGroups' },
  stickTable: { message: 'StickTable', plural: 'stickTables' },
  luaScript: { message: 'LuaScript', plural: 'luaScripts' },
  settings: { message: 'Settings', plural: 'settings' },
  ring: { message: 'Ring', plural: 'rings' },
  cluster: { message: 'Cluster', plural: 'clusters' },
  server: { message: 'Server', plural: 'servers' },
  logForwarder: { message: 'LogForwarder', plural: 'logForwarders' },
  listener: { message: 'Listener', plural: 'listeners' },
};

export const KIND_ORDER = Object.keys(KINDS) as Kind[];

export function typeUrl(kind: Kind): string {
  return `type.googleapis.com/pillion.v1.${KINDS[kind].message}`;
}

export function splitServerName(name: string): [cluster: string, server: string] {
  const slash = name.indexOf('/');
  return [name.slice(0, Math.max(slash, 0)), name.slice(slash + 1)];
}

export interface ResourceKey {
  kind: Kind;
  name: string;
}

/** A field of a spec, as spec keys and list indexes: `['routes', 2, 'match', 'pathPrefix']`. */
export type FieldPath = readonly (string | number)[];

/** One resource's use of another, which must be there before the user can serve. */
export interface Need extends ResourceKey {
  /** How messages speak of it, if it is a part of a resource and not a whole one. */
  label?: string;
  /** The user's field that names it. */
  field: FieldPath;
  /** Gets the compiled resource ready for this use. Throws if it is not fit for that. */
  prepare?(value: unknown): void;
  /** The long part of `prepare`, for a value that nothing uses yet. */
  prepareUnused?(value: unknown): Steps<unknown>;
  /** For a pattern set that is read from a file: its lines have values. */
  asMap?: boolean;
  /** For such a set: this use does without the file. */
  optional?: boolean;
  /** The spec that it has unless a resource of its name is given. */
  implied?: Specs[Kind];
  /** The name under which an earlier release saved the state of what is implied. */
  formerName?: string;
}

export interface ResourceOf<K extends Kind> {
  kind: K;
  name: string;
  /** Never changed once it is handed over. */
  spec: Specs[K];
  /** For one that is implied: see `Need`. */
  formerName?: string;
  /** The control plane's version of it. */
  version?: string;
  /** "file:line:column" of a field, for a resource that came from a file. */
  locate?: (field: FieldPath) => string;
}

export type Resource = { [K in Kind]: ResourceOf<K> }[Kind];

/** Where resources come from. For one name, a later source hides an earlier one. */
export const SOURCES = ['file', 'control', 'runtime'] as const;
export type Source = (typeof SOURCES)[number];

export interface Update {
  source: Source;
  put?: readonly Resource[];
  remove?: readonly ResourceKey[];
  /** `put` is all that this source has, so what it gave before and lacks now is removed, if all of `put` is accepted. */
  complete?: boolean;
  /** The source has made sure that it fits into memory. */
  fits?: boolean;
}

export interface Rejection extends ResourceKey {
  field: FieldPath;
  reason: string;
  /** "file:line:column", where that is known. */
  place?: string;
  /** All of the update is refused with it, its removals too. */
  whole?: boolean;
}

/** An estimate of the memory that a change takes, in bytes. */
export interface Cost {
  /** While the change is made, with the old versions still in place. */
  readonly peak: number;
  /** What stays once those have gone. */
  readonly growth: number;
}

export interface Room {
  /** Why the change does not fit, or null if it may be made. */
  refusal(cost: Cost): string | null;
}

export interface ResourceSink {
  /** Applies what is valid, and returns the rest; each of those keeps its last good copy. */
  apply(update: Update): Promise<Rejection[]>;
}

/** Thrown by whatever decodes, checks or compiles a spec. */
export class FieldError extends Error {
  constructor(
    readonly field: FieldPath,
    reason: string,
    /** Further faults that were found with this one. */
    readonly others: readonly FieldError[] = [],
  ) {
    super(reason);
  }

  under(prefix: FieldPath): FieldError {
    const others = this.others.map((other) => other.under(prefix));
    return new FieldError([...prefix, ...this.field], this.message, others);
  }
}

export function placed(field: FieldPath, error: unknown): FieldError {
  return error instanceof FieldError ? error.under(field) : new FieldError(field, messageOf(error));
}

/** Runs `work`, and places whatever it throws at or under `field`. */
export function within<T>(field: FieldPath, work: () => T): T {
  try {
    return work();
  } catch (error) {
    throw placed(field, error);
  }
}

export function snakeCase(key: string): string {
  return key.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);
}

/** As in: pattern set "hosts" */
export function describeKey({ kind, name, label }: ResourceKey & Pick<Need, 'label'>): string {
  if (label !== undefined) return label;
  return `${snakeCase(kind).replaceAll('_', ' ')} "${name}"`;
}

/** `mesh.yaml:14:9  clusters[app].balance: unknown algorithm ...` */
export function describeRejection({ kind, name, field, reason, place }: Rejection): string {
  const steps = field.map((step) =>
    typeof step === 'number' ? `[${step}]` : `.${snakeCase(step)}`,
  );
  return `${place ? `${place}  ` : ''}${snakeCase(KINDS[kind].plural)}[${name}]${steps.join('')}: ${reason}`;
}

export function rejectionOf(resource: Resource, error: unknown): Rejection {
  const field = error instanceof FieldError ? error.field : [];
  const { kind, name } = resource;
  return { kind, name, field, reason: messageOf(error), place: resource.locate?.(field) };
}
