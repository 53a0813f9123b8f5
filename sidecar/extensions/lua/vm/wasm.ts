// One instance of wasmoon's build of Lua 5.4, with a memory of its own.
//
// wasmoon's JavaScript side is not used: it starts asynchronously, while resources are checked at once,
// and it decodes strings as UTF-8. So package.json names one exact version, whose imports these are.
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { Files } from './files.js';
import { timeImports } from './time.js';

type Call = (...args: (number | bigint)[]) => number;
type Callback = (...args: number[]) => number | void;

/** Lua's C API. Pointers are numbers, and a lua_Integer is a bigint. */
export type CApi = Record<`lua${string}` | 'malloc' | 'free', Call>;

interface Exports extends Record<'stackSave' | 'stackRestore' | 'setThrew', Call> {
  memory: { buffer: ArrayBuffer; grow(pages: number): number };
  __indirect_function_table: {
    get(index: number): Callback;
    set(index: number, callback: unknown): void;
    grow(count: number): number;
  };
  emscripten_stack_init(): void;
  __wasm_call_ctors(): void;
}

declare const WebAssembly: {
  Module: new (bytes: Uint8Array) => object;
  Instance: new (module: object, imports: object) => { exports: Record<string, unknown> };
};

const PAGE = 65_536;
const GROWTH = 4 * 2 ** 20;
const I32 = 0x7f;
/** What C's longjmp is thrown as. Whatever catches it between two C frames must throw it on. */
export const LONG_JUMP = Symbol('longjmp');

let compiled: object | undefined;

function compile(): object {
  let file: string;
  try {
    file = createRequire(import.meta.url).resolve('wasmoon/dist/glue.wasm');
  } catch {
    throw new Error('Lua needs the optional package "wasmoon"; run "npm install wasmoon@1.16.0"');
  }
  return new WebAssembly.Module(readFileSync(file));
}

/** A table holds only WebAssembly's functions, so this module imports one and exports it again. */
function adapterFor(parameters: number, results: number): object {
  const section = (id: number, ...bytes: number[]): number[] => [id, bytes.length, ...bytes];
  const integers = (count: number): number[] => [count, ...new Array<number>(count).fill(I32)];
  const name = [1, 'f'.charCodeAt(0)];
  return new WebAssembly.Module(
    Uint8Array.from([
      ...Buffer.from('\0asm\x01\0\0\0'),
      ...section(1, 1, 0x60, ...integers(parameters), ...integers(results)),
      ...section(2, 1, ...name, ...name, 0, 0),
      ...section(7, 1, ...name, 0, 0),
    ]),
  );
}

function refuse(what: string): () => never {
  return () => {
    throw new Error(`the Lua engine called ${what}`);
  };
}

export class Wasm {
  readonly c: CApi;
  readonly files: Files;
  /** All of its memory. It is another object after each growth. */
  bytes: Buffer;
  private readonly exports: Exports;

  constructor(
    private readonly maxBytes: number,
    mayOpenFiles: boolean,
    print: (line: string) => void,
  ) {
    this.files = new Files(this, mayOpenFiles, print);
    const system = {
      ...this.files.imports(),
      ...timeImports(this),
      abort: refuse('abort'),
      exit: refuse('exit'),
      system: refuse('system'),
      environ_sizes_get: (count: number, size: number): number => {
        this.bytes.writeUInt32LE(0, count);
        this.bytes.writeUInt32LE(0, size);
        return 0;
      },
      environ_get: () => 0,
      emscripten_resize_heap: (size: number) => this.grow(size >>> 0),
      invoke_vii: (index: number, a: number, b: number) => this.catchJump(index, a, b),
      _emscripten_throw_longjmp: () => {
        throw LONG_JUMP;
      },
    };
    const imports = { env: system, wasi_snapshot_preview1: system };
    const { exports } = new WebAssembly.Instance((compiled ??= compile()), imports);
    this.c = exports as CApi;
    this.exports = exports as unknown as Exports;
    this.bytes = Buffer.from(this.exports.memory.buffer);
    this.exports.emscripten_stack_init();
    this.exports.__wasm_call_ctors();
  }

  /** Returns a C pointer to the function. */
  addFunction(parameters: number, results: 0 | 1, f: Callback): number {
    const table = this.exports.__indirect_function_table;
    const index = table.grow(1);
    const { exports } = new WebAssembly.Instance(adapterFor(parameters, results), { f: { f } });
    table.set(index, exports.f);
    return index;
  }

  /** The C string there, one character for each byte. */
  textAt(pointer: number): string {
    return this.bytes.toString('latin1', pointer, this.bytes.indexOf(0, pointer));
  }

  private catchJump(index: number, a: number, b: number): void {
    const { exports } = this;
    const stack = exports.stackSave();
    try {
      exports.__indirect_function_table.get(index)(a, b);
    } catch (error) {
      exports.stackRestore(stack);
      if (error !== LONG_JUMP) throw error;
      exports.setThrew(1, 0);
    }
  }

  private grow(size: number): boolean {
    if (size > this.maxBytes) return false;
    const { memory } = this.exports;
    memory.grow(Math.ceil((Math.min(size + GROWTH, this.maxBytes) - this.bytes.length) / PAGE));
    this.bytes = Buffer.from(memory.buffer);
    return true;
  }
}
