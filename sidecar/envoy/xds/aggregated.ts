// Joins what a bootstrap and the flags say of the aggregated stream.
import type { AdsOptions } from '../../discovery/ads-client.js';
import type { Bootstrap } from '../config/bootstrap.js';
import { AGGREGATED } from '../config/sources.js';
import type { Wildcards } from '../config/wants.js';

/** A control plane that only the flags name gives the clusters and listeners that have no other source. */
export function wildcardsOf(
  bootstrap: Bootstrap | undefined,
  flags: AdsOptions | undefined,
): Wildcards {
  const sourceOf = (kind: 'cluster' | 'listener'): Wildcards[typeof kind] => {
    const given = bootstrap?.wildcards[kind];
    if (flags === undefined) return given?.provider.type === 'ads' ? undefined : given;
    return bootstrap?.control ? given : (given ?? AGGREGATED);
  };
  return { cluster: sourceOf('cluster'), listener: sourceOf('listener') };
}

/** The flags default to the bootstrap's first target. With another address, they alone count. */
export function aggregatedOptionsOf(
  bootstrap: Bootstrap | undefined,
  flags: AdsOptions,
): AdsOptions {
  const server = bootstrap?.control;
  if (server?.address !== flags.address) return flags;
  const targets = server.targets?.map((target) =>
    target.tls === server.tls ? { ...target, tls: flags.tls } : target,
  );
  return { ...server, ...flags, targets };
}
