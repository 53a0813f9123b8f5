// Moves values to and from a Lua thread's stack. Lua may run out of memory in any of it, so it runs protected.
import { Handle, Ref, type LuaClass, type Table, type Value } from './values.js';
import type { CApi, Wasm } from './wasm.js';

export const REGISTRY = -1_001_000;
const SCRATCH_BYTES = 16_384;
/** Of one table that is given to the API. */
const MAX_DEPTH = 5;
const MAX_ITEMS = 10_000;
/** In struct lua_Debug. */
const DEBUG = { size: 128, line: 24, source: 44 };

export enum Type {
  Nil = 0,
  Boolean = 1,
  Pointer = 2,
  Number = 3,
  String = 4,
  Table = 5,
  Function = 6,
}

export class Stack {
  readonly c: CApi;
  /** Room for one result of a C function. */
  readonly word: number;
  private readonly scratch: number;
  private readonly debug: number;
  private readonly handles = new Map<number, Handle>();
  private lastHandle = 0;
  private itemsLeft = 0;
  private readonly unused: number[] = [];
  private readonly forgotten = new FinalizationRegistry((index: number) => this.unused.push(index));

  constructor(
    private readonly wasm: Wasm,
    private readonly metatableOf: (type: LuaClass<never>, thread: number) => Ref,
    private readonly collectGarbage: (thread: number) => void,
  ) {
    this.c = wasm.c;
    this.word = this.c.malloc(8);
    this.scratch = this.c.malloc(SCRATCH_BYTES);
    this.debug = this.c.malloc(DEBUG.size);
  }

  push(thread: number, value: Value): void {
    const { c } = this;
    if (c.lua_checkstack(thread, 4) === 0) throw new Error('not enough memory');
    if (value === undefined) c.lua_pushnil(thread);
    else if (typeof value === 'boolean') c.lua_pushboolean(thread, Number(value));
    else if (typeof value === 'bigint') c.lua_pushinteger(thread, value);
    else if (Number.isSafeInteger(value)) c.lua_pushinteger(thread, BigInt(value as number));
    else if (typeof value === 'number') c.lua_pushnumber(thread, value);
    else if (typeof value === 'string' || Buffer.isBuffer(value))
      this.lend(thread, value, (pointer) => c.lua_pushlstring(thread, pointer, value.length));
    else if (value instanceof Ref) c.lua_rawgeti(thread, REGISTRY, BigInt(value.index));
    else if (value instanceof Handle) this.pushHandle(thread, value);
    else if (value instanceof Map) this.pushTable(thread, value);
    else if (Array.isArray(value))
      this.pushTable(
        thread,
        value.map((item, index) => [index + 1, item]),
      );
    else this.pushTable(thread, Object.entries(value));
  }

  /** Puts the bytes in Lua's memory while `use` runs. */
  lend<T>(thread: number, bytes: string | Buffer, use: (pointer: number) => T): T {
    const { c } = this;
    let pointer = bytes.length <= SCRATCH_BYTES ? this.scratch : c.malloc(bytes.length);
    if (pointer === 0) {
      this.collectGarbage(thread);
      pointer = c.malloc(bytes.length);
    }
    if (pointer === 0) throw new Error('not enough memory');
    if (typeof bytes === 'string') this.wasm.bytes.write(bytes, pointer, 'latin1');
    else bytes.copy(this.wasm.bytes, pointer);
    try {
      return use(pointer);
    } finally {
      if (pointer !== this.scratch) c.free(pointer);
    }
  }

  /** What we have no form for, such as a function, is undefined. No metamethod runs. */
  read(thread: number, index: number, depth = 0): Value {
    const { c } = this;
    switch (c.lua_type(thread, index)) {
      case Type.Boolean:
        return c.lua_toboolean(thread, index) !== 0;
      case Type.Number: {
        const number = c.lua_tonumberx(thread, index, 0);
        const large = !Number.isSafeInteger(number) && c.lua_isinteger(thread, index) !== 0;
        return large ? c.lua_tointegerx(thread, index, 0) : number;
      }
      case Type.String:
        return this.readText(thread, index);
      case Type.Table:
        return (
          this.handles.get(this.handleAt(thread, index)) ??
          this.readTable(thread, c.lua_absindex(thread, index), depth)
        );
      default:
        return undefined;
    }
  }

