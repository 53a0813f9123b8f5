// The balancer for each way of choosing a server.
import { avalanche } from '../../base/avalanche.js';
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

/** Undefined where HAProxy chooses as we do anyway. */
function createInHaproxyOrder(settings: BalanceSettings): Balancer | undefined {
  const { method, mapBased } = settings;
  if (method === 'leastconn') return new LeastLoaded(true);
  if (method !== 'roundrobin' && method !== 'static_rr' && method !== 'hash') return undefined;
  const { Interleaved, SlotMap } = loadPart(() => import('./interleaving.js'));
  const mix = settings.avalanche ? avalanche : (hash: number): number => hash;
  if (method === 'roundrobin') return new Interleaved();
  if (method === 'static_rr') return new SlotMap(new RoundRobin(), mix);
  if (mapBased) return new SlotMap(new MapHash(settings), mix);
  const { NearestPoint } = loadPart(() => import('./nearest.js'));
  return new NearestPoint(settings, mix);
}

export function createBalancer(settings: BalanceSettings): Balancer {
  const ordered = settings.haproxyOrder ? createInHaproxyOrder(settings) : undefined;
  if (ordered !== undefined) return ordered;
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
