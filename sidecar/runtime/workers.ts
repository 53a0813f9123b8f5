// What an engine knows of the workers that carry its traffic. They are run by workers/.
import type { Cluster } from '../upstream/cluster.js';
import type { Server } from '../upstream/server.js';

export interface Workers {
  readonly serving: number;
  readonly restarts: number;
  /** With those that have ended. */
  readonly cpuSeconds: number;
  readonly residentBytes: number;
  /** Resolves once the workers have what has just settled. It runs in the store's turn. */
  forward(): Promise<void>;
  /** Brings the engine's counters and tables up to date. */
  gather(): Promise<void>;
  /** Ends the streams of these servers, and of these clusters' backups. */
  endStreams(doomed: ReadonlySet<Server | Cluster>): void;
}
