// haproxy.cfg's keywords for stats.
import type { Feature } from './feature.js';

export const stats: Feature = {};
