// Turns the rarer ways of grouping a cluster's servers into their settings: subsets, zones and hash tables.
import { loadPart } from '../../base/load.js';
import type * as spec from '../../model/generated/types.js';
import { FieldError, within } from '../../model/resource.js';
import type { HashTable, ZoneAwareSettings } from '../../upstream/balance/balancer.js';
import type { SelectorSettings, SubsetSettings } from '../../upstream/balance/subsets.js';
import { checkLabels, inRange, share } from './fields.js';

const MAX_RING_SIZE = 1_048_576;
const MAX_MAGLEV_SIZE = 5_000_011;

function isPrime(number: number): boolean {
  for (let divisor = 2; divisor * divisor <= number; divisor++)
    if (number % divisor === 0) return false;
  return true;
}

export function compileTable({
  ring,
  maglevSize = 0,
  byRoute,
  mapBased,
  serverKey,
}: spec.Hash): HashTable {
  const key = ring === undefined ? 'maglevSize' : 'ring';
  if (!byRoute) throw new FieldError([key], 'needs by_route');
  if (mapBased || serverKey !== undefined)
    throw new FieldError([key], 'cannot be given with map_based or server_key');
  const { KetamaRing, MaglevTable } = loadPart(() => import('../../upstream/balance/tables.js'));
  if (ring === undefined) {
    if (isPrime(inRange([key], maglevSize, 2, MAX_MAGLEV_SIZE))) return new MaglevTable(maglevSize);
    throw new FieldError([key], 'must be a prime');
  }
  const most = inRange([key, 'maxSize'], ring.maxSize ?? MAX_RING_SIZE, 1, MAX_RING_SIZE);
  const least = inRange([key, 'minSize'], ring.minSize ?? 1024, 1, most);
  return new KetamaRing(least, most, ring.murmur === true);
}

export function compileZoneAware(zones: spec.ZoneAware): ZoneAwareSettings {
  const total = zones.callers?.reduce((sum, { weight = 0 }) => sum + weight, 0) || 1;
  const callers = new Map<string, number>();
  for (const { name = '', weight = 0 } of zones.callers ?? [])
    callers.set(name, (callers.get(name) ?? 0) + weight / total);
  return {
    locality: zones.locality ?? '',
    callers,
    minServers: zones.minServers ?? 0,
    share: share(['spillover', 'zoneAware', 'percent'], zones.percent ?? 100),
    forcingServers: zones.forcingServers ?? Infinity,
    byWeight: zones.byWeight === true,
  };
}

function compileSelector(selector: spec.SubsetSelector): SelectorSettings {
  const { fallback = null, fallbackKeys = null } = selector;
  const keys = [...new Set(selector.keys)];
  if (keys.length === 0) throw new FieldError(['keys'], 'is required');
  if (fallbackKeys !== null) {
    if (fallback !== null) throw new FieldError(['fallbackKeys'], 'cannot be given with fallback');
    const kept = new Set(fallbackKeys);
    if (kept.size >= keys.length || fallbackKeys.some((key) => !keys.includes(key)))
      throw new FieldError(['fallbackKeys'], 'must be some of the keys, and not all');
  }
  return { keys, fallback, fallbackKeys, singleServer: selector.singleServer === true };
}

export function compileSubsets(subsets: spec.Subsets): SubsetSettings {
  const { selectors = [], defaultLabels = [] } = subsets;
  return {
    selectors: selectors.map((selector, index) =>
      within(['selectors', index], () => compileSelector(selector)),
    ),
    fallback: subsets.fallback ?? 'none',
    defaultLabels: checkLabels(['defaultLabels'], defaultLabels),
    anyAsLastResort: subsets.anyAsLastResort === true,
    ignoresOtherKeys: subsets.ignoreOtherKeys === true,
    variantsKey: subsets.variantsKey ?? null,
  };
}
