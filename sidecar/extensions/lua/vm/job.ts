// One call of a script's function, on a coroutine of its own, with its limits on time.
import { performance } from 'node:perf_hooks';
import type { Timer } from '../../../base/clock.js';
import { messageOf } from '../../../base/diagnostics.js';
import { Type } from './stack.js';
import { decode, WAIT, type Ref, type Value } from './values.js';
import type { Vm } from './vm.js';

const YIELDED = 1;
/** After this many milliseconds, a job that can pause lets other work run. */
const SLICE = 2;

export interface JobOptions {
  /** The most that it may run in all, in milliseconds. Waiting does not count. */
  readonly timeout: number;
  /** Is told when `run` should be called again. Without it, the job cannot wait. */
  readonly onWake?: () => void;
  /** The result stays in Lua, as a Ref. */
  readonly keepsResult?: boolean;
}

export class Job {
  result: Value = undefined;
  over = false;
  /** It must run no further instruction. */
  halted = false;
  /** In how many milliseconds it has asked to be called again. */
  wakeTime = Infinity;
  /** Is told if it ends as it waits. */
  onCancel: (() => void) | null = null;
  private fault: string | null = null;
  private thread = 0;
  private anchor: Ref | null = null;
  private resting = false;
  private spent = 0;
  private resumedAt = 0;
  private waking: NodeJS.Immediate | null = null;
  private timer: Timer | null = null;
  /** What `waitFor` has begun. */
  private operation: { cancel?(): void; outcome: (() => Value) | null } | null = null;

  constructor(
    readonly vm: Vm,
    private readonly callee: Ref,
    private readonly args: readonly Value[],
    private readonly options: JobOptions,
  ) {
    vm.countJob(1);
  }

  get mayWait(): boolean {
    return this.options.onWake !== undefined;
  }

  /** Runs until it ends or waits, and returns whether it has ended. Throws the script's error. */
  run(): boolean {
    const { vm } = this;
    if (this.over) return true;
    const outer = vm.job;
    vm.job = this;
    this.resumedAt = performance.now();
    let ended = true;
    try {
      ended = vm.protect(() => this.resume());
    } finally {
      vm.job = outer;
      this.spent += performance.now() - this.resumedAt;
      if (ended || this.halted) this.cancel();
    }
    return this.over;
  }

  cancel(): void {
    if (this.over) return;
    this.over = this.halted = true;
    this.timer?.cancel();
    this.operation?.cancel?.();
    this.onCancel?.();
    this.anchor?.release();
    this.vm.countJob(-1);
  }

  /** Ends it as a `return` from its outermost function would. */
  finish(result?: Value): void {
    this.result = result;
    this.halted = true;
  }

  /** It goes on in a later turn, so that Lua is never entered from within another's callback. */
  wake(): void {
    this.waking ??= setImmediate(() => {
      this.waking = null;
      this.vm.options.clock.tick();
      if (!this.over) this.options.onWake?.();
    });
  }

  /** For a method to return: waits until anything wakes it, or for this long. */
  rest(delay: number): typeof WAIT | undefined {
    if (!this.canWaitOn(this.vm.caller)) return WAIT;
    this.resting = !this.resting;
    this.wakeAfter(this.resting ? delay : Infinity);
    return this.resting ? WAIT : undefined;
  }

  wakeAfter(delay: number): void {
    this.timer?.cancel();
    if (delay !== Infinity) this.timer = this.vm.options.clock.after(delay, () => this.wake());
  }

  /** For a method to return: begins an operation at the first call, and gives its result at the last. */
  waitFor(
    begin: (settle: (outcome: () => Value) => void) => (() => void) | void,
  ): Value | typeof WAIT {
    if (!this.canWaitOn(this.vm.caller)) return WAIT;
    if (this.operation === null) {
      const operation: Job['operation'] = { outcome: null };
      const settle = (outcome: () => Value): void => {
        operation.outcome ??= outcome;
        this.wake();
      };
      operation.cancel = begin(settle) ?? undefined;
      this.operation = operation;
    }
    const { outcome, cancel } = this.operation;
    if (outcome === null) return WAIT;
    this.operation = null;
    cancel?.();
    return outcome();
  }

  canWaitOn(thread: number): boolean {
    return this.mayWait && thread === this.thread && this.vm.c.lua_isyieldable(thread) !== 0;
  }

  /** Is asked every so many instructions. It halts a job whose time is up. */
  shouldPause(thread: number): boolean {
    const burst = performance.now() - this.resumedAt;
    const { burstTimeout } = this.vm.options;
    const { timeout } = this.options;
    if (!this.halted && (burst > burstTimeout || this.spent + burst > timeout)) {
      const limit = burst > burstTimeout ? `${burstTimeout} ms without a break` : `${timeout} ms`;
      this.fault = `${this.vm.stack.placeOf(thread)}it has run for more than ${limit}`;
      this.halted = true;
    }
    const pauses = burst > SLICE && this.canWaitOn(thread);
    if (pauses) this.wake();
    return pauses;
  }

  private resume(): boolean {
    const { c, stack, main } = this.vm;
    let count = 0;
    if (this.thread === 0) {
      this.thread = c.lua_newthread(main);
      this.anchor = stack.keep(main, -1);
      count = this.args.length;
      for (const value of [this.callee, ...this.args]) stack.push(main, value);
      if (c.lua_checkstack(this.thread, count + 1) === 0) throw new Error('not enough memory');
      c.lua_xmove(main, this.thread, count + 1);
    } else {
      // On the stack it outlives a cancellation that comes while it runs.
      stack.push(main, this.anchor ?? undefined);
    }
    const { thread } = this;
    const status = c.lua_resume(thread, main, count, stack.word);
    if (this.fault !== null) throw new Error(decode(this.fault));
    if (this.halted) return true;
    if (status > YIELDED) throw new Error(decode(this.describeError()));
    if (status === YIELDED) return this.onYield();
    if (c.lua_gettop(thread) === 0) return true;
    c.lua_settop(thread, 1);
    c.lua_xmove(thread, main, 1);
    const keeps = this.options.keepsResult && c.lua_toboolean(main, -1) !== 0;
    this.result = keeps ? stack.keep(main, -1) : stack.read(main, -1);
    return true;
  }

  private onYield(): false {
    const { vm } = this;
    if (!this.mayWait) throw new Error(`${decode(vm.stack.placeOf(this.thread))}it cannot yield`);
    // A script's own coroutine.yield has nothing to wake it.
    if (!vm.takeWaiting()) this.wake();
    return false;
  }

  private describeError(): string {
    const { c, stack } = this.vm;
    const isText = c.lua_type(this.thread, -1) === Type.String;
    const text = isText ? stack.readText(this.thread, -1) : 'an error that is not a string';
    return /^[^\n]*?:\d+: /.test(text) ? text : stack.placeOf(this.thread) + text;
  }
}

/** Runs a job that nothing else drives, from the next turn on. `onEnd` gets its error, or null. */
export function startJob(
  vm: Vm,
  callee: Ref,
  args: readonly Value[],
  timeout: number,
  onEnd: (error: string | null) => void,
): Job {
  const onWake = (): void => {
    let fault: string | null = null;
    try {
      if (!job.run()) return;
    } catch (error) {
      fault = messageOf(error);
    }
    onEnd(fault);
  };
  const job = new Job(vm, callee, args, { timeout, onWake });
  job.wake();
  return job;
}
