// Secrets that come from a secret discovery service, such as SPIRE's agent.
import { loadPart } from '../../base/load.js';
import type { Extension } from '../extension.js';

export const sds: Extension = {
  certificateSources: { sds: () => loadPart(() => import('./source.js')).sdsSource },
};
