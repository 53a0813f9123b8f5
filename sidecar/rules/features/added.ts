// Where extensions add rule keywords. They are loaded with the rule language, and not before.
import type { RuleFeature } from './feature.js';

export const ADDED_FEATURES: (() => RuleFeature)[] = [];
