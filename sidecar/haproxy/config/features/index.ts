// Gathers the keywords of every filter and service, and the `filter` line.
import { ADDED_FEATURES } from '../../added.js';
import { probeOptions } from '../keywords/checks.js';
import { mailers } from '../mailers.js';
import { only, type Keywords, type LineSite, type ProxySite, type SectionKind } from '../proxy.js';
import { GLOBAL_DNS_KEYWORDS } from '../resolvers.js';
import { bandwidth } from './bandwidth.js';
import { cache } from './cache.js';
import { compression } from './compression.js';
import { everyProxy } from './every-proxy.js';
import type { Feature } from './feature.js';
import { filterSequence } from './filter-sequence.js';
import { messaging } from './messaging.js';
import { processFeature } from './process.js';
import { stats } from './stats.js';
import { trace } from './trace.js';

const BUILT_IN: readonly Feature[] = [
  everyProxy,
  messaging,
  compression,
  cache,
  bandwidth,
  trace,
  stats,
  mailers,
  { globalKeywords: GLOBAL_DNS_KEYWORDS },
  processFeature,
  filterSequence,
];

/** It must not be called while this module loads, since the extensions' features import it. */
export function features(): Feature[] {
  return [...BUILT_IN, ...ADDED_FEATURES.map((load) => load())];
}

function gather<T>(part: (feature: Feature) => Record<string, T> | undefined): Record<string, T> {
  return Object.assign({}, ...features().map(part));
}

export function featureKeywords(): Keywords<ProxySite> {
  const keywords = gather(({ proxyKeywords }) => proxyKeywords);
  for (const [name, read] of Object.entries(gather(({ filters }) => filters))) {
    keywords[`filter ${name}`] = only(['frontend', 'backend', 'listen'], (words, site) =>
      site.proxy.filters.push({ value: read(words, site), place: site.place }),
    );
  }
  return { ...keywords, ...probeOptions(gather(({ checks }) => checks)) };
}

export function globalFeatureKeywords(): Keywords<LineSite> {
  return gather(({ globalKeywords }) => globalKeywords);
}

export function featureSections(): Record<string, SectionKind> {
  return gather(({ sections }) => sections);
}
