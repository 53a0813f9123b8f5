// haproxy.cfg's keywords for compression.
import type { Feature } from './feature.js';

export const compression: Feature = {};
