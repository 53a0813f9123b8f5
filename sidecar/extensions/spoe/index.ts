// Agents that are asked about a stream over SPOP.
import { loadPart } from '../../base/load.js';
import type { Extension } from '../extension.js';

export const spoe: Extension = {
  filters: { spoe: () => loadPart(() => import('./filter.js')) },
  probes: { spop: () => loadPart(() => import('./probe.js')).spopSteps() },
  keywords: () => loadPart(() => import('./rules.js')).spoe,
  haproxy: () => loadPart(() => import('./haproxy.js')).spoe,
};
