// Those, such as scripts, that send alerts by mail in the sidecar's place.
import type { Shared } from '../../stream/listener.js';

const newSet = (): Set<object> => new Set();

export function mailSendersOf(shared: Shared): Set<object> {
  return shared.part('mail-senders', newSet);
}
