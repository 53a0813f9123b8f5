// haproxy.cfg's keywords for trace.
import type { Feature } from './feature.js';

export const trace: Feature = {};
