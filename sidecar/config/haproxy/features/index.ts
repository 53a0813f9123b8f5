// Gathers the keywords of every filter and service, and the `filter` line.
import { mailers } from '../mailers.js';
import { only, type Keywords, type LineSite, type ProxySite, type SectionKind } from '../proxy.js';
import { bandwidth } from './bandwidth.js';
import { cache } from './cache.js';
import { compression } from './compression.js';
import { fastcgi } from './fastcgi.js';
import { modules } from './modules.js';
import { lua } from './lua.js';
import { spoe } from './spoe.js';
import { stats } from './stats.js';
import { trace } from './trace.js';
import type { Feature } from './feature.js';

export const FEATURES: readonly Feature[] = [
  modules,
  compression,
  cache,
  bandwidth,
  trace,
  spoe,
  fastcgi,
  stats,
  mailers,
  lua,
];

function gather<T>(part: (feature: Feature) => Record<string, T> | undefined): Record<string, T> {
  return Object.assign({}, ...FEATURES.map(part));
}

export const featureKeywords: Keywords<ProxySite> = {
  ...gather(({ proxyKeywords }) => proxyKeywords),
  ...Object.fromEntries(
    Object.entries(gather(({ filters }) => filters)).map(([name, read]) => [
      `filter ${name}`,
      only(['frontend', 'backend', 'listen'], (words, site) =>
        site.proxy.filters.push({ value: read(words, site), place: site.place }),
      ),
    ]),
  ),
};
export const globalFeatureKeywords: Keywords<LineSite> = gather(
  ({ globalKeywords }) => globalKeywords,
);
export const FEATURE_SECTIONS: Record<string, SectionKind> = gather(({ sections }) => sections);
