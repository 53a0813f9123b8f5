// The protocols that extensions add towards servers. Each has a field of its own name in the Cluster message.
import type { FilterKind } from '../../filters/kind.js';
import type { Cluster, Protocol } from '../../model/generated/types.js';
import { FieldError, within } from '../../model/resource.js';
import { enumWords } from '../../model/schema.js';
import type { Filter } from '../../stream/filter.js';
import {
  ADDED_MUXES,
  isHttp,
  namesOf,
  type AddedMux,
  type AddedProtocol,
} from '../../upstream/muxes.js';
import { siteOf } from './filters.js';
import type { Language } from './rules.js';

export interface ServerProtocol<Spec> extends AddedMux {
  /** Compiles the cluster's field, which a cluster of this protocol must have. It runs after the cluster's other filters. */
  readonly filter: FilterKind<Spec>;
}

export type ServerProtocols = {
  [Name in AddedProtocol]?: ServerProtocol<NonNullable<Cluster[Name]>>;
};

const PROTOCOLS: ServerProtocols = {};

/** All that the protos have, whether or not this build has their extensions. */
const NAMES = [...enumWords('Protocol').values()].filter(
  (word) => word !== 'unspecified' && !isHttp(word),
) as AddedProtocol[];

export function addProtocols(protocols: ServerProtocols): void {
  Object.assign(PROTOCOLS, protocols);
  Object.assign(ADDED_MUXES, protocols);
}

/** `key` is the field that names it, and is refused if this build lacks the protocol. */
export function titleOf(key: string, protocol: Protocol): string {
  return within([key], () => namesOf(protocol).title);
}

/** `spoken` is the protocol of the cluster's own transport. */
export function compileProtocolFilters(
  cluster: Cluster,
  spoken: Protocol | undefined,
  language: Language,
): Filter[] {
  const filters: Filter[] = [];
  for (const name of NAMES) {
    const spec = cluster[name];
    if (spec === undefined && name !== spoken) continue;
    const title = titleOf(name, name);
    if (spec === undefined)
      throw new FieldError([name], `is required where the protocol is ${title}`);
    const { filter } = PROTOCOLS[name] as ServerProtocol<unknown>;
    filters.push(within([name], () => filter(spec, siteOf(language, name, [], [name]))));
  }
  return filters;
}
