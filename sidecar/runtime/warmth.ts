// Finds a cluster that has no usable server yet, but soon may: the sidecar is not ready before that.
import { CHECK_STATUSES } from '../upstream/checks/health.js';
import { Down, type Server } from '../upstream/server.js';
import type { Engine } from './engine.js';

/** A dependency that is absent must not keep the pod out of service for good. */
const DNS_WAIT = 5000;
const CHECK_WAIT = 10_000;

/** It started down, and no check of it has failed. */
function isRising({ health, down }: Server): boolean {
  const check = health?.check;
  if (!check || !check.enabled || check.suspended || down !== Down.Check) return false;
  return CHECK_STATUSES[check.status].result !== 'failed';
}

export function whyCold({ clusters, resolvers, clock }: Engine): string | null {
  const now = clock.tick();
  for (const [name, cluster] of clusters.running) {
    const age = now - cluster.createdAt;
    if (age >= CHECK_WAIT) continue;
    const servers = [...cluster.servers.values()];
    if (servers.some(({ usable }) => usable)) continue;
    if (servers.some(isRising)) return `cluster "${name}" waits for its first checks`;
    if (
      age < DNS_WAIT &&
      servers.every(({ down }) => down & Down.Unresolved) &&
      [...resolvers.declared(cluster).values()].some(({ dns }) => dns !== null)
    )
      return `cluster "${name}" waits for DNS`;
  }
  return null;
}
