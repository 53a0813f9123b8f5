// What the `global` section gathers.
import type { Http2, Settings } from '../../../model/generated/types.js';
import type { GlobalChecks } from './backend.js';
import type { GlobalLog } from './logs.js';
import type { Placed } from './placed.js';
import type { CliSocket, Owner, UnixBind } from './sockets.js';
import type { GlobalTls } from './tls.js';

export interface ProcessSettings extends Owner {
  daemon?: boolean;
  quiet?: boolean;
  zeroWarning?: boolean;
  pidFile?: string;
  /** A folder, or "auto" for one that has no name. */
  jail?: string;
  noReusePort?: boolean;
  node?: string;
  description?: string;
  /** How long it goes on accepting after SIGUSR1, in milliseconds. */
  grace?: number;
  /** How long streams then get to finish, in milliseconds. */
  hardStopAfter?: number;
  /** Over how long a soft stop asks connections to end, in milliseconds. */
  closeSpread?: number;
  /** How many reloads a worker may outlive. */
  maxReloads?: number;
  statsFile?: string;
  sharedStatsFile?: string;
}

export interface GuidOwner {
  readonly kind: 'defaults' | 'frontend' | 'backend' | 'listen' | 'server';
  readonly name: string;
}

/** One `default-path` line. It holds for all that is read after it. */
export interface DefaultPath {
  readonly file: string;
  readonly line: number;
  /** This file, and those before it. */
  readonly filesRead: readonly string[];
  folderFor(file: string): string;
}

export interface StateFiles {
  base?: string;
  file?: string;
  /** From `server-state-file-name`, by backend. */
  readonly names: Map<string, string>;
  /** The outcome: the path for each backend that loads one. */
  readonly paths: Map<string, string>;
}

export interface Global {
  readonly features: Record<string, unknown>;
  readonly env: NodeJS.ProcessEnv;
  readonly process: ProcessSettings;
  readonly defaultPaths: DefaultPath[];
  readonly unixBind: UnixBind;
  readonly cliSockets: CliSocket[];
  readonly stateFiles: StateFiles;
  readonly guids: Map<string, GuidOwner>;
  /** Their names. No listener is made of them, but the CLI knows of them. */
  readonly disabledFrontends: Set<string>;
  /** The words of each `trace` line. */
  readonly traces: string[][];
  readonly log: GlobalLog;
  readonly tls: GlobalTls;
  /** `set-var` rules for the Settings resource. */
  readonly variables: Placed<string>[];
  /** Field names as `h1-case-adjust` spells them. */
  readonly headerCase: string[];
  /** The place of the last `h1-case-adjust-file`. */
  headerCaseFileAt?: string;
  /** For clients' connections, and for those to servers. */
  readonly http2: Record<'fe' | 'be', Http2>;
  /** Fields of the Settings resource. */
  readonly settings: Settings;
  checks?: GlobalChecks;
  cliTimeout?: number;
  cliMaxClients?: number;
  maxHeaders?: number;
  stickCounters?: number;
  bufferSize?: number;
  rewriteReserve?: number;
}
