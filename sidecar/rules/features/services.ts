// The keywords for services.
import type { RuleFeature } from './feature.js';

export const services: RuleFeature = { actions: [], fetches: [], converters: [] };
