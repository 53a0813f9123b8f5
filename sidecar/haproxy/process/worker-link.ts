// What a master and the jailed worker that it has started tell each other.
import type { HaproxyFlags } from './flags.js';

export const WORKER_MARK = 'PILLION_MASTER_ORDERS';

export interface WorkerOrders extends Pick<HaproxyFlags, 'oldPids' | 'oldSignal'> {
  /** The path on which it is to serve the master its CLI. */
  readonly cliSocket: string;
}

export interface WorkerOutcome {
  /** Null if it serves. */
  readonly error: string | null;
  readonly logs: readonly string[];
}

/** Null unless a master has started this process. */
export function claimOrders(): WorkerOrders | null {
  const text = process.env[WORKER_MARK];
  delete process.env[WORKER_MARK];
  if (text === undefined || process.send === undefined) return null;
  // Nothing could stop or replace a worker whose master has gone.
  process.on('disconnect', () => process.exit(1));
  return JSON.parse(text);
}

export function tellMaster(outcome: WorkerOutcome): Promise<void> {
  return new Promise((resolve) => process.send?.(outcome, () => resolve()));
}
