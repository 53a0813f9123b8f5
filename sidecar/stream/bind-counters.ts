// The counters of binds that ask for their own.
import { Counters } from '../base/counters.js';
import type { BindIdentity, Session } from '../http/session.js';
import type { Listener } from './listener.js';

export interface CountedBind extends BindIdentity {
  readonly counted?: boolean;
}

const all = new WeakMap<Listener, Map<number, Counters>>();

/** By the bind's id, so that they last through an update of the listener. */
export function bindCountersOf(listener: Listener): ReadonlyMap<number, Counters> {
  return all.get(listener) ?? new Map();
}

export function countersOfBind(listener: Listener, id: number): Counters {
  const byId = all.get(listener) ?? new Map<number, Counters>();
  const counters = byId.get(id) ?? new Counters();
  all.set(listener, byId.set(id, counters));
  return counters;
}

/** Null unless the bind is counted. */
export function ownCounters(listener: Listener, bind: CountedBind): Counters | null {
  return bind.counted ? countersOfBind(listener, bind.id) : null;
}

export function countWhileOpen(counters: Counters, session: Session): void {
  counters.maxConnections = Math.max(counters.maxConnections, ++counters.activeConnections);
  session.watch({ onClose: () => void counters.activeConnections-- });
}
