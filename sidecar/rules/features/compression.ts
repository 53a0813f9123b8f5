// The keywords for compression.
import type { RuleFeature } from './feature.js';

export const compression: RuleFeature = { actions: [], fetches: [], converters: [] };
