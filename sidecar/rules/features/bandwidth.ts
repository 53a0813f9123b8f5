// The keywords for bandwidth.
import type { RuleFeature } from './feature.js';

export const bandwidth: RuleFeature = { actions: [], fetches: [], converters: [] };
