// The keywords for jwt.
import type { RuleFeature } from './feature.js';

export const jwt: RuleFeature = { actions: [], fetches: [], converters: [] };
