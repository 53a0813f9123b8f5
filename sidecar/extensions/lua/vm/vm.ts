// One Lua state: the protected way into it, and the functions and classes that it can call.
import type { Clock } from '../../../base/clock.js';
import { messageOf } from '../../../base/diagnostics.js';
import { Args } from './args.js';
import type { Job } from './job.js';
import { REGISTRY, Stack } from './stack.js';
import { decode, handle, Results, WAIT } from './values.js';
import type { HostFunction, LuaClass, Methods, Outcome, Ref, Value } from './values.js';
import { LONG_JUMP, Wasm, type CApi } from './wasm.js';

const COUNT_HOOK = 8;
/** How many instructions run between two looks at the time. */
const HOOK_INTERVAL = 10_000;
/** Of a script that calls a fetch that calls a script, and so on. */
const MAX_NESTING = 12;

const CURSOR: LuaClass<Iterator<[Value, Value]>> = { name: 'Cursor', methods: {} };

export interface VmOptions {
  readonly clock: Clock;
  readonly maxBytes: number;
  /** How long a script may run without a break, in milliseconds. */
  burstTimeout: number;
  readonly mayOpenFiles: boolean;
  print(line: string): void;
}

export class Vm {
  readonly c: CApi;
  readonly stack: Stack;
  readonly main: number;
  /** The one that is running. */
  job: Job | null = null;
  /** Why nothing can run any more. */
  broken: string | null = null;
  /** The thread that has called one of our functions last. */
  caller = 0;
  private waiting = false;
  /** The jobs that have not ended. */
  private jobs = 0;
  private onIdle: (() => void) | null = null;
  private readonly wasm: Wasm;
  private readonly functions: { name: string; run: HostFunction }[] = [];
  private readonly metatables = new Map<LuaClass<never>, Ref>();
  private readonly works: (() => void)[] = [];
  private readonly pointers: Record<'enter' | 'call' | 'again' | 'hook', number>;
  private readonly collector: Ref;

  constructor(readonly options: VmOptions) {
    const wasm = (this.wasm = new Wasm(options.maxBytes, options.mayOpenFiles, options.print));
    const c = (this.c = wasm.c);
    this.stack = new Stack(
      wasm,
      (type, thread) => this.metatableOf(type, thread),
      (thread) => {
        this.stack.push(thread, this.collector);
        c.lua_callk(thread, 0, 0, 0, 0);
      },
    );
    this.pointers = {
      enter: wasm.addFunction(1, 1, () => this.enter()),
      call: wasm.addFunction(1, 1, (thread) => this.call(thread)),
      again: wasm.addFunction(3, 1, (thread) => this.call(thread)),
      hook: wasm.addFunction(2, 0, (thread) => this.onHook(thread)),
    };
    const main = (this.main = c.luaL_newstate());
    c.luaL_openlibs(main);
    // Every thread inherits it.
    c.lua_sethook(main, this.pointers.hook, COUNT_HOOK, HOOK_INTERVAL);
    this.collector = this.protect(() => {
      this.stack.lend(main, 'collectgarbage\0', (name) => c.lua_getglobal(main, name));
      return this.stack.keep(main, -1);
    });
  }

  /** Runs work on the main thread's stack, and throws Lua's errors as ours. */
  protect<T>(work: () => T): T {
    const { c, main, works } = this;
    if (this.broken !== null) throw new Error(this.broken);
    if (works.length >= MAX_NESTING || c.lua_checkstack(main, 2) === 0)
      throw new Error('calls into Lua are nested too deeply');
    let result: T | undefined;
    let thrown: unknown = null;
    works.push(() => {
      try {
        this.stack.sweep(main);
        result = work();
      } catch (error) {
        if (isUnwinding(error)) throw error;
        thrown = error;
      }
    });
    try {
      c.lua_pushcclosure(main, this.pointers.enter, 0);
      if (c.lua_pcallk(main, 0, 0, 0, 0, 0) !== 0) {
        thrown = new Error(decode(this.stack.readText(main, -1)));
        c.lua_settop(main, -2);
      }
    } catch (error) {
      // It has skipped Lua's own clean-up, so the state cannot be trusted.
      thrown = new Error((this.broken = `the Lua engine has failed: ${messageOf(error)}`));
    } finally {
      works.pop();
    }
    if (thrown !== null) throw thrown;
    return result as T;
  }

  /** Compiles source text into a function. Errors call it by `name`. */
  compile(source: Buffer, name: string): Ref {
    const { c, main, stack } = this;
    const head = Buffer.from(`t\0@${name}\0`);
    return this.protect(() => {
      const status = stack.lend(main, Buffer.concat([head, source]), (at) =>
        c.luaL_loadbufferx(main, at + head.length, source.length, at + 2, at),
      );
      if (status !== 0) throw new Error(decode(stack.readText(main, -1)));
      return stack.keep(main, -1);
    });
  }

  /** Makes Lua functions of ours. They last as long as the state. */
  bind(functions: Record<string, HostFunction>): Record<string, Ref> {
    return this.protect(() => this.bindOn(this.main, functions));
  }

  /** The methods as plain functions, for calls such as `Map.lookup(map, key)`. */
  methodsOf<T>(type: LuaClass<T>): Record<string, HostFunction> {
    const entries = Object.entries(type.methods);
    return Object.fromEntries(entries.map(([name, method]) => [name, withSelf(type, method)]));
  }

