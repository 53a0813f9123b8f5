// How a dialect sends calls of its own between the main process and the workers.
import type { SidecarView } from '../admin/sidecar-view.js';
import type { Handlers, Methods } from './channel.js';

/** The other process. A call rejects with what its handler has thrown, or when that process ends. */
export interface Remote<Calls extends Methods<Calls>> {
  call<K extends keyof Calls & string>(
    name: K,
    ...args: Parameters<Calls[K]>
  ): Promise<ReturnType<Calls[K]>>;
}

export interface RemoteWorker<Calls extends Methods<Calls>> extends Remote<Calls> {
  readonly number: number;
}

export interface MainEnd<Down extends Methods<Down>, Up extends Methods<Up>> {
  readonly handlers: Handlers<Up>;
  /** Runs in the store's turn, when a new worker has every resource but the listeners. */
  catchUp(worker: Remote<Down>): Promise<void>;
}

/** `Down` is what workers answer, and `Up` what the main process does. Both ends are made before anything is applied. */
export interface Relay<Down extends Methods<Down>, Up extends Methods<Up>> {
  lead(sidecar: SidecarView, serving: () => RemoteWorker<Down>[]): MainEnd<Down, Up>;
  follow(sidecar: SidecarView, main: Remote<Up>): Handlers<Down>;
}

/** The core carries the calls without knowing them. */
export type AnyRelay = Relay<object, object>;

/** By the name of the dialect. */
export const RELAYS = new Map<string, AnyRelay>();

export interface RelayedCall {
  readonly dialect: string;
  readonly name: string;
  readonly args: readonly unknown[];
}

interface Carrier {
  call(name: 'relay', call: RelayedCall): Promise<unknown>;
}

export function remoteOver(channel: Carrier, dialect: string): Remote<object> {
  const call = (name: string, ...args: unknown[]): Promise<unknown> =>
    channel.call('relay', { dialect, name, args });
  return { call } as Remote<object>;
}

export function deliver(handlers: object | undefined, { name, args }: RelayedCall): unknown {
  return (handlers as Record<string, (...args: unknown[]) => unknown>)[name](...args);
}
