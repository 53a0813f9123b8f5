// haproxy.cfg's keywords for cache.
import type { Feature } from './feature.js';

export const cache: Feature = {};
