// Filters and keywords that users write as TypeScript modules.
import { loadPart } from '../../base/load.js';
import type { Extension } from '../extension.js';

export const modules: Extension = {
  filters: { module: () => loadPart(() => import('./filter.js')) },
  keywords: () => loadPart(() => import('./rules.js')).modules,
  haproxy: () => loadPart(() => import('./haproxy.js')).modules,
};