  /** Lua's own limit on memory bounds it. */
  readLargeTable(thread: number, index: number): Table {
    this.itemsLeft = Infinity;
    return this.readTable(thread, index, MAX_DEPTH - 1);
  }

  readText(thread: number, index: number): string {
    const start = this.c.lua_tolstring(thread, index, this.word);
    const { bytes } = this.wasm;
    return start === 0
      ? ''
      : bytes.toString('latin1', start, start + bytes.readUInt32LE(this.word));
  }

  /** A string where it lies in Lua's memory. It is good only until Lua next runs. */
  viewText(thread: number, index: number): Buffer {
    const start = this.c.lua_tolstring(thread, index, this.word);
    const { bytes } = this.wasm;
    return bytes.subarray(start, start + bytes.readUInt32LE(this.word));
  }

  keep(thread: number, index: number): Ref {
    this.c.lua_pushvalue(thread, index);
    let held = true;
    const ref: Ref = new Ref(this.c.luaL_ref(thread, REGISTRY), () => {
      if (held) this.unused.push(ref.index);
      held = false;
      this.forgotten.unregister(ref);
    });
    this.forgotten.register(ref, ref.index, ref);
    return ref;
  }

  /** Lets Lua have back what has been released. */
  sweep(thread: number): void {
    while (this.unused.length > 0) this.c.luaL_unref(thread, REGISTRY, this.unused.pop() as number);
  }

  dropHandle(thread: number, index: number): void {
    const id = this.handleAt(thread, index);
    const known = this.handles.get(id);
    this.handles.delete(id);
    known?.type.collect?.(known.self as never);
  }

  /** "file:line: " of the script's innermost function, or ''. It takes none of Lua's memory. */
  placeOf(thread: number): string {
    const { c, debug, wasm } = this;
    for (let level = 0; c.lua_getstack(thread, level, debug) !== 0; level++) {
      this.lend(thread, 'Sl\0', (what) => c.lua_getinfo(thread, what, debug));
      const line = wasm.bytes.readInt32LE(debug + DEBUG.line);
      const file = wasm.textAt(debug + DEBUG.source);
      if (line > 0 && file !== '[prelude]') return `${file}:${line}: `;
    }
    return '';
  }

  private handleAt(thread: number, index: number): number {
    const { c } = this;
    if (c.lua_type(thread, index) !== Type.Table) return 0;
    const id = c.lua_rawgeti(thread, index, 0n) === Type.Pointer ? c.lua_touserdata(thread, -1) : 0;
    c.lua_settop(thread, -2);
    return id;
  }

  private pushHandle(thread: number, value: Handle): void {
    const { c } = this;
    const metatable = this.metatableOf(value.type, thread);
    do this.lastHandle = (this.lastHandle % 2 ** 30) + 1;
    while (this.handles.has(this.lastHandle));
    const id = this.lastHandle;
    c.lua_createtable(thread, 0, 1);
    c.lua_pushlightuserdata(thread, id);
    c.lua_rawseti(thread, -2, 0n);
    this.push(thread, metatable);
    c.lua_setmetatable(thread, -2);
    this.handles.set(id, value);
  }

  private pushTable(thread: number, entries: Iterable<[Value, Value]>): void {
    this.c.lua_createtable(thread, 0, 0);
    for (const [key, value] of entries) {
      this.push(thread, key);
      this.push(thread, value);
      this.c.lua_rawset(thread, -3);
    }
  }

  private readTable(thread: number, index: number, depth: number): Table {
    const { c } = this;
    const table: Table = new Map();
    if (depth === 0) this.itemsLeft = MAX_ITEMS;
    if (depth >= MAX_DEPTH) throw new Error('the table is nested too deeply');
    this.push(thread, undefined);
    while (c.lua_next(thread, index) !== 0) {
      if (--this.itemsLeft < 0) throw new Error(`a table can have at most ${MAX_ITEMS} items`);
      table.set(this.read(thread, -2, depth + 1), this.read(thread, -1, depth + 1));
      c.lua_settop(thread, -2);
    }
    return table;
  }
}
