// The arguments of a call from Lua, read and checked one at a time.
import type { Job } from './job.js';
import { Type, type Stack } from './stack.js';
import { Handle, type LuaClass, type Ref, type Table, type Value } from './values.js';

export class Args {
  constructor(
    private readonly stack: Stack,
    private readonly thread: number,
    private readonly running: Job | null,
    /** How many come before the first, as the object of a method does. */
    private readonly skipped = 0,
  ) {}

  /** The one that makes the call. */
  get job(): Job {
    if (this.running === null) throw new Error('it cannot be called here');
    return this.running;
  }

  get count(): number {
    return this.stack.c.lua_gettop(this.thread) - this.skipped;
  }

  afterSelf(): Args {
    return new Args(this.stack, this.thread, this.running, 1);
  }

  has(at: number): boolean {
    return this.typeOf(at) > Type.Nil;
  }

  value(at: number): Value {
    return this.stack.read(this.thread, at + this.skipped);
  }

  /** Those from this one on. */
  rest(from: number): Value[] {
    return Array.from({ length: this.count - from + 1 }, (_, step) => this.value(from + step));
  }

  text(at: number): string {
    this.expect(at, 'a string', Type.String, Type.Number);
    return this.stack.readText(this.thread, at + this.skipped);
  }

  /** As `text`, with no copy. It is good only until Lua next runs. */
  view(at: number): Buffer {
    this.expect(at, 'a string', Type.String, Type.Number);
    return this.stack.viewText(this.thread, at + this.skipped);
  }

  number(at: number): number {
    this.expect(at, 'a number', Type.Number, Type.String);
    const number = Number(this.value(at));
    if (Number.isNaN(number)) throw new Error(`argument ${at} must be a number`);
    return number;
  }

  integer(at: number, fallback?: number): number {
    return fallback !== undefined && !this.has(at) ? fallback : Math.trunc(this.number(at));
  }

  flag(at: number): boolean {
    return this.has(at) && this.value(at) !== false;
  }

  table(at: number): Table {
    const value = this.value(at);
    if (!(value instanceof Map)) throw new Error(`argument ${at} must be a table`);
    return value;
  }

  /** As `table`, for one that is flat and may be of any size. */
  pairs(at: number): Table {
    this.expect(at, 'a table', Type.Table);
    return this.stack.readLargeTable(this.thread, at + this.skipped);
  }

  /** The strings of an array. */
  list(at: number): string[] {
    return [...this.table(at).values()].map(String);
  }

  object<T>(at: number, type: LuaClass<T>): T {
    const value = this.value(at);
    if (value instanceof Handle && value.type === type) return value.self as T;
    throw new Error(`it needs a ${type.name} object`);
  }

  /** Any value, kept in Lua as it is. */
  keep(at: number): Ref {
    if (at > this.count) throw new Error(`argument ${at} is missing`);
    return this.stack.keep(this.thread, at + this.skipped);
  }

  callback(at: number): Ref {
    this.expect(at, 'a function', Type.Function);
    return this.keep(at);
  }

  /** For a finalizer. */
  dropSelf(): void {
    this.stack.dropHandle(this.thread, 1);
  }

  private typeOf(at: number): Type {
    return this.stack.c.lua_type(this.thread, at + this.skipped);
  }

  private expect(at: number, what: string, ...types: Type[]): void {
    if (!types.includes(this.typeOf(at))) throw new Error(`argument ${at} must be ${what}`);
  }
}
