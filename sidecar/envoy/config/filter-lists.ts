// The lists of filters that one of Envoy's listeners has.
import type { Part } from './part.js';

const MANAGER = 'filters.network.http_connection_manager.HttpConnectionManager';

/** The message that has the list, and the list's field. */
export type FilterList = [owner: Part, key: 'listener_filters' | 'filters' | 'http_filters'];

export function chainsOf(listener: Part): Part[] {
  const fallback = listener.part('default_filter_chain');
  return [...listener.parts('filter_chains'), ...(fallback ? [fallback] : [])];
}

/** A list may be changed before the next is asked for. */
export function* filterListsOf(listener: Part): Generator<FilterList> {
  yield [listener, 'listener_filters'];
  for (const chain of chainsOf(listener)) {
    yield [chain, 'filters'];
    for (const filter of chain.parts('filters')) {
      const config = filter.part('typed_config');
      if (config?.type === MANAGER) yield [config, 'http_filters'];
    }
  }
}
