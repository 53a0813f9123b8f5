// Lua scripts, with HAProxy's API.
import { loadPart } from '../../base/load.js';
import type { Extension } from '../extension.js';

export const lua: Extension = {
  filters: { lua: () => loadPart(() => import('./filter.js')) },
  keywords: () => loadPart(() => import('./rules.js')).lua,
  haproxy: () => loadPart(() => import('./haproxy.js')).lua,
};
