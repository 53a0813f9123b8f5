// What the main process and a worker ask of each other for the runtime CLI and the services.
import type { RequestHead } from '../../http/message.js';
import type { SavedSet } from '../../rules/patterns/set.js';
import type { Output } from '../cli/command.js';
import type { CliLevel } from '../config/global.js';

/** A runtime command, as a worker is given it. */
export interface Order {
  readonly name: string;
  readonly words: readonly string[];
  readonly payload: readonly string[] | null;
  readonly level: CliLevel;
}

/** What runtime commands have changed outside the store. */
export interface Edits {
  readonly sets: ReadonlyMap<string, SavedSet>;
  readonly orders: readonly Order[];
}

export interface ServiceCall {
  readonly service: string;
  readonly args: readonly string[];
  readonly local: boolean;
  readonly head: Pick<RequestHead, 'method' | 'path' | 'query' | 'authority'>;
  readonly fields: string[];
  readonly body: Buffer;
}

export interface WorkerCalls {
  run(order: Order): Output[];
  restore(edits: Edits): void;
}

export interface MainCalls {
  serve(call: ServiceCall): { status: number; fields: readonly string[]; body: string };
}
