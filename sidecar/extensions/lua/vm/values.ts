// What passes between Lua and TypeScript. A string has one character for each byte.
import type { Args } from './args.js';

/** An array counts from 1 in Lua, and a plain object is a table with string keys. */
export type Value =
  | undefined
  | boolean
  | number
  | bigint
  | string
  | Buffer
  | Handle
  | Ref
  | Table
  | readonly Value[]
  | { readonly [key: string]: Value };

export type Table = Map<Value, Value>;

/** A method returns it to hold its script, and is called again with the same arguments at each wake. */
export const WAIT = Symbol('wait');

/** Several results of one call. */
export class Results {
  constructor(readonly values: readonly Value[]) {}
}

export type Outcome = Value | Results | typeof WAIT | void;
export type HostFunction = (args: Args) => Outcome;
export type Methods<T> = Record<string, (self: T, args: Args) => Outcome>;

export interface LuaClass<T> {
  readonly name: string;
  /** Their arguments count from 1, after the object itself. */
  readonly methods: Methods<T>;
  /** Makes a method that is not listed, or gives undefined. */
  findMethod?(name: string): Methods<T>[string] | undefined;
  /** An attribute, read afresh each time. */
  field?(self: T, name: string): Value;
  /** What `pairs` gives. */
  entries?(self: T): Iterator<[Value, Value]>;
  /** Lua has no more use for the object. */
  collect?(self: T): void;
}

/** An object of ours, as Lua holds it. */
export class Handle {
  constructor(
    readonly type: LuaClass<never>,
    readonly self: unknown,
  ) {}
}

export function handle<T>(type: LuaClass<T>, self: T): Handle {
  return new Handle(type, self);
}

/** A value of Lua's that we hold. */
export class Ref {
  constructor(
    readonly index: number,
    /** Optional, but it frees Lua's memory without waiting for our own collector. */
    readonly release: () => void,
  ) {}
}

/** Text for a person, from a script's bytes. */
export function decode(bytes: string): string {
  return Buffer.from(bytes, 'latin1').toString();
}
