// A worker's end of the calls: it runs commands, and passes requests for the services on.
import { loadPart } from '../../base/load.js';
import type { Engine } from '../../runtime/engine.js';
import type { Handlers } from '../../workers/channel.js';
import type { Remote } from '../../workers/relay.js';
import type { Output } from '../cli/command.js';
import type { MainCalls, Order, WorkerCalls } from './calls.js';
import { relayServices } from './services.js';

export function follow(engine: Engine, main: Remote<MainCalls>): Handlers<WorkerCalls> {
  relayServices(engine, main);
  const run = (order: Order): Promise<Output[]> =>
    loadPart(() => import('./orders.js')).obey(engine, order);
  return {
    run,
    async restore({ sets, orders }) {
      for (const [name, saved] of sets) engine.shared.patternSets.get(name)?.load(saved);
      for (const order of orders) await run(order).catch(() => {});
    },
  };
}
