// The balancer for each way of choosing a server.
import { loadPart } from '../../base/load.js';
import type { BalanceSettings, Balancer } from './balancer.js';
import { Draws } from './draws.js';
import { MapHash, RingHash } from './hashing.js';
import { LeastLoaded, Ordered } from './ordered.js';
import { LoadBiased, RoundRobin } from './round-robin.js';

function createHashing(settings: BalanceSettings): Balancer {
  if (settings.table !== null) {
    const { TableHash } = loadPart(() => import('./table-hash.js'));
    return new TableHash(settings, settings.table);
  }
  return settings.mapBased ? new MapHash(settings) : new RingHash(settings);
}

export function createBalancer(settings: BalanceSettings): Balancer {
  switch (settings.method) {
    case 'leastconn':
      return new LeastLoaded();
    case 'first':
      return new Ordered((server) => server.id);
    case 'sticky':
      return new Ordered((server) => server.usableSince);
    case 'random':
      return new Draws(settings.draws, (server, weight) => server.load / weight);
    case 'peak_ewma':
      return new Draws(
        2,
        (server, weight) =>
          (server.latency.read(server.cluster.driver.clock.now) * (server.load + 1)) / weight,
      );
    case 'hash':
      return createHashing(settings);
    default:
      return settings.loadBias > 0 ? new LoadBiased(settings.loadBias) : new RoundRobin();
  }
}
