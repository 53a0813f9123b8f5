// The keywords of every filter and service.
import { bandwidth } from './bandwidth.js';
import { cache } from './cache.js';
import { compression } from './compression.js';
import { exact } from './exact.js';
import type { RuleFeature } from './feature.js';
import { jwt } from './jwt.js';
import { reverse } from './reverse.js';
import { services } from './services.js';

export const FEATURES: readonly RuleFeature[] = [
  compression,
  cache,
  bandwidth,
  jwt,
  services,
  exact,
  reverse,
];
