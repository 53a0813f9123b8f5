// A listener as streams see it.
import { Counters } from '../base/counters.js';
import type { Diagnostics } from '../base/diagnostics.js';
import type { DownstreamSettings } from '../http/mux.js';
import type { Mode } from '../model/generated/types.js';
import type { RuleSets, SharedVariables } from '../rules/context.js';
import type { Cluster } from '../upstream/cluster.js';
import type { Filter } from './filter.js';
import type { Router } from './router.js';

/** One version of a listener, compiled. A stream keeps the one that it began with. */
export interface ListenerSettings extends DownstreamSettings {
  readonly mode: Mode;
  readonly router: Router;
  readonly rules: RuleSets | null;
  readonly unroutedStatus: number;
  readonly filters: readonly Filter[];
  readonly halfCloseTimeout: number;
  readonly drainTimeout: number;
}

export interface LogOutput {
  readonly dropped: number;
  /** The line is Latin-1, and ends with its newline. */
  write(line: string): void;
  flush(): Promise<void>;
}

/** What the listeners of one engine have in common. */
export interface Shared {
  /** Open connections of clients. */
  connections: number;
  /** By address. Each is opened by its first line. */
  readonly outputs: Map<string, LogOutput>;
}

export class Listener {
  readonly counters = new Counters();

  constructor(
    readonly name: string,
    public settings: ListenerSettings,
    readonly clusters: ReadonlyMap<string, Cluster>,
    readonly variables: SharedVariables,
    readonly shared: Shared,
    readonly diagnostics: Diagnostics,
  ) {}
}
