// Envoy's subsets. The `envoy.lb` metadata of endpoints and routes becomes labels.
import type * as spec from '../../model/generated/types.js';
import { labelKeyOf, labelValueOf } from '../../model/labels.js';
import type { Part } from './part.js';
import type { Message } from './schema.js';
import { optional } from './site.js';

const FALLBACKS: Record<string, spec.SubsetFallback> = {
  NO_FALLBACK: 'none',
  ANY_ENDPOINT: 'any',
  DEFAULT_SUBSET: 'default',
};

/** `key` is a field that holds Metadata. */
export function balancingMetadataOf(owner: Part, key: string): Message {
  const metadata = owner.raw<{ filter_metadata?: Record<string, Message> }>(key);
  return metadata?.filter_metadata?.['envoy.lb'] ?? {};
}

function labelOf([key, value]: [string, unknown]): string {
  return `${labelKeyOf(key)}=${labelValueOf(value)}`;
}

/** For a route, a TCP proxy, or a weighted cluster of either. */
export function subsetOf(owner: Part): string[] | undefined {
  if (!owner.has('metadata_match')) return undefined;
  return optional(Object.entries(balancingMetadataOf(owner, 'metadata_match')).map(labelOf));
}

export function subsetLabelsOf(endpoint: Part, config: Part | undefined): string[] {
  const listIsAny = config?.flag('list_as_any');
  return Object.entries(balancingMetadataOf(endpoint, 'metadata')).flatMap(([key, value]) => {
    const values: unknown[] = listIsAny && Array.isArray(value) ? value : [value];
    return values.map((one) => labelOf([key, one]));
  });
}

function selectorOf(selector: Part): spec.SubsetSelector {
  const policy = selector.text('fallback_policy');
  const keys = selector.texts('keys');
  const fewer = selector.texts('fallback_keys_subset');
  const singleServer = selector.flag('single_host_per_subset');
  const refuse = (reason: string): never => selector.refuse('fallback_keys_subset', reason);
  if (policy !== 'KEYS_SUBSET' && fewer.length > 0) refuse('needs the policy KEYS_SUBSET');
  if (policy === 'KEYS_SUBSET' && fewer.length === 0) refuse('is required for KEYS_SUBSET');
  return {
    keys: keys.map(labelKeyOf),
    fallback: FALLBACKS[policy ?? ''],
    fallbackKeys: optional(fewer.map(labelKeyOf)),
    singleServer,
  };
}

/** Envoy keeps its selectors in a tree of sorted keys, where one that ends on another's branch loses its fallback. */
function selectorsOf(config: Part): spec.SubsetSelector[] {
  const selectors = config.parts('subset_selectors').map(selectorOf);
  const branches = selectors.map(({ keys = [] }) => keys.toSorted());
  const longestFirst = config.flag('allow_redundant_keys');
  return selectors.map((selector, index) => {
    const own = branches[index];
    const isHidden = branches.some(
      (other, at) =>
        (at < index || (longestFirst && other.length > own.length)) &&
        own.every((key, step) => other[step] === key),
    );
    return isHidden ? { ...selector, fallback: undefined, fallbackKeys: undefined } : selector;
  });
}

export function subsetsOf(config: Part, byLocality: boolean): spec.Subsets {
  const selectors = selectorsOf(config);
  const usual = config.raw<Message>('default_subset') ?? {};
  const hasVariants = config.text('metadata_fallback_policy') === 'FALLBACK_LIST';
  config.flag('list_as_any');
  return {
    selectors: optional(selectors.filter(({ keys }) => keys?.length)),
    fallback: config.choose('fallback_policy', FALLBACKS, 'NO_FALLBACK'),
    defaultLabels: optional(Object.entries(usual).map(labelOf)),
    anyAsLastResort: config.flag('panic_mode_any'),
    ignoreOtherKeys: config.flag('allow_redundant_keys'),
    variantsKey: hasVariants ? 'fallback_list' : undefined,
    scaleLocalities: (config.flag('scale_locality_weight') && byLocality) || undefined,
  };
}