  /** Makes it in Lua, once for many uses. */
  hold(value: Value): Ref {
    return this.protect(() => {
      this.stack.push(this.main, value);
      return this.stack.keep(this.main, -1);
    });
  }

  /** A job begins, with 1, or ends, with -1. */
  countJob(change: number): void {
    this.jobs += change;
    if (this.jobs === 0) this.onIdle?.();
  }

  /** Calls back whenever no job is left, from now on. */
  whenIdle(callback: () => void): void {
    this.onIdle = callback;
    this.countJob(0);
  }

  collectGarbage(): void {
    this.protect(() => {
      this.stack.push(this.main, this.collector);
      this.c.lua_callk(this.main, 0, 0, 0, 0);
    });
  }

  /** Whether the latest yield was that of a function of ours that waits. */
  takeWaiting(): boolean {
    const { waiting } = this;
    this.waiting = false;
    return waiting;
  }

  close(): void {
    this.wasm.files.close();
  }

  private enter(): number {
    this.works.at(-1)?.();
    return 0;
  }

  private bindOn(thread: number, functions: Record<string, HostFunction>): Record<string, Ref> {
    const refs: Record<string, Ref> = Object.create(null);
    for (const [name, run] of Object.entries(functions)) {
      this.stack.push(thread, this.functions.push({ name, run }) - 1);
      this.c.lua_pushcclosure(thread, this.pointers.call, 1);
      refs[name] = this.stack.keep(thread, -1);
      this.c.lua_settop(thread, -2);
    }
    return refs;
  }

  private metatableOf(type: LuaClass<never>, thread: number): Ref {
    const known = this.metatables.get(type);
    if (known !== undefined) return known;
    const methods = this.bindOn(thread, this.methodsOf(type));
    const index = (args: Args): Value => {
      const name = args.value(2);
      if (typeof name !== 'string') return undefined;
      const found = name in methods ? undefined : type.findMethod?.(name);
      if (found) Object.assign(methods, this.bind({ [name]: withSelf(type, found) }));
      return methods[name] ?? type.field?.(args.object(1, type), name);
    };
    const { __index, __gc } = this.bindOn(thread, {
      __index: index,
      __gc: (args) => args.dropSelf(),
    });
    const __pairs = type.entries && this.pairsOf(type, thread);
    const { name } = type;
    this.stack.push(thread, { __index, __gc, __pairs, __name: name, __metatable: name });
    const metatable = this.stack.keep(thread, -1);
    this.c.lua_settop(thread, -2);
    this.metatables.set(type, metatable);
    return metatable;
  }

  private pairsOf(type: LuaClass<never>, thread: number): Ref {
    const { next, pairs }: Record<string, Ref> = this.bindOn(thread, {
      next: (args) => new Results(args.object(1, CURSOR).next().value ?? [undefined]),
      pairs(args) {
        const entries = type.entries?.(args.object(1, type));
        return new Results([next, entries && handle(CURSOR, entries)]);
      },
    });
    return pairs;
  }

  private call(thread: number): number {
    const { c, stack, job } = this;
    const { name, run } = this.functions[c.lua_tonumberx(thread, REGISTRY - 1, 0)];
    let outcome: Outcome;
    if (name !== '__gc') this.caller = thread;
    try {
      outcome = run(new Args(stack, thread, job));
      if (outcome === WAIT && !job?.canWaitOn(thread))
        throw new Error('it would have to wait, which is not possible here');
      if (outcome !== WAIT && (!job?.halted || name === '__gc')) {
        const values = outcome instanceof Results ? outcome.values : [outcome as Value];
        for (const value of values) stack.push(thread, value);
        return values.length;
      }
    } catch (error) {
      if (isUnwinding(error)) throw error;
      return this.raise(thread, `${name}: ${messageOf(error)}`);
    }
    if (job?.halted) return this.unwind(thread);
    this.waiting = true;
    return c.lua_yieldk(thread, 0, 0, this.pointers.again);
  }

  private onHook(thread: number): void {
    const { c, job } = this;
    if (job === null || thread === this.main) return;
    const pauses = job.shouldPause(thread);
    if (job.halted) this.unwind(thread);
    if (c.lua_gethookcount(thread) === 1)
      c.lua_sethook(thread, this.pointers.hook, COUNT_HOOK, HOOK_INTERVAL);
    if (pauses) c.lua_yieldk(thread, 0, 0, 0);
  }

  /** From now on every instruction raises an error, so no `pcall` can keep the job alive. */
  private unwind(thread: number): number {
    this.c.lua_sethook(thread, this.pointers.hook, COUNT_HOOK, 1);
    return this.raise(thread, 'the script has been ended');
  }

  private raise(thread: number, message: string): number {
    const text = (this.stack.placeOf(thread) + message).slice(0, 4096);
    this.stack.lend(thread, text, (at) => this.c.lua_pushlstring(thread, at, text.length));
    return this.c.lua_error(thread);
  }
}

/** A longjmp, a trap or an exhausted stack has left C frames, and must go on to the outermost. */
function isUnwinding(error: unknown): boolean {
  if (!(error instanceof Error)) return error === LONG_JUMP;
  return error.name === 'RuntimeError' || error.message.startsWith('Maximum call stack');
}

function withSelf<T>(type: LuaClass<T>, method: Methods<T>[string]): HostFunction {
  return (args) => method(args.object(1, type), args.afterSelf());
}
