// The keywords for cache.
import type { RuleFeature } from './feature.js';

export const cache: RuleFeature = { actions: [], fetches: [], converters: [] };
