// Calls in both directions between two processes, over Node's IPC channel. They arrive in order.
import type { ChildProcess, SendHandle } from 'node:child_process';
import { messageOf } from '../base/diagnostics.js';

/** Node's wrapper of a socket. Only in such can an fd be sent. */
export interface Handle {
  readonly fd: number;
  close(): void;
}

/** A result that is a socket. The caller gets an fd of its own. */
export class Parcel {
  constructor(readonly handle: Handle) {}
}

type Message =
  | { readonly id: number; readonly name: string; readonly args: unknown[] }
  | { readonly id: number; readonly result?: unknown; readonly error?: string };

export type Methods<T> = Record<keyof T, (...args: never[]) => unknown>;

export type Handlers<T extends Methods<T>> = {
  [K in keyof T]: (...args: Parameters<T[K]>) => ReturnType<T[K]> | Promise<ReturnType<T[K]>>;
};

interface Caller {
  resolve(result: unknown): void;
  reject(error: Error): void;
}

export class Channel<Theirs extends Methods<Theirs>, Ours extends Methods<Ours>> {
  closed = false;
  private readonly callers = new Map<number, Caller>();
  private lastId = 0;

  constructor(
    private readonly other: ChildProcess | NodeJS.Process,
    private readonly handlers: Handlers<Ours>,
  ) {
    other.on('message', (message: Message, handle?: Handle) => this.receive(message, handle));
  }

  get unanswered(): number {
    return this.callers.size;
  }

  /** Rejects with what the handler has thrown, or when the other process ends. */
  call<K extends keyof Theirs & string>(
    name: K,
    ...args: Parameters<Theirs[K]>
  ): Promise<ReturnType<Theirs[K]>> {
    return new Promise((resolve, reject) => {
      if (this.closed) return reject(new Error('the worker has ended'));
      const id = ++this.lastId;
      this.send({ id, name, args });
      this.callers.set(id, { resolve, reject });
    });
  }

  /** A call whose outcome is of no interest. */
  tell<K extends keyof Theirs & string>(name: K, ...args: Parameters<Theirs[K]>): void {
    this.call(name, ...args).catch(() => {});
  }

  close(): void {
    this.closed = true;
    for (const { reject } of this.callers.values()) reject(new Error('the worker has ended'));
    this.callers.clear();
  }

  private send(message: Message, handle?: Handle): void {
    // A failure means that the other has gone, which its exit tells.
    (this.other as ChildProcess).send(message, handle as unknown as SendHandle, () => {});
  }

  private receive(message: Message, handle: Handle | undefined): void {
    if (this.closed) return;
    if ('name' in message) return void this.answer(message.id, message.name, message.args);
    const caller = this.callers.get(message.id);
    this.callers.delete(message.id);
    if (message.error !== undefined) caller?.reject(new Error(message.error));
    else caller?.resolve(handle ? new Parcel(handle) : message.result);
  }

  private async answer(id: number, name: string, args: unknown[]): Promise<void> {
    try {
      const handler = this.handlers[name as keyof Ours] as (...args: unknown[]) => unknown;
      const given = handler.apply(this.handlers, args);
      // What is known at once leaves at once, so that nothing newer overtakes it.
      const result: unknown = given instanceof Promise ? await given : given;
      if (result instanceof Parcel) this.send({ id }, result.handle);
      else this.send({ id, result });
    } catch (error) {
      this.send({ id, error: messageOf(error) });
    }
  }
}
