// haproxy.cfg's keywords for bandwidth.
import type { Feature } from './feature.js';

export const bandwidth: Feature = {};
