// What a column of `show stat` is, and ways to define one.
import type { Counters } from '../../base/counters.js';
import type { Listener } from '../../stream/listener.js';
import type { Cluster } from '../../upstream/cluster.js';
import type { Server } from '../../upstream/server.js';
import type { CliLevel } from '../config/global.js';
import type { BindView } from './binds.js';
import type { CliSession } from './command.js';
import type { Form, Value } from './fields.js';

/** `counters` count from the last `clear counters all`. */
export type Read<T> = (counters: Counters, owner: T, now: number, session: CliSession) => Value;

/** How to read it for a frontend, a bind, a backend and a server. */
export interface Readers {
  readonly F?: Read<Listener>;
  readonly L?: Read<BindView>;
  readonly B?: Read<Cluster>;
  readonly S?: Read<Server>;
}

export interface Column extends Readers {
  readonly form: Form;
  readonly about: string;
  /** It is empty for a client below this level. */
  readonly level?: CliLevel;
}

export function column(form: Form, about: string, readers: Readers): Column {
  return { form, about, ...readers };
}

export function total(about: string, readers: Readers): Column {
  return column('MCP:u64', about, readers);
}

export function all(read: Read<unknown>): Readers {
  return { F: read, L: read, B: read, S: read };
}

export function downstream(read: Read<unknown>): Readers {
  return { F: read, L: read };
}

export function upstream(read: Read<unknown>): Readers {
  return { B: read, S: read };
}

export function finite(limit: number): number | undefined {
  return limit === Infinity ? undefined : limit;
}

export function seconds(milliseconds: number): number {
  return Math.floor(milliseconds / 1000);
}
