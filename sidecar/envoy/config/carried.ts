// Pillion's own messages among Envoy's filters: filters and rules, and the tables and other resources that those name.
import { isDeepStrictEqual } from 'node:util';
import { loadPart } from '../../base/load.js';
import type { Filter, PeerGroup } from '../../model/generated/types.js';
import { specFromJson } from '../../model/json.js';
import { FieldError, KINDS, snakeCase, type Kind, type Specs } from '../../model/resource.js';
import { filterListsOf } from './filter-lists.js';
import type { Part } from './part.js';
import { OWN_PACKAGE } from './schema.js';
import { nameOf, type Site } from './site.js';

const RESOURCES = [
  'patternSet',
  'userList',
  'stickTable',
  'peerGroup',
  'ring',
  'module',
  'luaScript',
] as const satisfies readonly Kind[];

type CarriedKind = (typeof RESOURCES)[number];

function specOf<Spec>(config: Part): Spec {
  const json = config.raw('value') ?? config.refuse(null, 'must be given as a TypedStruct');
  const refuse = ({ field, message }: FieldError): never => {
    const steps = field.map((step) => (typeof step === 'string' ? snakeCase(step) : step));
    throw new FieldError([...config.path, ...steps], message);
  };
  return specFromJson(config.type.slice(OWN_PACKAGE.length), json, refuse) as Spec;
}

export function isCarriedFilter({ type }: Part): boolean {
  return type === `${OWN_PACKAGE}Filter` || type === `${OWN_PACKAGE}Rules`;
}

/** A workload's port has several filter chains, so a rate limit that names no `bucket` has this one in all of them. */
export function carriedFilterOf(config: Part, bucket: string): Filter {
  if (!isCarriedFilter(config)) config.unsupported();
  if (config.type === `${OWN_PACKAGE}Rules`) return { rules: specOf(config) };
  const filter = specOf<Filter>(config);
  const { rateLimit } = filter;
  return rateLimit ? { ...filter, rateLimit: { bucket: nameOf(bucket), ...rateLimit } } : filter;
}

export function carriedNetworkFiltersOf(chain: Part): Filter[] {
  return chain.parts('filters').flatMap((filter, index) => {
    const config = filter.part('typed_config');
    if (config === undefined || !isCarriedFilter(config)) return [];
    const name = filter.text('name') ?? '';
    return { name: `network.${index}`, ...carriedFilterOf(config, name) };
  });
}

function kindOf(config: Part | undefined): CarriedKind | undefined {
  if (!config?.type.startsWith(OWN_PACKAGE)) return undefined;
  return RESOURCES.find((kind) => config.type === OWN_PACKAGE + KINDS[kind].message);
}

interface Carried {
  readonly kind: CarriedKind;
  readonly spec: Specs[CarriedKind];
  readonly config: Part;
}

/** Takes them out of the lists. A patch is repeated in every filter chain that it matches. */
function takeResources(listener: Part): Carried[] {
  const found = new Map<string, Carried>();
  for (const [owner, key] of filterListsOf(listener)) {
    for (const filter of owner.parts(key)) {
      const config = filter.part('typed_config');
      const kind = kindOf(config);
      if (config === undefined || kind === undefined) continue;
      const spec = { name: filter.text('name'), ...specOf<Specs[CarriedKind]>(config) };
      const id = `${kind} ${spec.name}`;
      if (found.has(id) && !isDeepStrictEqual(found.get(id)?.spec, spec))
        config.refuse(null, `"${spec.name}" is given twice, with different settings`);
      found.set(id, { kind, spec, config });
      const rest = owner.parts(key).filter((other) => other !== filter);
      owner.put(key, rest);
    }
  }
  return [...found.values()];
}

/** Emits the resources that a listener carries. Returns the site in which the rest of it is to be translated. */
export function withCarried(listener: Part, site: Site): Site {
  let within = site;
  for (const { kind, spec, config } of takeResources(listener)) {
    const group: PeerGroup | null = kind === 'peerGroup' ? spec : null;
    if (group?.membersFromCluster === undefined) {
      site.emit(kind, spec);
      continue;
    }
    const named = { ...group, membersFromCluster: nameOf(group.membersFromCluster) };
    const { joinMesh } = loadPart(() => import('../istio/peer-group.js'));
    within = joinMesh(named, config, listener, within);
  }
  return within;
}
