// What Envoy's bootstrap and admin interface have set outside the store. It holds in the main process and in every worker.
import type { Levels } from '../../base/diagnostics.js';
import { healthOrderOf } from '../../filters/health/state.js';
import type { Engine } from '../../runtime/engine.js';
import type { ListenerTest } from '../../stream/listener.js';
import type { Handlers } from '../../workers/channel.js';
import type { MainEnd, RemoteWorker } from '../../workers/relay.js';

/** Every listener, or the inbound ones. Those that Envoy gives no direction are inbound here, so they are named. */
export type Reach = 'all' | { readonly inboundExcept: readonly string[] };

export interface Overload {
  /** Of each process. */
  readonly maxConnections: number;
  /** The listeners that serve whatever the load. */
  readonly exempt: readonly string[];
}

export interface Orders {
  readonly overload?: Overload;
  /** These listeners ask each client to go elsewhere, and still accept. */
  readonly windDown?: Reach | null;
  /** These listeners accept no more. */
  readonly close?: Reach;
  readonly failsHealthChecks?: boolean;
  readonly levels?: Levels;
}

export interface WorkerCalls {
  obey(orders: Orders): void;
}

function testOf(reach: Reach): ListenerTest {
  if (reach === 'all') return () => true;
  return (name, { direction }) =>
    direction === 'inbound' &&
    !reach.inboundExcept.some((spared) => name === spared || name.startsWith(`${spared}.`));
}

function obey({ listeners, diagnostics, shared }: Engine, orders: Orders): void {
  const { overload, windDown, close, failsHealthChecks, levels } = orders;
  if (failsHealthChecks !== undefined) healthOrderOf(shared).fails = failsHealthChecks;
  if (overload !== undefined) {
    shared.gate.ceiling = overload.maxConnections;
    shared.gate.exempt = new Set(overload.exempt);
  }
  if (windDown !== undefined) listeners.windDown(windDown && testOf(windDown));
  if (close !== undefined) listeners.closeWhere(testOf(close));
  if (levels === undefined) return;
  diagnostics.level = levels.level;
  diagnostics.partLevels.clear();
  for (const [part, level] of levels.parts) diagnostics.partLevels.set(part, level);
}

/** Remembers the orders, for a worker that starts later. */
class Ledger {
  given: Orders = {};
  workers: () => RemoteWorker<WorkerCalls>[] = () => [];
}

function ledgerOf({ shared }: Engine): Ledger {
  return shared.part('envoy orders', () => new Ledger());
}

/** A worker that ends meanwhile is of no account, as its successor catches up. */
export async function give(engine: Engine, orders: Orders): Promise<void> {
  const ledger = ledgerOf(engine);
  await engine.store.inTurn(async () => {
    ledger.given = { ...ledger.given, ...orders };
    obey(engine, orders);
    await Promise.allSettled(ledger.workers().map((worker) => worker.call('obey', orders)));
  });
}

export function lead(engine: Engine, workers: Ledger['workers']): MainEnd<WorkerCalls, object> {
  const ledger = ledgerOf(engine);
  ledger.workers = workers;
  return { handlers: {}, catchUp: (worker) => worker.call('obey', ledger.given) };
}

export function follow(engine: Engine): Handlers<WorkerCalls> {
  return { obey: (orders) => obey(engine, orders) };
}
