// The keywords of every filter and service.
import { bandwidth } from './bandwidth.js';
import { cache } from './cache.js';
import { compression } from './compression.js';
import { exact } from './exact.js';
import { jwt } from './jwt.js';
import { modules } from './modules.js';
import { lua } from './lua.js';
import { services } from './services.js';
import { spoe } from './spoe.js';
import type { RuleFeature } from './feature.js';

export const FEATURES: readonly RuleFeature[] = [
  compression,
  cache,
  bandwidth,
  jwt,
  modules,
  services,
  spoe,
  lua,
  exact,
];
