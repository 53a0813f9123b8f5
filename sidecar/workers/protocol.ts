// All that the main process and a worker ask of each other.
import type { Level, Levels } from '../base/diagnostics.js';
import type { Failure } from '../http/failure.js';
import type { Kind, ResourceKey, Specs } from '../model/resource.js';
import type { Endpoint } from '../net/address.js';
import type { DriverName } from '../net/driver.js';
import type { ExtensionOptions } from '../runtime/extension-options.js';
import type { SeriesChange } from '../base/series.js';
import type { Trace } from '../telemetry/traces/recent.js';
import type { Overrides } from '../upstream/server.js';
import type { Channel, Parcel } from './channel.js';
import type { RelayedCall } from './relay.js';
import type { TableNews, TableWrites } from './table-format.js';
import type { Tally } from './tally.js';

export interface WorkerOptions extends ExtensionOptions {
  readonly nodeId: string;
  readonly io?: DriverName;
  readonly zone?: string;
  readonly accessLog?: string;
  readonly secretFolders?: readonly string[];
  readonly memoryLimit?: number | 'off';
}

/** The address under which the lines of --access-log are relayed. */
export const ACCESS_LOG = 'access-log';

export interface SentResource extends ResourceKey {
  readonly spec: Specs[Kind];
  /** Null unless it is from the sidecar's own files; then the place of each rule, by its field. */
  readonly places: ReadonlyMap<string, string> | null;
}

/** What checks, agents and DNS have found. */
export interface Findings {
  readonly down: number;
  readonly overrides: Overrides;
  /** Null unless DNS gives its address. */
  readonly found: {
    readonly endpoint: Endpoint;
    readonly weight: number;
    readonly priority: number;
  } | null;
  /** Its check wants to hear of real traffic. */
  readonly observed: boolean;
}

/** A server's full name, and null once there is nothing to say of it. */
export type ServerNews = readonly [name: string, findings: Findings | null];
export type Outcome = readonly [server: string, status: number, failure: Failure['kind'] | null];

/** Each of these is what has come on top since the last report. */
export interface Totals {
  streams: number;
  exceptions: number;
  cpuSeconds: number;
  spansExported: number;
  spansDropped: number;
  linesDropped: number;
  recordsExported: number;
  recordsDropped: number;
}

export interface Report {
  readonly totals: Totals;
  readonly connections: number;
  readonly residentBytes: number;
  readonly tallies: readonly Tally[];
  readonly series: readonly SeriesChange[];
  /** By `filterKey`, what has been counted since the last report. */
  readonly events: ReadonlyMap<string, Record<string, number>>;
  readonly traces: readonly Trace[];
}

/** In their order. */
export type Phase = 'serving' | 'stopping' | 'draining';

export interface WorkerCalls {
  start(options: WorkerOptions, levels: Levels): void;
  /** A part of the next update. */
  stage(put: readonly SentResource[], remove: readonly ResourceKey[]): void;
  /** Returns what it has refused, in words. */
  apply(configVersion: number): string[];
  levels(levels: Levels): void;
  servers(news: readonly ServerNews[]): void;
  endStreams(servers: readonly string[], clusters: readonly string[]): void;
  socketOpened(key: string): void;
  socketClosed(key: string): void;
  tablesChanged(): void;
  /** Returns when each side has all that the other had. */
  syncTables(): void;
  relay(call: RelayedCall): unknown;
  enter(phase: Phase): void;
  report(withTraces: boolean): Report;
  stop(timeout: number): Report;
}

export interface MainCalls {
  socket(key: string): Parcel | undefined;
  tables(writes: readonly TableWrites[]): TableNews[];
  outcomes(outcomes: readonly Outcome[]): void;
  lines(address: string, bytes: Buffer, count: number): void;
  say(level: Level, part: string, message: string): void;
  relay(call: RelayedCall): unknown;
}

export type ToWorker = Channel<WorkerCalls, MainCalls>;
export type ToMain = Channel<MainCalls, WorkerCalls>;
