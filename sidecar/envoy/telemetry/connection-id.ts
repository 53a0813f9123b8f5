// Numbers a client's connection when something first asks, so that logs and expressions agree.
import type { Session } from '../../http/session.js';
import type { Exchange } from '../../stream/exchange.js';

const ids = new WeakMap<Session, number>();
let count = 0;

export function connectionId({ session }: Exchange): number {
  const id = ids.get(session) ?? count++;
  ids.set(session, id);
  return id;
}
