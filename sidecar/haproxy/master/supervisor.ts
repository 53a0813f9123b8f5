// What the master CLI needs of whatever runs the configuration.
import type { Duplex } from 'node:stream';

export interface Worker {
  readonly pid: number;
  /** In milliseconds since 1970. */
  readonly startedAt: number;
  /** How many reloads it has outlived. */
  readonly reloads: number;
  /** Opens a session of its runtime CLI, at the level admin. */
  connect(): Duplex;
}

export interface Reloads {
  count: number;
  /** Those that have failed since the last that did not. */
  failed: number;
}

export interface Supervisor {
  readonly reloads: Reloads;
  /** The one that takes new clients. */
  readonly current: Worker;
  /** Those that are finishing their streams. */
  readonly leaving: readonly Worker[];
  /** The messages of the start, or of the last reload. */
  readonly startupLogs: readonly string[];
  /** `hard` ends the present connections. Resolves to whether the new configuration serves. */
  reload(hard: boolean): Promise<boolean>;
}

export function countReload(reloads: Reloads, succeeded: boolean): void {
  reloads.count++;
  reloads.failed = succeeded ? 0 : reloads.failed + 1;
}
